"""What a trial on a site should bring, without running it: handovers, gaps, and what will be short of room."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from device_client.positions.selection import is_live, open_walk
from device_client.positions.walks import Walk
from fogtrail.application import Application
from fogtrail.crowds import busiest
from fogtrail.link_traces.of_site import site_traces
from fogtrail.network.model import LinkModel
from fogtrail.network.radio import RadioMap, RadioModel
from fogtrail.routes import SettledHierarchy
from fogtrail.site import Node, Site
from trials.planning.coverage import WalkCoverage
from trials.planning.moves import ExpectedMove, expected_moves
from trials.planning.node_paths import NodePaths
from trials.planning.radio_walk import radio_walk
from trials.planning.room import Room, capacity_of, demand_of, total_of
from trials.planning.traffic import PeakLinkLoad, link_loads
from trials.planning.walker_route import WalkerRoute

# How far ahead to look where no track sets an end: the length of the paper's longest experiment.
USUAL_SECONDS = 400.0


class Crowding(NamedTuple):
    """A node's worst moment, were it to hold every module of the walkers that it controls."""

    node: Node
    at_s: float
    walkers: int
    lacking: list[str]


@dataclass(frozen=True)
class SiteForecast:
    seconds: float
    hierarchy: SettledHierarchy
    routes: list[WalkerRoute]
    crowded: list[Crowding]
    # What no placement can mend.
    shortages: list[str]
    # Fullest first.
    loads: list[PeakLinkLoad]
    moves: list[ExpectedMove]
    radio_map: RadioMap | None


def forecast(site: Site, seconds: float | None = None) -> SiteForecast:
    """Without `seconds`, it runs until the longest track ends."""
    walks = [(walker, open_walk(site, walker)) for walker in site.walkers if not is_live(walker)]
    if seconds is None:
        ends_s = (w.until_s(w.start_s + walk.duration_s) for w, walk in walks if w.track)
        seconds = max(ends_s, default=0) or USUAL_SECONDS
    coverage = WalkCoverage(site.nodes)
    radio_map = RadioMap(RadioModel(site.radio, site.seed), site.nodes) if site.radio else None
    routes = []
    for walker, walk in walks:
        if (end_s := walker.until_s(seconds)) <= walker.start_s:
            continue
        waypoints = [
            (walker.start_s + time_s, lat, lon) for time_s, lat, lon in walk.waypoints(end_s - walker.start_s)
        ]
        if waypoints[-1][0] < end_s:
            waypoints.append((end_s, *waypoints[-1][1:]))
        if walker.start_s:
            # On the trial's clock.
            walk = Walk(waypoints)
        radio = (
            radio_walk(radio_map, walk, waypoints[0][0], waypoints[-1][0], len(walks)) if radio_map else None
        )
        stays = radio.stays if radio else coverage.stays(waypoints)
        routes.append(WalkerRoute(walker, walk, waypoints, stays, radio))
    hierarchy = SettledHierarchy(site.nodes, site.clusters)
    links, paths = LinkModel(site, site_traces(site)), NodePaths(site, hierarchy)
    loads = link_loads(links, paths, routes, seconds)
    moves = [move for route in routes for move in expected_moves(links, paths, route)]
    return SiteForecast(
        seconds, hierarchy, routes, _crowded(site, routes), _shortages(site), loads, moves, radio_map
    )


def _pinned(app: Application, *pins: int | None) -> list[str]:
    return [name for name, module in app.modules.items() if module.pin in pins]


def _crowded(site: Site, routes: list[WalkerRoute]) -> list[Crowding]:
    needs = {reference: demand_of(app, _pinned(app, None, 1)) for reference, app in site.applications.items()}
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
            demand = total_of(
                Room(*(count * part for part in needs[name])) for name, count in present.items()
            )
            if (lacking := demand.lacking(capacity_of(node))) and (
                not worst or present.total() > worst.walkers
            ):
                worst = Crowding(node, at_s, present.total(), lacking)
        crowded += [worst] if worst else []
    return crowded


def _shortages(site: Site) -> list[str]:
    found = []
    for app in site.catalogue.values():
        for name, module in app.modules.items():
            need = demand_of(app, [name])
            hosts = (node for node in site.nodes if module.pin in (None, node.level))
            if module.pin != "device" and all(need.lacking(capacity_of(node)) for node in hosts):
                size = f"a slot, {need.mips:g} MIPS and {need.ram_mb:g} MB"
                found.append(f"no node can hold module `{name}` of {app.name}, which needs {size}")
    levels = sorted({node.level for node in site.nodes})
    users = Counter(walker.app for walker in busiest(site.walkers))
    scopes: dict[str, list[int | None]] = {"the site": [None, *levels]}
    scopes.update({f"level {level}": [level] for level in levels})
    for name, pins in scopes.items():
        apps = [(site.applications[reference], count) for reference, count in users.items()]
        demand = total_of(demand_of(app, _pinned(app, *pins) * count) for app, count in apps)
        if lacking := demand.lacking(
            total_of(capacity_of(node) for node in site.nodes if node.level in pins)
        ):
            found.append(f"{name} cannot hold every walker's modules, which need {' and '.join(lacking)}")
    return found
