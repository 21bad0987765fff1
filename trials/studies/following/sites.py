"""The study's sites, and the walks on them. A seed draws the shadowing, the noise and where the walks begin."""

import math
import random
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from device_client.positions.selection import track_walk
from device_client.positions.walks import Walk, Waypoint
from fogtrail.application import load_application
from fogtrail.geo import Point, moved, offset_m
from fogtrail.network.radio import RadioModel
from fogtrail.site import Node, Radio, Site, Timing, Walker
from trials.planning.layout import nodes_along, with_hierarchy
from trials.planning.node_import import import_nodes

NOISE_M = 10.0
LAYOUTS = ("along", "grid")
# As `fogtrail init --route` proposes; and a grid of about the same spacing, this many squares deep on each side.
_ALONG_RANGE_M, _GRID_M, _GRID_DEPTH = 80.0, 130.0, 1


class StudySite(NamedTuple):
    site: Site
    walks: dict[str, Walk]


def on_track(track: Path, layout: str, app: str, seed: int, seconds: float) -> StudySite:
    """One walker on a stretch of a recorded track, at its own pace, among nodes that are laid out for it."""
    draw, whole = random.Random(f"{seed}/{track.name}"), track_walk(track, Walker("w1").pace_mps)
    start_s = draw.uniform(0, max(0.0, whole.duration_s - seconds))
    start = whole.read(start_s)
    way = [(0.0, start.lat, start.lon)]
    way += [(t - start_s, lat, lon) for t, lat, lon in whole.waypoints(start_s + seconds) if t > start_s]
    way = _without_jumps(way)
    nodes = nodes_along(way, _ALONG_RANGE_M) if layout == "along" else _grid_around(way, draw)
    return StudySite(_site(with_hierarchy(nodes), app, seed, 1), {"w1": Walk(way)})


def on_nodes(file: Path, walkers: int, app: str, seed: int) -> StudySite:
    """A list of nodes, as `fogtrail init --nodes` reads it, with the paper's random walks."""
    return StudySite(_site(import_nodes(file)[0], app, seed, walkers), {})


def _site(nodes: list[Node], app: str, seed: int, walkers: int) -> Site:
    range_m = float(round(RadioModel(Radio()).range_m))
    return Site(
        name="following",
        seed=seed,
        radio=Radio(),
        timing=Timing(report_s=1.0),
        nodes=tuple(replace(node, range_m=range_m) if node.level == 1 else node for node in nodes),
        walkers=tuple(Walker(f"w{number}", app, gps_noise_m=NOISE_M) for number in range(1, walkers + 1)),
        applications={app: load_application(app)},
    )


def _without_jumps(way: list[Waypoint]) -> list[Waypoint]:
    """Where a recording resumes somewhere else, the rest is moved to where it broke off."""
    joined, north, east = way[:1], 0.0, 0.0
    for before, (time_s, lat, lon) in pairwise(way):
        if time_s == before[0]:
            north, east = north + before[1] - lat, east + before[2] - lon
        joined.append((time_s, lat + north, lon + east))
    return joined


def _grid_around(way: list[Waypoint], draw: random.Random) -> list[Node]:
    origin = moved(Point(*way[0][1:]), draw.uniform(0, _GRID_M), draw.uniform(0, _GRID_M))
    walk, around = Walk(way), range(-_GRID_DEPTH, _GRID_DEPTH + 1)
    passed = (offset_m(origin, walk.read(time_s)) for time_s in range(0, math.ceil(way[-1][0]) + 1, 2))
    squares = {
        (round(x / _GRID_M) + a, round(y / _GRID_M) + b) for x, y in passed for a in around for b in around
    }
    spots = (moved(origin, column * _GRID_M, row * _GRID_M) for column, row in sorted(squares))
    return [Node(f"n{number}", 1, spot.lat, spot.lon) for number, spot in enumerate(spots, 1)]
