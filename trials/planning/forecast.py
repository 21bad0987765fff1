"""What a trial on a site should bring, from its geometry alone: handovers, gaps, and nodes short of room."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from device_client.positions.selection import is_live, open_walk
from device_client.positions.walks import Walk, Waypoint
from fogtrail.application import Application
from fogtrail.routes import SettledHierarchy
from fogtrail.site import Node, Site, Walker
from trials.planning.coverage import Stay, WalkCoverage

# How far ahead to look where no track sets an end: the length of the paper's longest experiment.
USUAL_SECONDS = 400.0


class Room(NamedTuple):
    slots: float
    mips: float
    ram_mb: float

    def lacking(self, capacity: "Room") -> list[str]:
        units = zip(("slots", "MIPS", "MB"), self, capacity, strict=True)
        return [f"{need:g} {unit} (it has {has:g})" for unit, need, has in units if need > has + 1e-6]


@dataclass(frozen=True)
class WalkerRoute:
    walker: Walker
    walk: Walk
    waypoints: list[Waypoint]
    stays: list[Stay]

    @property
    def gaps(self) -> list[Stay]:
        return [stay for stay in self.stays if stay.node is None]

    @property
    def handovers(self) -> list[tuple[float, Node, Node]]:
        """When, from which controller and to which. A return to the same one after a gap is none."""
        served = [(stay.start_s, stay.node) for stay in self.stays if stay.node]
        return [(at_s, old, new) for (_, old), (at_s, new) in pairwise(served) if old.id != new.id]


class Crowding(NamedTuple):
    """A node's worst moment, were it to hold every module of the walkers that it controls."""

    node: Node
    at_s: float
    walkers: int
    lacking: list[str]


@dataclass(frozen=True)
class Forecast:
    seconds: float
    hierarchy: SettledHierarchy
    routes: list[WalkerRoute]
    crowded: list[Crowding]
    # What no placement can mend.
    shortages: list[str]


def forecast(site: Site, seconds: float | None = None) -> Forecast:
    """Without `seconds`, it runs until the longest track ends."""
    walks = [(walker, open_walk(site, walker)) for walker in site.walkers if not is_live(walker)]
    if seconds is None:
        seconds = max((walk.duration_s for walker, walk in walks if walker.track), default=0) or USUAL_SECONDS
    coverage = WalkCoverage(site.nodes)
    routes = []
    for walker, walk in walks:
        waypoints = walk.waypoints(seconds)
        if waypoints[-1][0] < seconds:
            waypoints.append((seconds, *waypoints[-1][1:]))
        routes.append(WalkerRoute(walker, walk, waypoints, coverage.stays(waypoints)))
    hierarchy = SettledHierarchy(site.nodes, site.clusters)
    return Forecast(seconds, hierarchy, routes, _crowded(site, routes), _shortages(site))


def _capacity(node: Node) -> Room:
    return Room(node.slots, node.mips, node.ram_mb or math.inf)


def _demand(app: Application, modules: Sequence[str]) -> Room:
    return _total(Room(1, app.demand_mips(name), app.modules[name].ram_mb) for name in modules)


def _total(rooms: Iterable[Room]) -> Room:
    return Room(*map(sum, zip(Room(0, 0, 0), *rooms, strict=True)))


def _pinned(app: Application, *pins: int | None) -> list[str]:
    return [name for name, module in app.modules.items() if module.pin in pins]


def _crowded(site: Site, routes: list[WalkerRoute]) -> list[Crowding]:
    needs = {reference: _demand(app, _pinned(app, None, 1)) for reference, app in site.applications.items()}
    changes: dict[str, list[tuple[float, int, str]]] = {}
    for route in routes:
        for start_s, end_s, node in route.stays:
            if node:
                app = route.walker.app
                changes.setdefault(node.id, []).extend([(start_s, 1, app), (end_s, -1, app)])
    crowded = []
    for node in site.nodes:
        present: Counter[str] = Counter()
        worst = None
        for at_s, step, app in sorted(changes.get(node.id, [])):
            present[app] += step
            demand = _total(Room(*(count * part for part in needs[name])) for name, count in present.items())
            if (lacking := demand.lacking(_capacity(node))) and (
                not worst or present.total() > worst.walkers
            ):
                worst = Crowding(node, at_s, present.total(), lacking)
        crowded += [worst] if worst else []
    return crowded


def _shortages(site: Site) -> list[str]:
    found = []
    for app in site.catalogue.values():
        for name, module in app.modules.items():
            need = _demand(app, [name])
            hosts = (node for node in site.nodes if module.pin in (None, node.level))
            if module.pin != "device" and all(need.lacking(_capacity(node)) for node in hosts):
                size = f"a slot, {need.mips:g} MIPS and {need.ram_mb:g} MB"
                found.append(f"no node can hold module `{name}` of {app.name}, which needs {size}")
    levels = sorted({node.level for node in site.nodes})
    users = Counter(walker.app for walker in site.walkers)
    scopes: dict[str, list[int | None]] = {"the site": [None, *levels]}
    scopes.update({f"level {level}": [level] for level in levels})
    for name, pins in scopes.items():
        apps = [(site.applications[reference], count) for reference, count in users.items()]
        demand = _total(_demand(app, _pinned(app, *pins) * count) for app, count in apps)
        if lacking := demand.lacking(_total(_capacity(node) for node in site.nodes if node.level in pins)):
            found.append(f"{name} cannot hold every walker's modules, which need {' and '.join(lacking)}")
    return found
