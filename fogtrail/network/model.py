"""The one model of a site's links, for the simulator, the fault rig, local runs and `check`."""

import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import permutations

from fogtrail.network import paths
from fogtrail.network.paths import AccessPath, Legs, LinkPath
from fogtrail.network.shared_link import (
    CELLS,
    LINE_RATE_PER_THROUGHPUT,
    Cells,
    Leg,
    LinkName,
    SharedLink,
    TracedLeg,
)
from fogtrail.network.stream import Stream, T
from fogtrail.network.trace import LinkTrace
from fogtrail.site import Node, Site, share_cluster

# Stands where a node's id would, for the operator's machine.
HUB = "@hub"
# Gives the cells of a link, or of a device's access by its id. None where no other process shares them.
Memory = Callable[[LinkName | str], Cells | None]


class LinkModel:
    """A site's links and what is queued on them. It takes ids: whatever is not a node's, or HUB, is a device's.

    It touches no clock or socket. Processes that give it the same `memory` share the links.
    `has_backhauls` is false in the field, where they are real.
    """

    def __init__(
        self,
        site: Site,
        traces: Mapping[str, LinkTrace] | None = None,
        *,
        nodes: Mapping[str, Node] | None = None,
        memory: Memory = lambda _: None,
        has_backhauls: bool = True,
    ) -> None:
        self.site, self.traces = site, traces or {}
        # Those that have been asked for so far.
        self.links: dict[LinkName, SharedLink] = {}
        self._nodes, self._memory = site.node if nodes is None else nodes, memory
        self._has_backhauls = has_backhauls
        self._places = {node.id: place for place, node in enumerate(site.nodes, 1)}
        self._paths: dict[tuple[str, str], LinkPath] = {}
        self._accesses: dict[str, Cells] = {}

    def path(self, sender: str, receiver: str) -> LinkPath:
        """Between neighbours: two nodes, a device and a node, or either and HUB."""
        path = self._paths.get((sender, receiver))
        if path is None:
            path = self._paths[sender, receiver] = self._new_path(sender, receiver)
        return path

    def stream(
        self, sender: str, receiver: str, chance: random.Random, arrives: Callable[[float, T], None]
    ) -> Stream[T]:
        """A new connection. Each has its own backlog, and takes turns with the others."""
        links = self.site.links
        return Stream(
            self.path(sender, receiver), links.queue_ms / 1000, links.jitter_ms / 1000, chance, arrives
        )

    def link(self, name: LinkName) -> SharedLink:
        link = self.links.get(name)
        if link is None:
            link = self.links[name] = SharedLink(name, self._memory(name) or [0.0] * CELLS)
        return link

    def associate(self, device: str, node: str | None, mbps: float, usable_at: float = 0.0) -> bool:
        """From `usable_at` on, the device's messages take that node's airtime. Says whether anything changed."""
        access, place = self._access(device), self._places[node] if node and mbps > 0 else -1
        known = access[paths.ACCESS_POINT], access[paths.MBPS], access[paths.USABLE_AT]
        if known == (place, mbps, usable_at) or self.is_traced(device):
            return False
        access[paths.USABLE_AT], access[paths.MBPS], access[paths.ACCESS_POINT] = usable_at, mbps, place
        access[paths.REVISION] += 1
        return True

    def begin_trace(self, device: str, at: float) -> None:
        """The time of the device's first task. Until this is called, its link has the site's rates."""
        access = self._access(device)
        access[paths.BEGAN_AT], access[paths.HAS_BEGUN] = at, 1.0
        access[paths.REVISION] += 1

    def is_traced(self, device: str) -> bool:
        """Whether a trace gives its rates. It then has a link of its own, and takes no node's airtime."""
        return device in self.traces and self.traces[device].down is not None

    def node_delay_s(self, one: str, other: str) -> float:
        a, b = self._nodes[one], self._nodes[other]
        are_members = share_cluster(a, b, self.site.clusters)
        return self.site.links.between_ms(a.level, b.level, members=are_members) / 1000

    def device_delay_s(self, device: str) -> float:
        return self.site.links.device_ms / 1000

    def _new_path(self, sender: str, receiver: str) -> LinkPath:
        device = next((end for end in (sender, receiver) if end != HUB and end not in self._nodes), None)
        if device is None:
            return LinkPath(*self._between_nodes(sender, receiver))
        find = partial(self._with_device, sender, receiver, device)
        return AccessPath(self._access(device), self.traces.get(device), find)

    def _access(self, device: str) -> Cells:
        access = self._accesses.get(device)
        if access is None:
            access = self._accesses[device] = self._memory(device) or [0.0] * paths.ACCESS_CELLS
        return access

    def _between_nodes(self, sender: str, receiver: str) -> tuple[Legs, float]:
        """The hub's own link is not part of the site, so only the node's backhaul counts on the way to it."""
        if sender == receiver:
            return (), 0.0
        legs = [
            Leg(self.link(name), mbps)
            for name in (LinkName("backhaul-out", sender), LinkName("backhaul-in", receiver))
            if self._has_backhauls
            and name.node != HUB
            and (mbps := self._nodes[name.node or ""].backhaul_mbps)
        ]
        if HUB in (sender, receiver):
            return tuple(legs), 0.0
        legs.append(Leg(self.link(LinkName("link", sender, receiver)), self.site.links.node_mbps))
        return tuple(legs), self.node_delay_s(sender, receiver)

    def _with_device(self, sender: str, receiver: str, device: str) -> tuple[Legs | None, float]:
        access, trace, is_up = self._access(device), self.traces.get(device), sender == device
        node, place = receiver if is_up else sender, int(access[paths.ACCESS_POINT])
        delay_s = 0.0 if trace and trace.delay_ms is not None else self.device_delay_s(device)
        if place < 0:
            return None, delay_s
        if place:
            near = self.site.nodes[place - 1].id
            air = Leg(
                self.link(LinkName("radio", near)), (access[paths.MBPS] or 1.0) * LINE_RATE_PER_THROUGHPUT
            )
            onward, onward_s = self._between_nodes(*((near, node) if is_up else (node, near)))
            return (air, *onward), delay_s + onward_s
        link, links = self.link(LinkName("up" if is_up else "down", device=device)), self.site.links
        steps = trace and (trace.up if is_up else trace.down)
        if steps and access[paths.HAS_BEGUN]:
            return (TracedLeg(link, steps, access[paths.BEGAN_AT]),), delay_s
        return (Leg(link, links.device_up_mbps if is_up else links.device_down_mbps),), delay_s


def link_names(nodes: Iterable[str], devices: Iterable[str]) -> Iterator[LinkName]:
    """Every link that a site of these could have."""
    nodes = list(nodes)
    yield from (LinkName("link", *pair) for pair in permutations(nodes, 2))
    for node in nodes:
        yield from (LinkName("backhaul-out", node), LinkName("backhaul-in", node), LinkName("radio", node))
    for device in devices:
        yield from (LinkName("up", device=device), LinkName("down", device=device))
