"""What the walkers' tasks and telemetry will ask of each link and device, by the link model that a run uses."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

from fogtrail.application import ACTUATOR, SENSOR, Application
from fogtrail.network import demand
from fogtrail.network.model import HUB, LinkModel
from fogtrail.network.shared_link import LinkName, wire_bytes
from fogtrail.routes import DEVICE
from fogtrail.site import Node, Site
from trials.planning.node_paths import NodePaths
from trials.planning.room import Room, capacity_of, demand_of
from trials.planning.walker_route import WalkerRoute

# A larger forecast looks at fewer moments, so that it comes within seconds.
_MOST_LOOKS, _LEAST_MOMENTS = 12_000, 2
# How many cluster members are tried for a module that does not fit on its controller.
_MOST_MEMBERS = 8
_BRIEF_S = 1.0

# Bytes a second, by the ids of a hop's two ends.
Hops = dict[tuple[str, str], float]


@dataclass
class PeakLinkLoad:
    """A link's worst moment, and for how long in all it is asked for more than it has."""

    link: LinkName
    at_s: float
    # 1 is full.
    share: float
    mbps: float
    walkers: int
    overfull_s: float = 0.0
    # The link's time that it would take to carry all the excess.
    excess_s: float = 0.0

    def is_overfull(self, seconds: float) -> bool:
        """In a forecast that long. A walker who passes a weak spot soon catches up."""
        return self.excess_s > _BRIEF_S or self.overfull_s > seconds / 2


def link_loads(
    model: LinkModel, paths: NodePaths, routes: Sequence[WalkerRoute], seconds: float
) -> list[PeakLinkLoad]:
    """Of every link that carries a task, fullest first."""
    moments = max(_LEAST_MOMENTS, min(round(seconds), _MOST_LOOKS // max(1, len(routes))))
    placer, loads = _Placer(model.site, paths), dict[LinkName, PeakLinkLoad]()
    for at_s in ((moment + 0.5) * seconds / moments for moment in range(moments)):
        for link, (share, mbps, walkers) in _demands(model, placer, routes, at_s).items():
            load = loads.setdefault(link, PeakLinkLoad(link, at_s, share, mbps, walkers))
            if share > load.share:
                load.at_s, load.share, load.mbps, load.walkers = at_s, share, mbps, walkers
            load.overfull_s += (share > 1) * seconds / moments
            load.excess_s += max(0.0, share - 1) * seconds / moments
    return sorted(loads.values(), key=lambda load: -load.share)


def _demands(
    model: LinkModel, placer: "_Placer", routes: Sequence[WalkerRoute], at_s: float
) -> dict[LinkName, tuple[float, float, int]]:
    """Each link's share of its time, its Mbit/s, and the number of walkers on it."""
    shares, sizes = defaultdict[LinkName, float](float), defaultdict[LinkName, float](float)
    users = defaultdict[LinkName, set[str]](set)
    placer.clear()
    for route in routes:
        device, controller = route.walker.id, route.node_at(at_s)
        if controller is None:
            continue
        model.begin_trace(device, 0.0)
        if route.radio:
            model.associate(device, controller.id, route.radio.link_at(at_s).mbps or 0.0)
        for ends, bytes_per_s in placer.hops(route.walker.app, controller).items():
            for leg in model.path(*(device if end == DEVICE else end for end in ends)).legs(at_s) or ():
                link = leg.link.name
                shares[link] += bytes_per_s * leg.seconds_per_byte
                sizes[link] += bytes_per_s
                users[link].add(device)
    return {link: (share, sizes[link] * 8e-6, len(users[link])) for link, share in shares.items()}


class _Placer:
    """Stands in for a policy: each module goes to its controller, or to the nearest node with room and its level."""

    def __init__(self, site: Site, paths: NodePaths) -> None:
        self._site, self._paths = site, paths
        self._of_level = {node.level: node for node in reversed(site.nodes)}
        self._free: dict[str, Room] = {}
        self._hosts: dict[tuple[str, int | None], list[Node]] = {}
        self._hops: dict[tuple[str, ...], Hops] = {}
        self._needs = {
            reference: [(name, app.modules[name].pin, demand_of(app, [name])) for name in app.order]
            for reference, app in site.applications.items()
        }

    def clear(self) -> None:
        self._free.clear()

    def hops(self, reference: str, controller: Node) -> Hops:
        """Places one more walker's modules."""
        needs = self._needs[reference]
        hosts = [DEVICE if pin == "device" else self._take(controller, pin, need) for _, pin, need in needs]
        key = reference, controller.id, *hosts
        if key not in self._hops:
            where = {name: host for (name, _, _), host in zip(needs, hosts, strict=True)}
            self._hops[key] = self._route(self._site.applications[reference], controller.id, where)
        return self._hops[key]

    def _take(self, controller: Node, level: int | None, need: Room) -> str:
        if (hosts := self._hosts.get((controller.id, level))) is None:
            hosts = self._hosts[controller.id, level] = self._candidates(controller, level)
        for node in hosts:
            slots, mips, ram_mb = self._free.get(node.id) or capacity_of(node)
            if slots >= need.slots and mips >= need.mips and ram_mb >= need.ram_mb:
                self._free[node.id] = Room(slots - need.slots, mips - need.mips, ram_mb - need.ram_mb)
                return node.id
        return hosts[-1].id

    def _candidates(self, controller: Node, level: int | None) -> list[Node]:
        members = islice(self._paths.hierarchy.members(controller), _MOST_MEMBERS)
        near = (
            controller,
            *map(self._site.node.__getitem__, members),
            *self._paths.lineage(controller.id)[1:],
        )
        nodes = [node for node in near if level in (None, node.level)]
        return nodes or [self._of_level[level or 1]]

    def _route(self, app: Application, controller: str, where: dict[str, str]) -> Hops:
        hops: Hops = defaultdict(float)
        where, timing = {**where, SENSOR: DEVICE, ACTUATOR: DEVICE}, self._site.timing
        for flow in app.flows:
            source, target = where[flow.source], where[flow.target]
            if source != target:
                way = self._paths.path(*(controller if end == DEVICE else end for end in (source, target)))
                for hop in pairwise([DEVICE] * (source == DEVICE) + way + [DEVICE] * (target == DEVICE)):
                    hops[hop] += wire_bytes(flow.bytes + demand.TASK_ENVELOPE_BYTES) * app.reserved_hz
                    hops[hop[::-1]] += wire_bytes(demand.ACK_BYTES) * demand.acks_per_s(app, timing)
        telemetry = wire_bytes(demand.telemetry_bytes(app)) / demand.TELEMETRY_EVERY_S
        hops[DEVICE, controller] += telemetry + wire_bytes(demand.CONTROL_BYTES) / timing.report_s
        hops[controller, HUB] += telemetry
        return hops


def overloaded_devices(site: Site) -> Iterator[tuple[Application, float]]:
    """Each walker's application whose own part needs more MIPS than a device has, with that need."""
    for reference in dict.fromkeys(walker.app for walker in site.walkers):
        app = site.applications[reference]
        own = [ACTUATOR, *(name for name, module in app.modules.items() if module.pin == "device")]
        if (mips := sum(map(app.demand_mips, own))) > site.model.device_mips:
            yield app, mips
