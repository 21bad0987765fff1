"""Leaves out the fixes that are not the walk: by the error that they state, and by the speed that they imply."""

from itertools import pairwise
from statistics import median_low

from fogtrail.geo import VAGUE_FIX_M, distance_m
from fogtrail.tracks.track import Segment, TrackPoint

# How many times its surroundings an error or a speed must be, to stand out from them.
_STANDS_OUT = 5
# A jump away and back is at least this long and fast. One that begins or ends a segment has no way back to
# confirm it, so it must be longer and faster: a receiver that catches up after a bend jumps too.
_JUMP_M, _JUMP_MPS = 50.0, 15.0
_ONE_WAY_M, _ONE_WAY_MPS = 300.0, 50.0
# With no times there is only the spacing of the points to go by, and a drawn route has long legs.
_UNTIMED_JUMP_M, _UNTIMED_STANDS_OUT = 1000.0, 100
_LONGEST_RUN = 30
_NEIGHBOURS = 5


def without_vague_fixes(segments: list[Segment]) -> tuple[list[Segment], list[str]]:
    """A fix is vague beside the track's better ones. Where all are alike, all are kept."""
    stated_m = sorted(p.accuracy_m for segment in segments for p in segment if p.accuracy_m is not None)
    if not stated_m or stated_m[-1] <= VAGUE_FIX_M:
        return segments, []
    is_stated_throughout = 2 * len(stated_m) > sum(map(len, segments))
    usual_m = stated_m[len(stated_m) // 10] if is_stated_throughout else 0.0
    limit_m = max(VAGUE_FIX_M, _STANDS_OUT * usual_m)
    notes = []
    if usual_m > VAGUE_FIX_M:
        notes.append(f"its fixes state errors of {usual_m:,.0f} m and more, so the walk is only a rough one")
    if vague := sum(error_m > limit_m for error_m in stated_m):
        errors = f"a stated error of over {limit_m:,.0f} m (up to {stated_m[-1]:,.0f} m)"
        notes.append(f"left out {_fixes(vague)} with {errors}")
    kept = ([point for point in segment if (point.accuracy_m or 0) <= limit_m] for segment in segments)
    return [segment for segment in kept if segment], notes


def without_jumps(segments: list[Segment]) -> tuple[list[Segment], list[str]]:
    kept, strays = [], []
    for segment in segments:
        found = _Legs(segment).strays() if len(segment) > 2 else set()
        kept.append([point for index, point in enumerate(segment) if index not in found])
        strays += [segment[index] for index in sorted(found)]
    if not strays:
        return segments, []
    first = f"first at {strays[0].lat:.5f}, {strays[0].lon:.5f}"
    return kept, [f"left out {_fixes(len(strays))} that only an impossible speed could reach ({first})"]


def _fixes(count: int) -> str:
    return "1 stray fix" if count == 1 else f"{count:,} stray fixes"


def _speed_mps(a: TrackPoint, b: TrackPoint, length_m: float) -> float:
    """Times are often cut to the second. With none, a leg counts as one."""
    return length_m if a.time_s is None or b.time_s is None else length_m / max(1.0, abs(b.time_s - a.time_s))


class _Legs:
    """The straight lines between a segment's points. Leg `n` leads from point `n` to the next."""

    def __init__(self, points: Segment) -> None:
        self._points = points
        self._lengths_m = [distance_m(a, b) for a, b in pairwise(points)]
        self._speeds_mps = list(map(_speed_mps, points, points[1:], self._lengths_m))

    def strays(self) -> set[int]:
        jumps = [leg for leg, length_m in enumerate(self._lengths_m) if length_m > _JUMP_M]
        jumps = [leg for leg in jumps if self._speeds_mps[leg] > _JUMP_MPS]
        found: set[int] = set()
        unpaired, back = [], -1
        for at, away in enumerate(jumps):
            if away <= back:
                continue
            before = self._speeds_mps[max(0, away - _NEIGHBOURS) : away]
            # A fast vehicle's every leg is long, and would otherwise be tried against all that follow.
            if len(before) == _NEIGHBOURS and self._speeds_mps[away] <= _STANDS_OUT * min(before):
                unpaired.append(away)
                continue
            later = (leg for leg in jumps[at + 1 : at + 1 + _LONGEST_RUN] if leg - away <= _LONGEST_RUN)
            back = next((leg for leg in later if self._is_excursion(away, leg)), -1)
            if back < 0:
                unpaired.append(away)
            found.update(range(away + 1, back + 1))
        return found | self._stray_ends(unpaired)

    def _is_excursion(self, away: int, back: int) -> bool:
        """Whether the track jumps off by one leg, and comes back by the other to where it would have been."""
        start, end = self._points[away], self._points[back + 1]
        direct_m, shorter_m = distance_m(start, end), min(self._lengths_m[away], self._lengths_m[back])
        # If more points follow the jump than came before it, those before may be the strays.
        if direct_m > shorter_m / 2 or back - away > away + 1 or 2 * (back - away) >= len(self._points):
            return False
        around = self._speeds_mps[max(0, away - _NEIGHBOURS) : away]
        around += self._speeds_mps[back + 1 : back + 1 + _NEIGHBOURS]
        slower_mps = min(self._speeds_mps[away], self._speeds_mps[back])
        if not (self._is_timed(away) and self._is_timed(back)):
            is_long = shorter_m > _UNTIMED_JUMP_M and len(around) > 2
            return is_long and shorter_m > _UNTIMED_STANDS_OUT * median_low(around)
        usual_mps = max(_speed_mps(start, end, direct_m), median_low(around or [0.0]))
        return slower_mps > _STANDS_OUT * usual_mps

    def _stray_ends(self, jumps: list[int]) -> set[int]:
        """A receiver often starts with the place at which it was last switched off."""
        count, found = len(self._points), set[int]()
        most = min(_LONGEST_RUN, count // 3)
        for leg in jumps:
            if leg < most:
                ends, rest = range(leg + 1), self._speeds_mps[leg + 1 : leg + 1 + _LONGEST_RUN]
            elif count - leg - 1 <= most:
                ends, rest = range(leg + 1, count), self._speeds_mps[max(0, leg - _LONGEST_RUN) : leg]
            else:
                continue
            least_mps = max(_ONE_WAY_MPS, 2 * _STANDS_OUT * median_low(rest))
            least_m = max(_ONE_WAY_M, sum(self._lengths_m[ends.start : ends.stop - 1]))
            if self._is_timed(leg) and self._speeds_mps[leg] > least_mps and self._lengths_m[leg] > least_m:
                found.update(ends)
        return found

    def _is_timed(self, leg: int) -> bool:
        first_s, second_s = self._points[leg].time_s, self._points[leg + 1].time_s
        return first_s is not None and second_s is not None and second_s > first_s
