"""What a seed stands for: a site, an application, walks, and the misfortunes that befall them."""

import random
from dataclasses import dataclass
from typing import Literal, get_args

from msgspec.structs import replace

from device_client.positions.walks import Walk
from edge_node.policies.loading import BUILT_IN
from fogtrail.application import Application
from fogtrail.geo import Point, moved
from fogtrail.modules.worker import Function
from fogtrail.site import MODES, Fault, FaultKind, Limits, Links, Model, Node, Phase, Site, Timing, Walker
from trials.simulation.faults.workload import (
    BLOCK_BYTES,
    entangle,
    random_application,
    with_ballast,
    with_results_of,
)

FAULTS_S = 12.0
_ORIGIN = Point(0.5, 0.5)
_SPACING_M = 220.0
_INTERVAL_MS = 200
Pattern = Literal[
    "mixed",
    "early-crashes",
    "slow-links",
    "long-outage",
    "flapping",
    "site-restart",
    "thin-link",
    "client-restart",
]
_OF_TEN: tuple[Pattern, ...] = ("slow-links", "long-outage", "flapping", "site-restart")
_PATTERNS: tuple[Pattern, ...] = (
    *("mixed", "mixed", "mixed", "mixed", *_OF_TEN, "thin-link", "early-crashes"),
    *("mixed", "mixed", "slow-links", "mixed", *_OF_TEN, "client-restart", "early-crashes"),
)
THIN_OUTAGE_S = 8.0


@dataclass
class Scenario:
    site: Site
    walks: dict[str, Walk]
    chance: random.Random
    function: Function = entangle
    # All the bytes that a recovery may have to move, over the rate of the slow links.
    transfer_s: float = 0.0
    # The walks and the faults begin this long after the first task.
    quiet_s: float = 0.0


def pattern_of(seed: int) -> Pattern:
    return _PATTERNS[seed % len(_PATTERNS)]


def scenario(seed: int) -> Scenario:
    chance = random.Random(f"scenario/{seed}")
    build = {"slow-links": _slow_links, "flapping": _with_a_steady_node, "thin-link": _thin_link}
    return build.get(pattern_of(seed), _fast_links)(seed, chance)


def standing(chance: random.Random, site: Site) -> Walk:
    point = moved(_ORIGIN, chance.uniform(-50, _length_m(site) + 50), 0)
    return Walk([(0.0, point.lat, point.lon)])


def _fast_links(seed: int, chance: random.Random) -> Scenario:
    site = _site(seed, chance, random_application(chance, _INTERVAL_MS), (1, 2))
    return Scenario(site, {walker.id: _walk(chance, _length_m(site)) for walker in site.walkers}, chance)


def _slow_links(seed: int, chance: random.Random) -> Scenario:
    """Each level-1 node has room for all and those above have little, so that a restore has to cross a link."""
    blocks, mbps, is_shared = chance.choice((4, 16)), chance.choice((3.0, 10.0, 30.0)), chance.random() < 0.5
    app = random_application(chance, 500, most_modules=2, ram_mb=blocks * BLOCK_BYTES / 1e6)
    site = _site(seed, chance, app, (2, 5))
    instances = len(site.walkers) * len(app.modules)
    nodes = tuple(
        replace(
            node,
            slots=2 * instances if node.level == 1 else node.slots // 2,
            backhaul_mbps=mbps if is_shared else None,
        )
        for node in site.nodes
    )
    site = replace(site, nodes=nodes, limits=Limits(), links=Links() if is_shared else Links(node_mbps=mbps))
    transfer_s = instances * blocks * BLOCK_BYTES * 8 / (mbps * 1e6)
    # Until the state is whole, and its first checkpoint has crossed.
    quiet_s = blocks / app.rate_hz + transfer_s
    walks = {walker.id: _walk(chance, _length_m(site), quiet_s) for walker in site.walkers}
    return Scenario(site, walks, chance, with_ballast(blocks), transfer_s, quiet_s)


def _with_a_steady_node(seed: int, chance: random.Random) -> Scenario:
    """Only level-1 nodes flap, and one above them has room for all."""
    app = random_application(chance, 500)
    site = _site(seed, chance, app, (1, 2))
    hub = Node("hub", 2, _ORIGIN.lat, _ORIGIN.lon, slots=2 * len(site.walkers) * len(app.modules))
    site = replace(site, nodes=(*(node for node in site.nodes if node.level == 1), hub))
    return Scenario(site, {walker.id: standing(chance, site) for walker in site.walkers}, chance)


def _thin_link(seed: int, chance: random.Random) -> Scenario:
    """Results take two fifths of the walker's link."""
    app, mbps = random_application(chance, _INTERVAL_MS, most_modules=1), chance.choice((0.4, 0.6, 1.0))
    site = replace(_site(seed, chance, app, (1, 1)), links=Links(device_down_mbps=mbps), limits=Limits())
    function = with_results_of(round(0.4 * mbps * 1e6 / 8 / app.rate_hz))
    return Scenario(site, {"w0": standing(chance, site)}, chance, function, 0.4 * THIN_OUTAGE_S)


def _site(seed: int, chance: random.Random, app: Application, crowd: tuple[int, int]) -> Site:
    walkers = tuple(Walker(f"w{number}", "app") for number in range(chance.randint(*crowd)))
    nodes = _nodes(chance, instances=len(walkers) * len(app.modules))
    return Site(
        name="faults",
        seed=seed,
        policy=chance.choice(BUILT_IN),
        migration=chance.choice(MODES),
        model=Model(container_start_ms=chance.choice((10, 400))),
        timing=Timing(report_s=0.5, checkpoint_s=chance.choice((0.3, 1.0, 4.0))),
        limits=Limits(chunk_kb=1),
        nodes=nodes,
        walkers=walkers,
        applications={"app": app},
    )


def _length_m(site: Site) -> float:
    return _SPACING_M * (sum(node.level == 1 for node in site.nodes) - 1)


def random_fault(chance: random.Random, site: Site) -> Fault:
    """Each one ends by itself, after a blink or after long enough to be noticed."""
    kind = chance.choice(get_args(FaultKind))
    ends = [*site.node, *(walker.id for walker in site.walkers)]
    target = chance.choice(ends if kind.endswith("-link") else list(site.node))
    return Fault(
        kind=kind,
        target=None if kind == "fail-migrations" else target,
        peer=chance.choice([None, *(node for node in site.node if node != target)])
        if kind.endswith("-link")
        else None,
        phase=chance.choice(get_args(Phase)) if kind == "kill-node" and chance.random() < 0.7 else None,
        for_s=chance.choice((0.02, 1.0, 3.0, 6.0)),
        delay_ms=chance.choice((0, 300)),
        loss=0.3,
        share=0.5,
    )


def _nodes(chance: random.Random, instances: int) -> tuple[Node, ...]:
    """A street of level-1 nodes with few slots, beneath up to two more levels. There is room for all."""
    street = chance.randint(2, 4)
    places = [(1, number * _SPACING_M) for number in range(street)]
    for level, count in enumerate(chance.choice(((), (1,), (2,), (2, 1))), 2):
        places += [(level, chance.uniform(0, street * _SPACING_M)) for _ in range(count)]
    slots = [chance.randint(0, 4) for _ in places]
    slots[chance.randrange(len(slots))] += max(0, instances + 1 - sum(slots))
    points = [moved(_ORIGIN, east_m, 0) for _, east_m in places]
    return tuple(
        Node(f"{'_npr'[level]}{index}", level, point.lat, point.lon, slots=count)
        for index, ((level, _), point, count) in enumerate(zip(places, points, slots, strict=True))
    )


def _walk(chance: random.Random, length_m: float, after_s: float = 0.0) -> Walk:
    """To and fro at a run, now and then out of coverage, and ending within it."""
    times = sorted(chance.uniform(0, FAULTS_S) for _ in range(chance.randint(1, 4)))
    stops = [(time_s, 350.0 if chance.random() < 0.15 else 0.0) for time_s in times]
    points = [
        (t, moved(_ORIGIN, chance.uniform(-50, length_m + 50), north_m))
        for t, north_m in [(0.0, 0.0), *stops, (FAULTS_S, 0.0)]
    ]
    waiting = [(0.0, points[0][1])] if after_s else []
    return Walk([(t, p.lat, p.lon) for t, p in [*waiting, *((after_s + t, p) for t, p in points)]])
