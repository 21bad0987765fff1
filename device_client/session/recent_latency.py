"""The latency that a device has seen lately, which it tells its controller for the policy's sake."""

import math

# A result this much older counts for about 1/e as much.
_MEMORY_S = 1.0
# With no result for this long, or for three times the gap between the last two, it is not known.
_STALE_S = 2.0


class RecentLatency:
    """A moving mean of results' latencies, weighted towards the last second."""

    def __init__(self) -> None:
        self._total_ms = self._weight = self._gap_s = 0.0
        self._at = -math.inf

    def add(self, now: float, latency_ms: float) -> None:
        self._gap_s = max(0.0, now - self._at) if self._weight else 0.0
        kept = _MEMORY_S / (_MEMORY_S + self._gap_s)
        self._total_ms = self._total_ms * kept + max(0.0, latency_ms)
        self._weight, self._at = self._weight * kept + 1, now

    def mean_ms(self, now: float) -> float | None:
        return None if now - self._at > max(_STALE_S, 3 * self._gap_s) else self._total_ms / self._weight
