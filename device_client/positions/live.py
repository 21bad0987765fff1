"""What live receivers share: the latest fix, its freshness, and a velocity where they give none."""

import math
import time
from collections import deque
from collections.abc import Callable

from device_client.positions.fix import Fix
from fogtrail.geo import VAGUE_FIX_M, Point, offset_m

# Over less time than this, a receiver's scatter would swamp a walker's movement.
_BASELINE_S = 3.0

# The monotonic clock stops while a laptop sleeps, and the wall clock can be set back. Age is by both.
ClockPair = Callable[[], tuple[float, float]]


def system_clocks() -> tuple[float, float]:
    return time.monotonic(), time.time()


def is_position(lat: object, lon: object) -> bool:
    if not (isinstance(lat, int | float) and isinstance(lon, int | float)):
        return False
    return abs(lat) <= 90 and abs(lon) <= 180 and (lat, lon) != (0, 0)


def velocity_mps(speed_mps: float, course_degrees: float) -> tuple[float, float]:
    course = math.radians(course_degrees)
    return speed_mps * math.sin(course), speed_mps * math.cos(course)


class LatestFix:
    """A receiver's latest usable fix. One thread may `accept` while another reads `fresh`."""

    def __init__(self, stale_s: float, clocks: ClockPair = system_clocks) -> None:
        self._stale_s, self._clocks = stale_s, clocks
        self._latest: tuple[Fix, float, float] | None = None
        self._trail: deque[tuple[float, Point]] = deque(maxlen=200)
        # Why the receiver's last report was not used.
        self.refusal: str | None = None

    def accept(
        self,
        point: Point,
        fix_time_s: float,
        velocity: tuple[float, float] | None,
        accuracy_m: float | None,
        age_s: float = 0.0,
    ) -> None:
        self.refusal = None
        if accuracy_m is not None and accuracy_m > VAGUE_FIX_M:
            self.refusal = (
                f"its fixes may be {accuracy_m:,.0f} m out, and over {VAGUE_FIX_M:.0f} m is too vague"
            )
            return
        derived = self._derive(point, fix_time_s)
        steady_s, wall_s = self._clocks()
        fix = Fix(point.lat, point.lon, *(velocity or derived), accuracy_m)
        self._latest = (fix, steady_s - age_s, wall_s - age_s)

    def forget(self) -> None:
        self._latest = None

    def fresh(self) -> Fix | None:
        latest = self._latest
        if latest is None:
            return None
        steady_s, wall_s = self._clocks()
        return latest[0] if max(steady_s - latest[1], wall_s - latest[2]) <= self._stale_s else None

    def _derive(self, point: Point, time_s: float) -> tuple[float, float]:
        trail = self._trail
        if trail and not 0 <= time_s - trail[-1][0] <= self._stale_s:
            trail.clear()
        trail.append((time_s, point))
        while len(trail) > 2 and time_s - trail[1][0] >= _BASELINE_S:
            trail.popleft()
        taken_s = time_s - trail[0][0]
        if taken_s < 0.5:
            return 0.0, 0.0
        east_m, north_m = offset_m(trail[0][1], point)
        return east_m / taken_s, north_m / taken_s
