"""A link whose rate, and perhaps delay, changes in steps."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate

BYTES_PER_MEGABIT = 125_000


class RateSteps:
    """One direction's rate over time. Step `i` lasts from `edges_s[i]` to `edges_s[i + 1]`, and the whole repeats."""

    def __init__(self, edges_s: Sequence[float], mbps: Sequence[float]) -> None:
        if len(edges_s) != len(mbps) + 1:
            raise ValueError("every step needs one rate")
        self.edges_s, self.mbps = edges_s, mbps
        sizes = (rate * BYTES_PER_MEGABIT * (edges_s[i + 1] - edges_s[i]) for i, rate in enumerate(mbps))
        self._bytes = array("d", accumulate(sizes, initial=0.0))

    @property
    def mean_mbps(self) -> float:
        return self.mean_between(0.0, self.edges_s[-1])

    def mbps_at(self, time_s: float) -> float:
        return self.mbps[bisect_right(self.edges_s, time_s % self.edges_s[-1], hi=len(self.mbps)) - 1]

    def mean_between(self, start_s: float, end_s: float) -> float:
        return (self.bytes_by(end_s) - self.bytes_by(start_s)) / BYTES_PER_MEGABIT / (end_s - start_s)

    def bytes_by(self, time_s: float) -> float:
        """What the link can have carried since time 0."""
        laps, time_s = divmod(time_s, self.edges_s[-1])
        step = bisect_right(self.edges_s, time_s, hi=len(self.mbps)) - 1
        within = (time_s - self.edges_s[step]) * self.mbps[step] * BYTES_PER_MEGABIT
        return laps * self._bytes[-1] + self._bytes[step] + within

    def finish_s(self, start_s: float, size_bytes: float) -> float:
        """When bytes that begin at `start_s` have all left. Infinite if the link is never up."""
        if not self._bytes[-1]:
            return float("inf")
        laps, rest = divmod(self.bytes_by(start_s) + size_bytes, self._bytes[-1])
        if not rest:
            laps, rest = laps - 1, self._bytes[-1]
        step = bisect_left(self._bytes, rest) - 1
        within_s = (rest - self._bytes[step]) / (self.mbps[step] * BYTES_PER_MEGABIT)
        return max(start_s, laps * self.edges_s[-1] + self.edges_s[step] + within_s)


class LinkTrace:
    """A walker's link as it was measured: consecutive steps from time 0, which repeat after the last.

    Rates are throughput, and zero is an outage. Without `up_mbps`, each direction has `down_mbps` to itself.
    `delay_ms` is one way. Without any rates it gives the delay alone, and the link keeps the site's rates.
    """

    def __init__(
        self,
        durations_s: Sequence[float],
        down_mbps: Sequence[float] | None,
        up_mbps: Sequence[float] | None = None,
        delay_ms: Sequence[float] | None = None,
    ) -> None:
        self.edges_s = array("d", accumulate(durations_s, initial=0.0))
        if self.edges_s[-1] <= 0:
            raise ValueError("a trace must last some time")
        self.down = None if down_mbps is None else RateSteps(self.edges_s, down_mbps)
        self.up = self.down if up_mbps is None else RateSteps(self.edges_s, up_mbps)
        self.delay_ms = delay_ms

    @property
    def duration_s(self) -> float:
        return self.edges_s[-1]

    @property
    def has_uplink(self) -> bool:
        """Whether the uplink was measured apart."""
        return self.up is not self.down

    def delay_ms_at(self, time_s: float) -> float | None:
        if self.delay_ms is None:
            return None
        return self.delay_ms[bisect_right(self.edges_s, time_s % self.duration_s, hi=len(self.delay_ms)) - 1]
