"""What a simulated standby has cost. Its engine saw only stand-ins for the state, and replayed no task."""

from collections.abc import Iterator, Mapping

from edge_node.engines.migration.standby_account import standby_text
from fogtrail.application import Application
from fogtrail.network.demand import backup_feed
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.records import Event
from fogtrail.site import Site
from trials.simulation.simulator.nodes import SimulatedNode


def last_standbys(plan: Plan | None, nodes: Mapping[str, SimulatedNode]) -> Iterator[Event]:
    """The events of those that a walk ends with. The simulation does not wait for their release."""
    for node in sorted(plan.nodes) if plan else ():
        engine = nodes[node].engine
        hosted = engine.hosting.hosted_devices.get(plan.device) if engine and plan else None
        for backup in hosted.backups.values() if hosted else ():
            if backup.account:
                yield backup.account.event("ended", 0)


def reckon_standby(
    event: Event, site: Site, app: Application, state_bytes: float, snapshot_bytes: int
) -> None:
    """Mends its event. Its updates and its CPU are reckoned for the whole of its life, even before it was filled."""
    data, node = event.data, site.node[event.node or ""]
    feed, every_s = backup_feed(site, app, data["module"], node), site.timing.checkpoint_s
    data["state_bytes"] = round(state_bytes)
    data["bytes"] = snapshot_bytes + round(feed.size_bytes(every_s) * data["seconds"] / every_s)
    data["cpu_s"] = feed.by_inputs * app.demand_mips(data["module"]) / node.mips * data["seconds"]
    event.text = standby_text(event.device or "", node.id, data)
