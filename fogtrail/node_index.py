"""Finds the nodes near a point without looking at them all."""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fogtrail.geo import EARTH_RADIUS_M, Located, distance_m
from fogtrail.site import Node

_LEAF = 8
# Covers rounding, so that no node at exactly the limit is passed over.
_SLACK_M = 1e-6

# Metres from the earth's centre. A straight line between two is never longer than the way over the ground.
_Vector = tuple[float, ...]


class _Box(NamedTuple):
    """The bounds of some nodes. It holds either the nodes themselves, or two smaller boxes."""

    low: _Vector
    high: _Vector
    longest_range_m: float
    first_id: str
    nodes: tuple[Node, ...]
    halves: tuple["_Box", ...]

    def away_m(self, at: _Vector) -> float:
        """No node in it is nearer."""
        (x, y, z), (low_x, low_y, low_z), (high_x, high_y, high_z) = at, self.low, self.high
        gaps = max(low_x - x, x - high_x, 0), max(low_y - y, y - high_y, 0), max(low_z - z, z - high_z, 0)
        return max(0.0, math.hypot(*gaps) - _SLACK_M)


class NodeIndex:
    """A k-d tree of one or more nodes. It suits any layout: dense or sparse, and with ranges of any mix."""

    def __init__(self, nodes: Iterable[Node]) -> None:
        self._root = _box([(_vector(node), node) for node in nodes])

    def reaching(self, point: Located, within_m: float) -> Iterator[Node]:
        """Every node whose range comes within `within_m` of the point, and a few beside them."""
        at, waiting = _vector(point), [self._root]
        while waiting:
            box = waiting.pop()
            if box.away_m(at) <= within_m + box.longest_range_m:
                yield from box.nodes
                waiting += box.halves

    def nearest(self, point: Located) -> str:
        """The id of the nearest node, to the metre; of several, the first in the alphabet."""
        at = _vector(point)
        best: tuple[float, str] = (math.inf, "")
        waiting = [((0, ""), self._root)]
        while waiting:
            bound, box = waiting.pop()
            if bound < best:
                best = min([best, *((round(distance_m(point, node)), node.id) for node in box.nodes)])
                halves = (((round(half.away_m(at)), half.first_id), half) for half in box.halves)
                waiting += sorted(halves, key=lambda entry: entry[0], reverse=True)
        return best[1]

    def by_distance(self, point: Located, within_m: float) -> Iterator[Node]:
        """The nodes within a distance, nearest first and then by id. Only those that are taken cost time."""
        at, order = _vector(point), itertools.count()
        waiting: list[tuple[float, str, int, _Box | Node]] = [(0.0, "", next(order), self._root)]
        while waiting and waiting[0][0] <= within_m:
            item = heapq.heappop(waiting)[-1]
            if isinstance(item, Node):
                yield item
                continue
            for node in item.nodes:
                heapq.heappush(waiting, (distance_m(node, point), node.id, next(order), node))
            for half in item.halves:
                heapq.heappush(waiting, (half.away_m(at), "", next(order), half))


def _vector(point: Located) -> _Vector:
    lat, lon = math.radians(point.lat), math.radians(point.lon)
    across_m = EARTH_RADIUS_M * math.cos(lat)
    return across_m * math.cos(lon), across_m * math.sin(lon), EARTH_RADIUS_M * math.sin(lat)


def _box(placed: list[tuple[_Vector, Node]]) -> _Box:
    axes = list(zip(*(at for at, _ in placed), strict=True))
    low, high = tuple(map(min, axes)), tuple(map(max, axes))
    if len(placed) <= _LEAF:
        nodes = tuple(node for _, node in placed)
        return _Box(low, high, max(n.radius_m for n in nodes), min(n.id for n in nodes), nodes, ())
    longest = max(range(3), key=lambda axis: high[axis] - low[axis])
    placed.sort(key=lambda entry: entry[0][longest])
    a, b = _box(placed[: len(placed) // 2]), _box(placed[len(placed) // 2 :])
    return _Box(low, high, max(a.longest_range_m, b.longest_range_m), min(a.first_id, b.first_id), (), (a, b))
