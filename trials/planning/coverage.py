"""Where a walk is in range of level 1, and the handovers that this calls for."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from device_client.positions.walks import Waypoint
from fogtrail.geo import Point, disc_crossing, distance_m, moved, offset_m
from fogtrail.node_index import NodeIndex
from fogtrail.site import Node

# Stretches that meet but for rounding count as one.
_SLACK_S = 1e-6


class CoverageSpan(NamedTuple):
    """A stretch of time with one node, or with None in a gap in coverage."""

    start_s: float
    end_s: float
    node: Node | None


class WalkCoverage:
    def __init__(self, nodes: Iterable[Node]) -> None:
        ground = sorted((node for node in nodes if node.level == 1), key=lambda node: node.lat)
        self._index = NodeIndex(ground)
        # Settles ties between nodes that cover a stretch alike.
        self._ranks = {node.id: rank for rank, node in enumerate(ground)}

    def stays(self, waypoints: Sequence[Waypoint]) -> list[CoverageSpan]:
        """The walk from end to end. It joins the nearest node, and leaves one only at the edge of its range.

        It then takes the node that will cover it longest, which gives the fewest handovers possible.
        """
        waiting = sorted(self._spans(waypoints), key=lambda span: -span.start_s)
        (now_s, *start), end_s = waypoints[0], waypoints[-1][0]
        stays: list[CoverageSpan] = []
        while now_s < end_s - _SLACK_S:
            here = []
            while waiting and waiting[-1].start_s <= now_s + _SLACK_S:
                here.append(waiting.pop())
            here = [span for span in here if span.end_s > now_s + _SLACK_S]
            if not here:
                stays.append(CoverageSpan(now_s, waiting[-1].start_s if waiting else end_s, None))
            elif stays:
                stays.append(max(here, key=lambda span: span.end_s)._replace(start_s=now_s))
            else:
                stays.append(
                    min(here, key=lambda span: distance_m(Point(*start), span.node or Point(*start)))
                )
                waiting += here
            now_s = stays[-1].end_s
        return stays

    def _spans(self, waypoints: Sequence[Waypoint]) -> list[CoverageSpan]:
        spans: dict[str, list[CoverageSpan]] = {}
        for (start_s, *start), (end_s, *end) in pairwise(waypoints):
            for node, enter, leave in self._crossings(Point(*start), Point(*end)) if end_s > start_s else ():
                span = CoverageSpan(
                    start_s + enter * (end_s - start_s), start_s + leave * (end_s - start_s), node
                )
                earlier = spans.setdefault(node.id, [])
                if earlier and span.start_s <= earlier[-1].end_s + _SLACK_S:
                    span = span._replace(start_s=earlier.pop().start_s)
                earlier.append(span)
        return [span for own in spans.values() for span in own]

    def _crossings(self, start: Point, end: Point) -> Iterator[tuple[Node, float, float]]:
        """Each disc that a straight leg passes through, with the shares of the leg at which it does."""
        east_m, north_m = leg_m = offset_m(start, end)
        # A little over half the leg, since the legs are straight on a plane and the earth is not.
        near = self._index.reaching(moved(start, east_m / 2, north_m / 2), 0.55 * math.hypot(*leg_m) + 1)
        for node in sorted(near, key=lambda node: self._ranks[node.id]):
            crossing = disc_crossing(*offset_m(node, start), *leg_m, node.radius_m)
            if crossing and crossing[0] < 1 and crossing[1] > 0:
                yield node, max(0.0, crossing[0]), min(1.0, crossing[1])


def length_m(waypoints: Sequence[Waypoint]) -> float:
    """The distance on foot, which leaves out jumps."""
    return sum(distance_m(Point(*a[1:]), Point(*b[1:])) for a, b in pairwise(waypoints) if b[0] > a[0])
