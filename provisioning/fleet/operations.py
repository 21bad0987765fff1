"""What the operator does to running nodes: ask how they are, bring them the access list, and drain them."""

import asyncio
import logging
import time
from collections.abc import Sequence

import msgspec

from broker import loop
from broker.fleet.access import Member
from broker.fleet.probe import BrokerProbe
from broker.loop import until
from fogtrail.files.stored import as_json
from fogtrail.protocol import topics
from fogtrail.protocol.control import OPERATOR, Drain, Packet
from provisioning.fleet.folder import Fleet
from provisioning.fleet.hub import FleetHub
from provisioning.fleet.node_report import NodeReport, report, unreachable

log = logging.getLogger(__name__)

PATIENCE_S = 5.0
_AT_ONCE = 32


def survey(
    fleet: Fleet | FleetHub,
    timeout_s: float = PATIENCE_S,
    *,
    send: bool = True,
    revoked: Sequence[Member] = (),
) -> list[NodeReport]:
    """With `send`, a node that is behind gets the access list first. The `revoked` are told to close."""
    hub = fleet if isinstance(fleet, FleetHub) else FleetHub.open(fleet.folder)

    async def ask_all() -> list[NodeReport]:
        turns = asyncio.Semaphore(_AT_ONCE)

        async def ask(member: Member) -> NodeReport:
            async with turns:
                return await _ask(hub, member, timeout_s, send=send)

        farewells = asyncio.gather(*(_dismiss(hub, member, timeout_s) for member in revoked))
        reports = await asyncio.gather(*map(ask, hub.directory.members.values()))
        await farewells
        return reports

    return loop.run(ask_all())


def drain(fleet: Fleet, node_id: str, timeout_s: float = 60.0, on: bool = True) -> bool:
    """Says whether the node came to be empty; or, with `on` false, whether it takes users again."""
    fleet.bundle(node_id)
    hub = FleetHub.open(fleet.folder)
    order = msgspec.json.encode(Packet(OPERATOR, node_id, Drain(on)))

    async def insist() -> bool:
        with hub.probe(fleet.members[node_id]) as probe:

            def is_done() -> bool:
                now = probe.presence(node_id)
                if now is None or now.state != ("draining" if on else "up"):
                    return False
                return not on or not (now.copies or now.devices)

            deadline = time.monotonic() + timeout_s
            if not await probe.arrive(min(timeout_s, PATIENCE_S)):
                return False
            while time.monotonic() < deadline:
                probe.connection.publish(
                    hub.names.mail(topics.node(node_id), "control", topics.HUB), order, 1
                )
                if await until(is_done, min(1.0, timeout_s)):
                    return True
                if (now := probe.presence(node_id)) is None or now.state in ("left", "lost"):
                    return False
            return False

    return loop.run(insist())


def wait_until_up(fleet: Fleet, node_id: str, timeout_s: float, version: str | None = None) -> bool:
    """Whether a daemon, of `version` if that is given, is seen beating."""
    fleet.bundle(node_id)
    hub = FleetHub.open(fleet.folder)

    async def watch() -> bool:
        beats: dict[int, set[int]] = {}
        with hub.probe(fleet.members[node_id]) as probe:

            def is_beating() -> bool:
                now = probe.presence(node_id)
                if now is None or now.state != "up" or version not in (None, now.version):
                    return False
                # One beat may be a retained one, from a daemon that has hung since.
                beats.setdefault(now.incarnation, set()).add(now.beat)
                return len(beats[now.incarnation]) > 1

            return await until(is_beating, timeout_s)

    return loop.run(watch())


async def _ask(hub: FleetHub, member: Member, timeout_s: float, *, send: bool) -> NodeReport:
    with hub.probe(member, hub.names.positions) as probe:
        if not await probe.arrive(timeout_s):
            return unreachable(member, probe.connection.problem)
        is_beating = await _is_beating(hub, probe, member.node.id)
        if send and not probe.heard:
            # A node that has not heard of our key shows us nothing until it has the list.
            await hub.deliver(probe, timeout_s)
            is_beating = bool(probe.heard) and await _is_beating(hub, probe, member.node.id)
        elif send and is_beating:
            await hub.deliver(probe, timeout_s)
        hub.directory.hear_positions(probe.heard.get(hub.names.positions, b"{}"))
        return report(hub, member, probe, is_beating=is_beating)


async def _is_beating(hub: FleetHub, probe: BrokerProbe, node_id: str) -> bool:
    silence_s = hub.site.timing.silence_s
    await until(lambda: probe.presence(node_id), silence_s)
    first = probe.presence(node_id)
    if first is None or first.state in ("left", "lost"):
        return False
    return await until(lambda: probe.presence(node_id) != first, 2 * silence_s)


async def _dismiss(hub: FleetHub, member: Member, timeout_s: float) -> None:
    """A courtesy to the users of an honest node. One in other hands is shut out by the rest all the same."""
    assert hub.fleet is not None
    farewell = hub.fleet.access_list(only_for=member)
    with hub.probe(member) as probe:
        if await probe.arrive(timeout_s):
            probe.offer(as_json(hub.fleet.authority.sign(farewell)))
            if await until(lambda: probe.standing and probe.standing.serial >= farewell.serial, timeout_s):
                log.info("%s has sent its users away", member.node.id)
