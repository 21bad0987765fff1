"""Gives every point of a recorded track a time at which to walk it."""

from bisect import bisect_left
from itertools import accumulate, pairwise

from device_client.positions.walks import Waypoint
from fogtrail.geo import distance_m
from fogtrail.tracks.track import FASTEST_MPS, Track, TrackPoint

LONG_GAP_S = 300.0
PAUSE_S = 10.0
# Across a gap, a walker covers up to this on foot, and jumps any further.
LONGEST_BRIDGE_M = 200.0
_RESTING_MPS = 0.3


def paced(track: Track, pace_mps: float, *, keep_gaps: bool = False) -> tuple[list[Waypoint], list[str]]:
    """Waypoints whose times start at 0 and never fall, and notes on what had to be changed."""
    if track.is_exact:
        points = track.points
        start_s = points[0].time_s or 0.0
        return [((time_s or 0.0) - start_s, lat, lon) for lat, lon, time_s, _ in points], []
    pacer = _Pacer(track, pace_mps, keep_gaps)
    return pacer.waypoints, pacer.notes()


def duration_text(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


class _Pacer:
    def __init__(self, track: Track, pace_mps: float, keep_gaps: bool) -> None:
        self.waypoints: list[Waypoint] = []
        self._pace_mps, self._keep_gaps = pace_mps, keep_gaps
        self._total = self._at_pace = self._retimed = self._jumps = 0
        self._gaps_s: list[float] = []
        steps_s = _steps_s(track.points)
        sizes_s = sorted(abs(step) for step in steps_s if step)
        # A logger that writes a point every ten minutes has no gap at each of them.
        self._unusual_s = min(10 * sizes_s[(len(sizes_s) - 1) // 2], 3600) if sizes_s else 0.0
        last = None
        for segment in track.segments:
            for index, point in enumerate(self._timed(segment)):
                self._step(last, point, new_segment=index == 0)
                last = point

    def notes(self) -> list[str]:
        pace = f"walked at {self._pace_mps:g} m/s (`pace_mps`)"
        notes = []
        if self._at_pace == self._total > 1:
            notes.append(f"it has no usable times, so it is {pace}")
        elif self._at_pace and self._total > 1:
            notes.append(f"{self._at_pace} of its {self._total} points have no usable time, and are {pace}")
        if self._retimed:
            notes.append(f"times that are missing or do not increase are interpolated: {self._retimed}")
        if self._gaps_s:
            gaps = f"{len(self._gaps_s)}, lasting {duration_text(sum(self._gaps_s))}"
            notes.append(f"long gaps ({gaps}) are shortened to a pause of {PAUSE_S:.0f} s each")
        if self._jumps:
            notes.append(
                f"the walker jumps where it resumes over {LONGEST_BRIDGE_M:.0f} m away: {self._jumps}"
            )
        return notes

    def _timed(self, segment: list[TrackPoint]) -> list[TrackPoint]:
        """The segment with only the times that can be trusted, and those between them filled in."""
        along_m = [0.0, *accumulate(distance_m(a, b) for a, b in pairwise(segment))]
        anchors = _increasing(segment)
        if len(segment) > 1 and anchors:
            (first, first_s), (last, last_s) = anchors[0], anchors[-1]
            if along_m[last] - along_m[first] >= FASTEST_MPS * (last_s - first_s):
                anchors = []
        times_s: dict[int, float] = dict(anchors)
        for (start, start_s), (end, end_s) in pairwise(anchors):
            length_m = along_m[end] - along_m[start]
            for index in range(start + 1, end):
                share = (along_m[index] - along_m[start]) / length_m if length_m else 0.0
                times_s[index] = start_s + share * (end_s - start_s)
        self._total += len(segment)
        self._retimed += len(times_s) - len(anchors)
        self._at_pace += len(segment) - len(times_s)
        return [TrackPoint(point.lat, point.lon, times_s.get(index)) for index, point in enumerate(segment)]

    def _step(self, last: TrackPoint | None, point: TrackPoint, new_segment: bool) -> None:
        if last is None:
            self.waypoints.append((0.0, point.lat, point.lon))
            return
        now_s, length_m = self.waypoints[-1][0], distance_m(last, point)
        taken_s = None if last.time_s is None or point.time_s is None else point.time_s - last.time_s
        if taken_s is not None and not self._keep_gaps and self._is_gap(taken_s, length_m, new_segment):
            self._gaps_s.append(taken_s)
            now_s += self._cross(last, length_m, PAUSE_S)
        elif new_segment and (taken_s is None or length_m > FASTEST_MPS * taken_s):
            now_s += self._cross(last, length_m, 0.0)
        else:
            now_s += length_m / self._pace_mps if taken_s is None else max(0.0, taken_s)
        self.waypoints.append((now_s, point.lat, point.lon))

    def _is_gap(self, taken_s: float, length_m: float, new_segment: bool) -> bool:
        resting = taken_s > self._unusual_s and length_m < _RESTING_MPS * taken_s
        return taken_s > LONG_GAP_S and (new_segment or resting or taken_s > 12 * 3600)

    def _cross(self, last: TrackPoint, length_m: float, pause_s: float) -> float:
        """Waits at `last`, and gives the time from there to the next point."""
        self.waypoints.append((self.waypoints[-1][0] + pause_s, last.lat, last.lon))
        if length_m <= LONGEST_BRIDGE_M:
            return pause_s + length_m / self._pace_mps
        self._jumps += 1
        return pause_s


def _steps_s(points: list[TrackPoint]) -> list[float]:
    return [b - a for a, b in pairwise(point.time_s for point in points if point.time_s is not None)]


def _increasing(segment: list[TrackPoint]) -> list[tuple[int, float]]:
    """The index and time of the longest run of rising times, so that one wild time costs only itself."""
    tails: list[tuple[int, float]] = []
    before: dict[int, tuple[int, float] | None] = {}
    for index, point in enumerate(segment):
        if point.time_s is None:
            continue
        length = bisect_left(tails, point.time_s, key=lambda tail: tail[1])
        if length == len(tails) or tails[length][1] > point.time_s:
            before[index] = tails[length - 1] if length else None
            tails[length : length + 1] = [(index, point.time_s)]
    run, link = [], tails[-1] if tails else None
    while link:
        run.append(link)
        link = before[link[0]]
    return run[::-1]
