"""Measures the rate from this machine to nodes, one at a time, unless that would disturb a walker."""

import asyncio
import math
from collections.abc import Sequence
from functools import partial

from broker import loop
from broker.fleet.access import FleetTopics, Member
from broker.fleet.directory import FleetDirectory
from broker.fleet.probe import BrokerProbe
from broker.fleet.throughput import measure_mbps
from broker.loop import until
from fogtrail.protocol import topics
from fogtrail.site import Node, Site
from provisioning.finding import Finding
from provisioning.fleet.network_health import judge_rate

_PATIENCE_S = 5.0
_BUSY = "not measured while the site has walkers, since that fills the link"


def check_backhaul(
    site: Site, directory: FleetDirectory, members: Sequence[Member], own: Node | None = None
) -> dict[str, Finding]:
    """By node, for those that answer. `own` is the node that this machine is, if it is not the hub."""
    names, sender = FleetTopics(site.name), topics.node(own.id) if own else topics.HUB

    def call_on(node: str) -> BrokerProbe:
        return BrokerProbe(names, partial(directory.endpoint, node), [names.presence(node)])

    async def has_users(node: str) -> bool | None:
        with call_on(node) as probe:
            if not await probe.arrive(_PATIENCE_S):
                return None
            await until(lambda: probe.presence(node), site.timing.silence_s)
            presence = probe.presence(node)
            return bool(presence and presence.state in ("up", "draining") and presence.devices)

    async def measure(node: Node) -> Finding:
        with call_on(node.id) as probe:
            is_up = await probe.arrive(_PATIENCE_S)
            mbps = await measure_mbps(probe.connection, names, node.id, sender) if is_up else None
        if mbps is None:
            return Finding("backhaul", "warn", f"{node.id} stopped answering under load", "Check its link.")
        # Either end may be the slow one. The site file is held to whichever it gives less.
        slower = min(filter(None, (node, own)), key=lambda end: end.backhaul_mbps or math.inf)
        return judge_rate(site, slower, f"from {own.id if own else 'this machine'} to {node.id}", mbps)

    async def check_all() -> dict[str, Finding]:
        nodes = [member.node for member in members]
        in_use = await asyncio.gather(*(has_users(node) for node in directory.members))
        answering = {node for node, found in zip(directory.members, in_use, strict=True) if found is not None}
        return {
            node.id: Finding("backhaul", "skip", _BUSY) if any(in_use) else await measure(node)
            for node in nodes
            if node.id in answering
        }

    return loop.run(check_all())
