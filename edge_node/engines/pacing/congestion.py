"""How much state may be under way to one node, found from the delay of its acknowledgements.

The rule is FAST TCP's: keep what the path itself holds, and a few chunks more. Tasks do not yield, so state gets
the capacity that they leave, and a task waits behind those few chunks at most.
"""

import math
from collections import deque

# A chunk takes about this long on its link. Below the smallest size, its envelope would cost too much.
CHUNK_S = 0.0025
_SMALLEST_CHUNK_BYTES, _LARGEST_CHUNK_BYTES = 4 << 10, 256 << 10
# Half of what a connection keeps unsent.
_LARGEST_WINDOW_BYTES = 4 << 20
# The least of this many round trips counts, so that one late wake-up is not taken for a queue.
_FILTER = 4
# With no queue in sight the window grows by this in each round trip: before the link was first full, and after.
_FIRST_GROWTH, _GROWTH = 2.0, 1.25
_PACING_GAIN = 1.1
# The idle round trip is measured again this often, and the peak rate fades over this long.
_BASE_S, _PEAK_S = 15.0, 5.0
# The measured rate is an average over about this long.
_RATE_S = 1.0


class FixedWindow:
    """No pacing at all: within one node, and in the simulator, whose chunks stand for whole parts of a state."""

    is_paced = False

    def __init__(self, chunk_bytes: int) -> None:
        self.chunk_bytes = chunk_bytes
        self.window_bytes = self.pacing_rate = self.peak_rate = math.inf
        # In bytes a second, while state filled the link. None until it has.
        self.rate: float | None = None
        self.round_trip_s = self.jitter_s = 0.0

    def has_room(self, in_flight_bytes: int) -> bool:
        return True

    def measure(
        self, now: float, round_trip_s: float, size_bytes: int, in_flight_bytes: int, queued_chunks: float
    ) -> None:
        """A chunk was acknowledged. `in_flight_bytes` were under way when it left, with itself."""


class DelayWindow(FixedWindow):
    """A window that keeps `queued_chunks` waiting on the path. It starts at `first_bytes`.

    The chunks' size follows the peak rate, not the present one. So a queue that others keep full slows state down
    in proportion, but never stops it.
    """

    is_paced = True

    def __init__(self, first_bytes: int) -> None:
        self._smallest = min(first_bytes, _SMALLEST_CHUNK_BYTES)
        self._largest = min(4 * first_bytes, _LARGEST_CHUNK_BYTES)
        super().__init__(self._smallest)
        self.window_bytes, self.peak_rate = max(first_bytes, 8 * self._smallest), 0.0
        self._recent: deque[float] = deque(maxlen=_FILTER)
        # The least round trip of this period and of the one before.
        self._bases, self._period_ends_at = [math.inf, math.inf], math.inf
        self._smoothed_s = 0.0
        self._is_draining = False
        # When the last acknowledgement came; and fading sums of bytes and of seconds, while the window was in use.
        self._heard_at, self._busy_bytes, self._busy_s = -math.inf, 0.0, 0.0

    def has_room(self, in_flight_bytes: int) -> bool:
        self._is_draining &= in_flight_bytes > 0
        return not self._is_draining and in_flight_bytes < self.window_bytes

    def measure(
        self, now: float, round_trip_s: float, size_bytes: int, in_flight_bytes: int, queued_chunks: float
    ) -> None:
        base_s, filtered_s = self._filter(now, max(round_trip_s, 1e-5))
        # One short round trip among long ones says nothing of the rate.
        rate = in_flight_bytes / max(self.round_trip_s, self._smoothed_s)
        queued = in_flight_bytes * max(0.0, 1 - (base_s + self.jitter_s) / filtered_s)
        allowed = queued_chunks * self.chunk_bytes
        wanted = in_flight_bytes - queued + allowed
        if queued > allowed:
            self.window_bytes -= max(0.0, self.window_bytes - wanted) * min(1.0, size_bytes / in_flight_bytes)
        elif queued > allowed / 3:
            self.window_bytes = max(self.window_bytes, wanted)
        else:
            self.window_bytes = max(self.window_bytes, wanted, self._growth * in_flight_bytes)
        if queued > allowed / 2 and in_flight_bytes > 2 * size_bytes:
            self.rate = self.rate or rate
            self.peak_rate *= math.exp(-size_bytes / rate / _PEAK_S)
        self._count(now, size_bytes, is_busy=2 * in_flight_bytes > self.window_bytes)
        self.peak_rate = max(self.peak_rate, rate)
        chunk_bytes = int(self.peak_rate * CHUNK_S)
        if self.rate is None:
            # Short transfers never show the rate of a fast link, but they do show that a chunk took no time.
            is_quick = size_bytes >= self.chunk_bytes and round_trip_s - base_s < CHUNK_S / 2
            chunk_bytes = max(chunk_bytes, (2 if is_quick else 1) * self.chunk_bytes)
        self.chunk_bytes = min(self._largest, max(self._smallest, chunk_bytes))
        self.window_bytes = min(_LARGEST_WINDOW_BYTES, max(2 * self._smallest, self.window_bytes))
        self.pacing_rate = (_PACING_GAIN if self.rate else _FIRST_GROWTH) * self.window_bytes / base_s

    @property
    def _growth(self) -> float:
        return _GROWTH if self.rate else _FIRST_GROWTH

    def _count(self, now: float, size_bytes: int, *, is_busy: bool) -> None:
        gap_s, self._heard_at = now - self._heard_at, now
        if self.rate and is_busy and gap_s < self.round_trip_s:
            kept = math.exp(-gap_s / _RATE_S)
            self._busy_bytes, self._busy_s = kept * self._busy_bytes + size_bytes, kept * self._busy_s + gap_s
            if self._busy_s > self.round_trip_s:
                self.rate = self._busy_bytes / self._busy_s

    def _filter(self, now: float, round_trip_s: float) -> tuple[float, float]:
        """The round trip of the idle path, and the present one."""
        if self._recent:
            # Only a fall shows noise: a queue that is being filled makes each round trip longer than the last.
            self.jitter_s += (4 * max(0.0, self.round_trip_s - round_trip_s) - self.jitter_s) / 32
        else:
            self._period_ends_at = now + _BASE_S
        self.round_trip_s = round_trip_s
        self._smoothed_s += (round_trip_s - self._smoothed_s) / 8
        self._recent.append(round_trip_s)
        if now >= self._period_ends_at:
            # Or our own queue would come to count as part of the path.
            self._is_draining = True
            self._bases, self._period_ends_at = [math.inf, self._bases[0]], now + _BASE_S
        self._bases[0] = min(self._bases[0], round_trip_s)
        return min(self._bases), min(self._recent)
