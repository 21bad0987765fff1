"""A walk under the radio model: with which node it is associated, and at what rate."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from itertools import groupby

from device_client.positions.walks import Walk
from fogtrail.network.radio import RadioMap
from fogtrail.network.roaming import SCAN_S, Association, RoamingStation
from trials.planning.coverage import CoverageSpan

# A larger forecast takes longer steps, so that it comes within seconds.
_MOST_STEPS, _LEAST_STEPS_EACH = 100_000, 10


@dataclass(frozen=True)
class RadioWalk:
    """`links[i]` holds from `times_s[i]` on."""

    times_s: list[float]
    links: list[Association]
    stays: list[CoverageSpan]

    def link_at(self, time_s: float) -> Association:
        return self.links[bisect_right(self.times_s, time_s) - 1]


def radio_walk(radio_map: RadioMap, walk: Walk, start_s: float, end_s: float, walkers: int) -> RadioWalk:
    """`walkers` is how many such walks will be asked for."""
    station, lasts_s = RoamingStation(radio_map), end_s - start_s
    step_s = max(SCAN_S, lasts_s / max(_LEAST_STEPS_EACH, _MOST_STEPS // walkers))
    times_s = [start_s + step * step_s for step in range(max(1, math.ceil(lasts_s / step_s)))]
    links = [station.step(time_s, walk.read(time_s)) for time_s in times_s]
    starts = [
        (times_s[next(steps)], node) for node, steps in groupby(range(len(links)), lambda i: links[i].node)
    ]
    ends_s = [*(time_s for time_s, _ in starts[1:]), end_s]
    stays = [
        CoverageSpan(since_s, until_s, radio_map.nodes[node] if node else None)
        for (since_s, node), until_s in zip(starts, ends_s, strict=True)
    ]
    return RadioWalk(times_s, links, stays)
