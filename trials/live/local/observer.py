"""What a local run knows of its own site, from the telemetry that it records."""

from collections import defaultdict
from pathlib import Path

from edge_node.policies.loading import load_policy
from fogtrail.protocol.records import DeviceStatus, Event, NodeStatus, PlacementChange, Record
from fogtrail.routes import Topology, parent_rank
from fogtrail.site import Site, Walker

_RELATIONS = {"member": " (a cluster member)", "parent": " (the parent)"}


class SiteObserver:
    def __init__(self, site: Site) -> None:
        self.nodes: dict[str, NodeStatus] = {}
        self.devices: dict[str, DeviceStatus] = {}
        # For each kind of event, the devices that it has concerned; None stands for no device.
        self.seen: dict[str, set[str | None]] = defaultdict(set)
        self._placements: dict[str, dict[str, PlacementChange]] = defaultdict(dict)
        self._site = site
        forms_clusters = load_policy(site.policy, site.path.parent).clusters
        self._settled = Topology.settled(site.nodes, site.clusters if forms_clusters else "none")

    def hear(self, record: Record, _folder: Path | None) -> None:
        if isinstance(record, NodeStatus):
            self.nodes[record.node] = record
        elif isinstance(record, DeviceStatus):
            self.devices[record.device] = record
        elif isinstance(record, PlacementChange):
            self._placements[record.device][record.module] = record
        elif isinstance(record, Event):
            self.seen[record.kind].add(record.device)

    @property
    def unsettled(self) -> list[str]:
        """The nodes that have yet to find their parent and their cluster."""
        return [name for name in self._site.node if not self._is_settled(name)]

    def is_undecided(self, walker: str) -> bool:
        """Whether its modules are neither running nor known to be unable to."""
        kinds = ("deployed", "no-room", "no-coverage", "no-fix", "refused")
        return not any(walker in self.seen[kind] for kind in kinds)

    def describe(self, walker: Walker) -> str | None:
        """Its controller, and where its modules are, once all that is known."""
        known, app = self._placements[walker.id], self._site.applications[walker.app]
        remote = [name for name in app.order if app.modules[name].pin != "device"]
        placements = [known[name] for name in remote if name in known and known[name].node]
        if len(placements) < len(remote):
            return None
        hosts: dict[str, list[str]] = defaultdict(list)
        for placement in placements:
            hosts[f"{placement.node}{_RELATIONS.get(placement.relation, '')}"].append(placement.module)
        modules = "; ".join(f"{', '.join(names)} on {host}" for host, names in hosts.items())
        return (
            f"{walker.id} starts at {placements[0].controller}: {modules}"
            if remote
            else f"{walker.id} needs no node"
        )

    def _is_settled(self, name: str) -> bool:
        status, wanted, nodes = self.nodes.get(name), self._settled.places[name], self._site.node
        if status is None or tuple(status.members) != wanted.members:
            return False
        # Of two parents at one distance, either will do.
        ranks = [
            parent and parent_rank(nodes[name], nodes[parent]) for parent in (status.parent, wanted.parent)
        ]
        return ranks[0] == ranks[1]
