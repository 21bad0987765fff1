"""Checks the broker of local runs, by starting one and sending a message through it."""

import contextlib
import importlib.util
import tempfile
from pathlib import Path

from broker import loop
from broker.mqtt.connection import Connection, Endpoint
from broker.server.private_broker import (
    MEND_MOSQUITTO,
    NOT_INSTALLED,
    PrivateBroker,
    find_mosquitto,
    mosquitto_problem,
)
from broker.server.process import ServerStartError
from fogtrail.system import USE_LINUX, can_run_nodes
from provisioning.doctor.peers import PATIENCE_S
from provisioning.finding import Finding


def check_local_broker() -> Finding:
    if not can_run_nodes():
        return Finding(
            "broker", "warn", "nodes and local runs need Linux; the other commands do not", USE_LINUX
        )
    program, problem = find_mosquitto(), mosquitto_problem()
    if problem is None:
        if failure := _try_broker():
            return Finding("broker", "fail", f"{program} {failure}", MEND_MOSQUITTO)
        return Finding("broker", "ok", f"Mosquitto at {program} starts, and carries a message")
    if problem == NOT_INSTALLED:
        fix = "Install it: sudo apt install mosquitto"
    else:
        fix = MEND_MOSQUITTO if program else "Unset FOGTRAIL_BROKER."
    if importlib.util.find_spec("amqtt") is None:
        return Finding("broker", "warn", f"{problem}; nodes and local runs need it", fix)
    if failure := _try_broker():
        return Finding("broker", "fail", f"{problem}; and amqtt, its stand-in, {failure}", fix)
    return Finding("broker", "warn", f"{problem}; amqtt stands in, except for nodes and secure runs", fix)


def _try_broker() -> str | None:
    """What went wrong with the broker that a run would use, if anything."""
    try:
        with tempfile.TemporaryDirectory() as folder, PrivateBroker(Path(folder, "log")) as broker:
            return loop.run(_echo(Endpoint.parse(broker.url)))
    except ServerStartError as error:
        return error.cause


async def _echo(endpoint: Endpoint) -> str | None:
    heard: dict[str, bytes] = {}
    with contextlib.closing(Connection(lambda: endpoint, "doctor", {"doctor": heard.__setitem__})) as client:
        if not await client.wait_until_up(PATIENCE_S):
            return f"starts, but lets no client in ({client.problem})"
        client.publish("doctor", b"?")
        return None if await loop.until(lambda: heard, PATIENCE_S) else "starts, but delivers no message"
