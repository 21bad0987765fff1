"""What a local run uses for modules, brokers and InfluxDB, and whether each is there."""

import argparse
import contextlib
import logging
from collections.abc import Iterator

from broker import loop
from broker.mqtt.connection import Connection, Endpoint
from broker.mqtt.directory import Directory
from broker.server.private_broker import MEND_MOSQUITTO, NOT_INSTALLED, mosquitto_problem
from edge_node.runtimes.selection import docker_problem, prepare_image
from fogtrail.errors import InputError
from fogtrail.site import Node, Site
from trials.live.local.workspace import workspace
from trials.live.recording.influx import Influx, InfluxClient, InfluxError, influx_from
from trials.live.recording.influxd import PrivateInflux, find_influxd

log = logging.getLogger(__name__)

_GREETING_S = 5.0


class Services:
    """Making it checks everything and says nothing, so that bad input gets one message."""

    def __init__(self, site: Site, args: argparse.Namespace) -> None:
        self._site = site
        self.runtime, self._modules = _choose_runtime(site, args.runtime)
        self._brokers = _check_brokers(site, args)
        self._given = influx_from(args)
        if self._given:
            _greet_influx(self._given)
        self._wants_influxd = not (self._given or args.no_influx)
        self.is_influx_private = False

    @contextlib.contextmanager
    def open(self) -> Iterator[Influx | None]:
        """Says what is used. The InfluxDB that it gives, if any, lasts as long as the block."""
        log.info("modules: %s", self._modules)
        if self.runtime == "docker":
            prepare_image(self._site)
        log.info("brokers: %s", self._brokers)
        program = find_influxd() if self._wants_influxd else None
        if program is None:
            absent = " alone (InfluxDB 1.x is not installed)" if self._wants_influxd else " alone"
            given = self._given and f", and InfluxDB at {self._given.url}"
            log.info("records: the trial folder%s", given or absent)
            yield self._given
            return
        self.is_influx_private = True
        with workspace() as folder, PrivateInflux(folder / "influxdb", program) as server:
            log.info("records: the trial folder, and InfluxDB at %s while the run lasts", server.influx.url)
            yield server.influx


def _choose_runtime(site: Site, wanted: str | None) -> tuple[str, str]:
    problem = None if wanted == "process" else docker_problem()
    if wanted == "docker" and problem:
        raise InputError("--runtime docker", problem, "Or use --runtime process.")
    if wanted != "process" and not problem:
        return "docker", "Docker containers"
    for app in site.catalogue.values():
        for name in (name for name, module in app.modules.items() if module.image):
            fix = f"{problem}." if problem else "Use --runtime docker."
            raise InputError(app.path, f"`{name}` is an image, which only Docker can run", fix)
    return "process", f"processes ({problem})" if problem else "processes"


def _check_brokers(site: Site, args: argparse.Namespace) -> str:
    if args.secure and args.broker:
        raise InputError("--secure", "needs a Mosquitto of its own for each node", "Leave out --broker.")
    if not args.broker and (problem := mosquitto_problem()):
        if args.secure:
            fix = "Install mosquitto." if problem == NOT_INSTALLED else MEND_MOSQUITTO
            raise InputError("--secure", f"needs a Mosquitto of its own for each node, but {problem}", fix)
        return f"amqtt for each node ({problem})"
    if not args.broker:
        return "Mosquitto for each node" + (", with TLS and ACLs" if args.secure else "")
    if any(fault.kind == "kill-broker" for fault in site.faults):
        raise InputError("--broker", "a run cannot kill an outside broker", "Remove the `kill-broker` fault.")
    directory = Directory(Site(name=site.name, nodes=(Node("any", 1, 0, 0),)), args.broker)
    if not args.insecure:
        directory.refuse_open_brokers()
    endpoint = directory.endpoint("any")
    loop.run(_greet_broker(endpoint))
    return f"{endpoint} for every node"


async def _greet_broker(endpoint: Endpoint) -> None:
    connection = Connection(lambda: endpoint, "")
    is_up, problem = await connection.wait_until_up(_GREETING_S), connection.problem
    connection.close()
    if not is_up:
        fix = "Start it, or leave out --broker."
        raise InputError(endpoint, f"the broker cannot be reached ({problem})", fix)


def _greet_influx(influx: Influx) -> None:
    """Any answer will do: servers differ in the queries that they allow, and a failed write is retried."""
    try:
        with InfluxClient(influx) as client:
            client.query("SHOW DATABASES")
    except InfluxError as error:
        if error.status == 0:
            fix = "Start it, or leave out --influx and send the trial later with `fogtrail trial load`."
            raise InputError(influx.url, f"InfluxDB cannot be reached ({error.detail})", fix) from None
