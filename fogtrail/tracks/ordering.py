"""Puts a track in the order of its times, unless its positions show that the times are what is wrong."""

import math
from itertools import chain, pairwise

from fogtrail.geo import distance_m
from fogtrail.tracks.track import FASTEST_MPS, Segment

# Sorting shuffled rows shortens a walk. Sorting by a wild time, or by a clock that was reset, lengthens it.
_SCATTER = 1.05


def in_time_order(segments: list[Segment]) -> tuple[list[Segment], list[str]]:
    steps_s = _steps_s(list(chain.from_iterable(segments)))
    falling = sum(step < 0 for step in steps_s)
    if not falling:
        return segments, []
    notes = []
    if falling > 4 * sum(step > 0 for step in steps_s):
        segments = [segment[::-1] for segment in segments[::-1]]
        notes.append("its newest point comes first, so it is read from the end")
    ordered = _segments_in_order([_sorted(segment) for segment in segments])
    if ordered != segments:
        notes.append("its points are out of order, so they are sorted by time")
    return ordered, notes


def time_span_s(segments: list[Segment]) -> tuple[float, float] | None:
    """From the first time to the last, in the file's order, so that one wild time between is harmless."""
    times_s = [point.time_s for segment in segments for point in segment if point.time_s is not None]
    return (min(times_s[0], times_s[-1]), max(times_s[0], times_s[-1])) if times_s else None


def _segments_in_order(segments: list[Segment]) -> list[Segment]:
    spans = [span for segment in segments if (span := time_span_s([segment]))]
    if not 1 < len(spans) == len(segments):
        return segments
    if all(earlier[1] <= later[0] for earlier, later in pairwise(sorted(spans))):
        return [segments[index] for index in sorted(range(len(spans)), key=spans.__getitem__)]
    # Shuffled rows of a table that numbers its segments come as fragments, which overlap in time.
    whole = list(chain.from_iterable(segments))
    ordered = _sorted(whole)
    return segments if ordered is whole else [ordered]


def _sorted(segment: Segment) -> Segment:
    """A point with no time stays behind the one that it followed."""
    if all(step >= 0 for step in _steps_s(segment)):
        return segment
    keys, last_s = [], -math.inf
    for point in segment:
        last_s = last_s if point.time_s is None else point.time_s
        keys.append(last_s)
    ordered = [segment[index] for index in sorted(range(len(segment)), key=keys.__getitem__)]
    first_s, last_s = time_span_s([ordered]) or (0.0, 0.0)
    longest_m = min(_SCATTER * _length_m(segment), FASTEST_MPS * (last_s - first_s))
    return ordered if _length_m(ordered) <= longest_m else segment


def _steps_s(points: Segment) -> list[float]:
    return [b - a for a, b in pairwise(point.time_s for point in points if point.time_s is not None)]


def _length_m(points: Segment) -> float:
    return sum(distance_m(a, b) for a, b in pairwise(points))
