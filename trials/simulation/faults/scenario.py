"""What a seed stands for: a site, an application, walks, and the misfortunes that befall them."""

import random
from dataclasses import dataclass
from typing import get_args

from device_client.positions.walks import Walk
from edge_node.policies.loading import BUILT_IN
from fogtrail.geo import Point, moved
from fogtrail.site import MODES, Fault, FaultKind, Limits, Model, Node, Phase, Site, Timing, Walker
from trials.simulation.faults.workload import random_application

FAULTS_S = 12.0
_ORIGIN = Point(0.5, 0.5)
_SPACING_M = 220.0


@dataclass
class Scenario:
    site: Site
    walks: dict[str, Walk]
    chance: random.Random


def scenario(seed: int) -> Scenario:
    chance = random.Random(f"scenario/{seed}")
    app = random_application(chance, interval_ms=200)
    walkers = tuple(Walker(f"w{number}", "app") for number in range(chance.randint(1, 2)))
    nodes = _nodes(chance, instances=len(walkers) * len(app.modules))
    site = Site(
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
    length_m = _SPACING_M * (sum(node.level == 1 for node in nodes) - 1)
    return Scenario(site, {walker.id: _walk(chance, length_m) for walker in walkers}, chance)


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


def _walk(chance: random.Random, length_m: float) -> Walk:
    """To and fro at a run, now and then out of coverage, and ending within it."""
    times = sorted(chance.uniform(0, FAULTS_S) for _ in range(chance.randint(1, 4)))
    stops = [(time_s, 350.0 if chance.random() < 0.15 else 0.0) for time_s in times]
    points = [
        (t, moved(_ORIGIN, chance.uniform(-50, length_m + 50), north_m))
        for t, north_m in [(0.0, 0.0), *stops, (FAULTS_S, 0.0)]
    ]
    return Walk([(time_s, point.lat, point.lon) for time_s, point in points])
