"""A provisioned fleet on loopback, with real brokers, daemons, a walker and `fogtrail record`."""

import contextlib
import re
import subprocess
from functools import partial

from broker.server.private_broker import PrivateBroker, free_port
from fogtrail.site_file import load_site
from provisioning.bundles.local_fleet import LocalFleet
from tests import needs
from tests.trials.live.dashboard.rig import first_frame, started

SITE = """
name = "park <script>"
apps = ["steps"]
nodes = [
    { id = "gate", level = 1, lat = -37.7983, lon = 144.9610 },
    { id = "pond", level = 1, lat = -37.7983, lon = 144.9625 },
]
walkers = [{ id = "w1", app = "count.toml", lat = -37.7986, lon = 144.9612 }]
"""
APP = """
name = "count"
sensor = { source = "counter", interval_ms = 20 }
modules.echo.run = "count.py:echo"
flows = [{ from = "sensor", to = "echo" }, { from = "echo", to = "actuator" }]
"""


class Fleet(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        needs.program("mosquitto")
        (folder / "site.toml").write_text(SITE)
        (folder / "count.toml").write_text(APP)
        (folder / "count.py").write_text("def echo(task, state):\n    return task.seq\n")
        self.folder, self.out, self.url = folder, folder / "trials", None
        self.ports = {node: (free_port(), free_port(), free_port()) for node in ("gate", "pond")}
        self.local = LocalFleet.create(load_site(folder / "site.toml"), folder, self.ports)

    def start_nodes(self):
        for node, ports in self.ports.items():
            configure = partial(self.local.broker_config, node, self.folder / node)
            self.enter_context(PrivateBroker(self.folder / f"{node}-broker.log", ports[0], configure))
        return {node: self.start_node(node) for node in self.ports}

    def start_node(self, node):
        options = ["--state", self.folder / node, "--runtime", "process", "--supervised"]
        return self._start(node, "node", *self.local.node_arguments(node), *options)

    def start_walker(self):
        return self._start("w1", "device", *self.local.device_arguments("w1"), "--state", self.folder / "w1")

    def start_recorder(self, *options):
        where = ["--out", self.out, "--phone-port", free_port(), "--dashboard", 0]
        before = len(self.log("record"))
        process = self._start("record", "record", self.local.fleet.folder, *where, *options)
        self.url = needs.until(lambda: re.search(r"dashboard: (\S+)\n", self.log("record")[before:]))[1]
        return process

    def frame(self):
        return first_frame(self.url)

    def log(self, name):
        path = self.folder / f"{name}.log"
        return path.read_text() if path.exists() else ""

    def _start(self, name, *arguments):
        with (self.folder / f"{name}.log").open("ab") as log:
            return self.enter_context(started(*arguments, stdin=subprocess.PIPE, stdout=log, stderr=log))
