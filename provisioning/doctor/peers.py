"""Checks of the programs that fogtrail talks to: brokers, Docker, gpsd and InfluxDB."""

import asyncio
import http.client
import socket
import time
from collections.abc import Sequence
from functools import partial
from urllib.parse import urlsplit

from broker import loop
from broker.fleet.access import FleetTopics, Member
from broker.fleet.directory import FleetDirectory
from broker.fleet.probe import BrokerProbe
from device_client.positions.gpsd_source import GpsdSource, gpsd_address
from edge_node.runtimes.selection import docker_problem
from provisioning.finding import Finding
from provisioning.fleet.node_report import unreachable

PATIENCE_S = 5.0


def check_brokers(site_name: str, directory: FleetDirectory, members: Sequence[Member]) -> list[Finding]:
    """Logs in to each, with this machine's own credential."""

    async def call_on(member: Member) -> Finding:
        name = member.node.id
        place = f"{name} at {directory.dialled_host(member)}"
        with BrokerProbe(FleetTopics(site_name), partial(directory.endpoint, name), []) as probe:
            if await probe.arrive(PATIENCE_S):
                return Finding("broker", "ok", f"{place} lets us in, over TLS")
            problem = probe.connection.problem
        if "not authorized" in problem.lower() or "password" in problem.lower():
            fix = "It is revoked, or new to that node: ask the operator to run `fogtrail status`."
            return Finding("broker", "fail", f"{place} refuses this credential", fix)
        found = unreachable(member, problem).findings[0]
        return Finding("broker", "fail", f"{place}: {found.cause}", found.fix)

    async def call_on_all() -> list[Finding]:
        return await asyncio.gather(*map(call_on, members))

    return loop.run(call_on_all())


def check_docker(*, needed: bool) -> Finding:
    problem = docker_problem()
    if problem is None:
        return Finding("docker", "ok", "the engine answers")
    text, _, fix = problem.partition("; ")
    fix = f"{fix[0].upper()}{fix[1:]}." if fix else "Use --runtime process."
    return Finding("docker", "fail" if needed else "warn", text, fix)


def check_gpsd(address: str, *, needed: bool, patience_s: float = PATIENCE_S) -> Finding:
    if not needed and not _listens(*gpsd_address(address)):
        return Finding("gpsd", "skip", "none runs here; name one with --gpsd")
    source, deadline = GpsdSource(address), time.monotonic() + patience_s
    try:
        while (
            (problem := source.problem) and "cannot be reached" not in problem and time.monotonic() < deadline
        ):
            time.sleep(0.05)
    finally:
        source.close()
    if problem is None:
        # Not the position: this output gets pasted into bug reports.
        return Finding("gpsd", "ok", f"{address} has a fresh fix")
    text, _, fix = problem.partition(". ")
    return Finding("gpsd", "fail" if needed else "warn", text, fix)


def check_influx(url: str) -> Finding:
    """Asks only whether it is there, so no credential is sent."""
    shown = "its address"
    try:
        parts = urlsplit(url if "://" in url else f"http://{url}")
        shown = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
        kinds = {"http": http.client.HTTPConnection, "https": http.client.HTTPSConnection}
        connection = kinds[parts.scheme](parts.hostname or "?", parts.port, timeout=PATIENCE_S)
    except (ValueError, KeyError, http.client.InvalidURL):
        return Finding("influxdb", "fail", f"{shown} is not an address", "Write it as http://host:8086.")
    try:
        connection.request("GET", f"{parts.path.rstrip('/')}/ping")
        answer = connection.getresponse()
    except (OSError, ValueError, http.client.HTTPException) as error:
        reason = getattr(error, "strerror", None) or type(error).__name__
        return Finding(
            "influxdb", "fail", f"{shown} does not answer ({reason})", "Start it, or check the address."
        )
    finally:
        connection.close()
    version = answer.getheader("X-Influxdb-Version")
    if version or answer.status == 204:
        return Finding("influxdb", "ok", f"{shown} answers" + (f", version {version}" if version else ""))
    if answer.status in (401, 403):
        fix = "If it is InfluxDB 3, that is as it should be: set INFLUX_TOKEN for the recorder."
        return Finding("influxdb", "warn", f"{shown} answers, but wants a credential even for a ping", fix)
    text = f"{shown} answers {answer.status} to a ping, and does not look like InfluxDB"
    return Finding("influxdb", "fail", text, "Check the port, which is usually 8086.")


def _listens(host: str, port: int) -> bool:
    try:
        socket.create_connection((host, port), 1).close()
    except (OSError, ValueError):
        return False
    return True
