"""A real fleet on loopback: brokers and daemons with their credentials, the recorder, and the phones' server."""

import asyncio
import contextlib
import socket
import ssl
import subprocess
import threading
import urllib.request

from fogtrail.geo import Point, moved
from fogtrail.site_file import load_site
from provisioning.bundles.local_fleet import LocalFleet
from tests.needs import FOGTRAIL, program, until
from trials.live.phone import trust
from trials.live.phone.server import serve_phones
from trials.live.recording.recorder import Recorder, Setup

ORIGIN = Point(-37.7983, 144.961)
# Markup, quotes and a wildcard, which must stay text on the page and in topics.
SITE_NAME = "Zoë's <b>park</b> #1"

COUNTING = """
name = "counting"
sensor = { source = "counter", interval_ms = 50 }
modules.total.run = "counting.py:total"
flows = [{ from = "sensor", to = "total", mi = 0.1 }, { from = "total", to = "actuator", mi = 0 }]
"""
TOTAL = """
def total(task, state):
    state["sum"] = state.get("sum", 0) + task.inputs["sensor"]
    return f"<i>{state['sum']}</i>"

def wordy(task, state):
    return bytes(120_000)

def bulky(task, state):
    return bytes(3 << 20) if task.seq == 1 else task.seq
"""


def write_site(folder, nodes):
    """`nodes` gives each level-1 node's metres east of ORIGIN. Each reaches 100 m."""
    (folder / "counting.toml").write_text(COUNTING)
    (folder / "vast.toml").write_text(COUNTING.replace('"counting"', '"vast"') + "modules.total.ram_mb = 1e9")
    (folder / "wordy.toml").write_text(
        COUNTING.replace('"counting"', '"wordy"').replace("py:total", "py:wordy")
    )
    (folder / "bulky.toml").write_text(
        COUNTING.replace('"counting"', '"bulky"').replace("py:total", "py:bulky")
    )
    (folder / "counting.py").write_text(TOTAL)
    lines = [
        f'name = "{SITE_NAME}"',
        'policy = "dapt"',
        'apps = ["steps", "counting.toml", "vast.toml", "wordy.toml", "bulky.toml", "ecg"]',
    ]
    for name, east_m in nodes.items():
        place = moved(ORIGIN, east_m, 0)
        lines += ["[[nodes]]", f'id = "{name}"', "level = 1", f"lat = {place.lat}", f"lon = {place.lon}"]
        lines += ["range_m = 100", "slots = 32"]
    (folder / "site.toml").write_text("\n".join(lines), "utf-8")
    return load_site(folder / "site.toml")


def free_ports(count):
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Field:
    """Only the phones' server runs at first. It and the recorder have a loop in a thread of their own."""

    def __init__(self, folder, site):
        self.folder, self.site = folder, site
        self.port, *others = free_ports(1 + 3 * len(site.nodes))
        self.ports = {node.id: tuple(others[3 * at : 3 * at + 3]) for at, node in enumerate(site.nodes)}
        self.local = LocalFleet.create(site, folder, self.ports)
        self.hub, self.records, self.recorder = self.local.hub, [], None
        self.origin = trust.origin(self.hub, self.port)
        self._processes = {node.id: [] for node in site.nodes}
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.server = self.wait_for(serve_phones(self.hub, self.port))

    def wait_for(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    def enrol(self, name, app="steps"):
        return self.hub.enrol(name, app, port=self.port)

    def download_certificate(self):
        """As a phone does that cannot verify the server yet."""
        unverified = ssl._create_unverified_context()
        with urllib.request.urlopen(self.origin + trust.CERTIFICATE, context=unverified) as answer:
            return answer.read()

    def start_broker(self, node):
        self._spawn(node, program("mosquitto"), "-c", self.local.broker_config(node, self.folder / node))
        until(lambda: is_listening(self.ports[node][2]))

    def start_nodes(self, runtime="process"):
        for node in self.ports:
            self.start_broker(node)
        for node in self.ports:
            options = ["--state", self.folder / node, "--runtime", runtime, "--supervised"]
            self._spawn(node, *FOGTRAIL, "node", *self.local.node_arguments(node), *options)

    def start_recording(self):
        async def start():
            self.recorder = Recorder(self.hub.site, self.hub.locate)
            self.recorder.listen(lambda record, _: self.records.append(record))
            await self.recorder.start(self.folder / "trial", Setup("field", "process", "mosquitto", None))
            self._following = asyncio.create_task(self.hub.follow(self.recorder.brokers.add))

        self.wait_for(start())

    def recorded(self, record_type, device, **fields):
        return [
            record
            for record in list(self.records)
            if isinstance(record, record_type) and record.device == device
            if all(getattr(record, name) == value for name, value in fields.items())
        ]

    def kill(self, *nodes):
        """All at once, so that none can take over from another."""
        with contextlib.ExitStack() as stack:
            for node in nodes:
                while self._processes[node]:
                    stack.enter_context(self._processes[node].pop()).kill()

    def close(self):
        async def close():
            await self.server.cleanup()
            if self.recorder:
                self._following.cancel()
                await self.recorder.close()

        for node in self.ports:
            self.kill(node)
        self.wait_for(close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()

    def _spawn(self, node, *command):
        with (self.folder / f"{node}.log").open("ab") as log:
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log)
        self._processes[node].append(process)
