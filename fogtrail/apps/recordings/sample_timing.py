"""When each row of a recording was sampled.

A time column may be the sensor's clock, or the moments at which rows reached a computer, in bursts and late.
Either way the sensor sampled steadily, so rows keep their order and none is dropped. Only a delay that is never
made up is a gap.
"""

import math
from array import array
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from fogtrail.apps.recordings.signal import LONGEST_GAP_S, MOST_HZ
from fogtrail.tables.source import SourceFile

STATE_THE_RATE = (
    "Add a column `time_s`, or a first line like `Sample rate: 250 Hz`, or the sensor's param `hz`."
)
_MOST_JITTER_S = 0.025
_SHORTEST_GAP_BETWEEN_BURSTS_S = 0.5
# A crystal is far better than this, but a short file measures its rate roughly.
_SAME_RATE = 0.02


class SampleTiming(NamedTuple):
    """A steady clock, and the tick at which each row was sampled."""

    hz: float
    ticks: Sequence[int]

    def held(self, values: Sequence[float]) -> Iterator[float]:
        """A value for every tick: through a gap, the one before it."""
        for value, (tick, following) in zip(values, pairwise(self.ticks), strict=False):
            for _ in range(following - tick):
                yield value
        yield values[-1]


def counted_ticks(counter: Sequence[float]) -> Sequence[int]:
    """By a sample counter, which may wrap, and which skips the packets that a radio lost."""
    rows = range(len(counter))
    if len(counter) < 3 or not all(value.is_integer() for value in counter):
        return rows
    # OpenBCI's first row is a filler, so the first step is not believed.
    steps = [int(later - earlier) for earlier, later in pairwise(counter[1:])]
    stride = 2 if steps[:1000].count(2) > steps[:1000].count(1) else 1
    period = int(max(counter) - min(counter)) + stride
    # It may start again, but not as a binary counter does.
    if period >= 2**31 or (period & (period - 1) and min(steps) < 0):
        return rows
    ticks = array("q", accumulate((max(1, step % period // stride) for step in [1, *steps]), initial=0))
    return ticks if ticks[-1] < 2 * len(counter) else rows


def sample_timing(
    times_s: Sequence[float],
    ticks: Sequence[int],
    stated_hz: float | None,
    lines: Sequence[int],
    source: SourceFile,
) -> SampleTiming:
    """`ticks` are the rows' numbers, or better ones from a counter."""
    steps_s = array("d", (later - earlier for earlier, later in pairwise(times_s)))
    close_s, bursts = _close_s(times_s, stated_hz), in_bursts(times_s, stated_hz)
    check_steps(times_s, 1.0 if bursts and stated_hz else 0.0, lines, source)
    if not bursts and (timing := _by_sensor_clock(times_s, steps_s, stated_hz, source)):
        return timing
    ends = [row for row, step_s in enumerate(steps_s) if step_s > close_s]
    waits_s = sorted(steps_s[row] for row in ends)
    longest_s = 3 * waits_s[len(waits_s) * 3 // 4] if waits_s else math.inf
    longest_s = max(longest_s, _SHORTEST_GAP_BETWEEN_BURSTS_S if bursts else 0)
    measured_hz = _measured_hz(times_s, ticks, ends, longest_s)
    hz = stated_hz or measured_hz
    if hz is None:
        source.fail_at(0, "its times are too coarse to give the rate", STATE_THE_RATE)
    if measured_hz and len(ends) > 10 and not 0.8 < measured_hz / hz < 1.25:
        source.note(f"its rate is given as {hz:g} Hz, but its times show {measured_hz:.4g} rows a second")
        hz = hz if bursts else measured_hz
    timing = SampleTiming(hz, _with_gaps(times_s, ticks, hz, longest_s))
    # Rows that were held up come in a rush afterwards. Without one, it was the rate that changed.
    never_rushed = len(ends) > 0.99 * len(steps_s) and not stated_hz
    if never_rushed and any(abs(t - tick / hz) > 0.25 for t, tick in zip(times_s, timing.ticks, strict=True)):
        hz = 1 / waits_s[len(waits_s) // 10]
        source.note(f"its rate varies, so it is resampled to {hz:.6g} Hz")
        return SampleTiming(hz, array("q", (round(time_s * hz) for time_s in times_s)))
    source.note(
        f"its times are {'in bursts' if bursts else 'uneven'}, so the rows are played in order at {hz:.6g} Hz"
    )
    return timing


def in_bursts(times_s: Sequence[float], stated_hz: float | None) -> bool:
    """Whether many rows have nearly the time of the one before, which a sensor's own clock would not give."""
    close_s = _close_s(times_s, stated_hz)
    return sum(abs(later - earlier) <= close_s for earlier, later in pairwise(times_s)) > 0.2 * len(times_s)


def _close_s(times_s: Sequence[float], stated_hz: float | None) -> float:
    steps_s = sorted(later - earlier for earlier, later in pairwise(times_s[:20_000]))
    if not steps_s:
        return 0.0
    median_s = steps_s[len(steps_s) // 2]
    if stated_hz and median_s < 0.1 / stated_hz:
        return 0.3 / stated_hz
    # Steady steps that are quick enough for no sensor are a burst's; other steady ones are the rate.
    steady = steps_s[len(steps_s) // 10] > 0.5 * median_s and sum(s > 3 * median_s for s in steps_s) < 4
    if steady and median_s >= 1 / MOST_HZ:
        return 0.3 * median_s
    return 0.3 * math.fsum(steps_s[:-2]) / max(1, len(steps_s) - 2)


def check_steps(
    times_s: Sequence[float], most_back_s: float, lines: Sequence[int], source: SourceFile
) -> None:
    for row, step_s in enumerate((later - earlier for earlier, later in pairwise(times_s)), 1):
        if not -most_back_s <= step_s <= LONGEST_GAP_S:
            cause = "the time goes back" if step_s < 0 else f"the time jumps by over {LONGEST_GAP_S} s"
            source.fail_at(lines[row], cause, "Sort the rows, or split the file here.")


def _by_sensor_clock(
    times_s: Sequence[float], steps_s: Sequence[float], stated_hz: float | None, source: SourceFile
) -> SampleTiming | None:
    """For times that are steady but for rounding, and for rows that are missing."""
    if not times_s[-1]:
        return SampleTiming(stated_hz, range(len(times_s))) if stated_hz else None
    median_s = sorted(steps_s)[len(steps_s) // 2]
    plain_s = [step_s for step_s in steps_s if abs(step_s - median_s) <= 0.25 * median_s]
    ticks: Sequence[int] = range(len(times_s))
    hz = len(steps_s) / times_s[-1]
    if (
        len(plain_s) >= 0.7 * len(steps_s)
        and min(steps_s) > 0.74 * median_s
        and not any(1.25 * median_s < step_s < 1.75 * median_s for step_s in steps_s)
    ):
        plain_hz = len(plain_s) / math.fsum(plain_s)
        ticks = array("q", accumulate((round(step_s * plain_hz) for step_s in steps_s), initial=0))
        hz = ticks[-1] / times_s[-1]
    elif any(abs(time_s - row / hz) > _MOST_JITTER_S for row, time_s in enumerate(times_s)):
        return None
    if stated_hz and abs(hz / stated_hz - 1) <= _SAME_RATE:
        return SampleTiming(stated_hz, ticks)
    if stated_hz:
        source.note(f"its times give {hz:.6g} Hz, which is used instead of the stated {stated_hz:g} Hz")
    # Times since 1970 have too few digits left to give a round rate exactly.
    return SampleTiming(round(hz) if abs(hz - round(hz)) < 1e-6 * hz else hz, ticks)


def _measured_hz(
    times_s: Sequence[float], ticks: Sequence[int], ends: list[int], longest_s: float
) -> float | None:
    """From the last row of each burst to the last of the next, since those waited least."""
    spans = [(ticks[b] - ticks[a], times_s[b] - times_s[a]) for a, b in pairwise(ends)]
    kept = [(rows, span_s) for rows, span_s in spans if span_s <= longest_s]
    total_s = math.fsum(span_s for _, span_s in kept)
    if len(kept) < 2 or total_s <= 0:
        return None
    hz = sum(rows for rows, _ in kept) / total_s
    # A long wait after which the rows caught up was no gap.
    kept = [(rows, span_s) for rows, span_s in spans if span_s - rows / hz <= longest_s]
    total_s = math.fsum(span_s for _, span_s in kept)
    if total_s <= 0:
        return None
    hz = sum(rows for rows, _ in kept) / total_s
    # A whole rate is likelier, if the count of rows cannot tell the two apart.
    return (round(hz) if abs(hz - round(hz)) * total_s <= 2 else round(hz, 3)) or None


def _with_gaps(times_s: Sequence[float], ticks: Sequence[int], hz: float, longest_s: float) -> Sequence[int]:
    lags_s = array("d", (time_s - tick / hz for time_s, tick in zip(times_s, ticks, strict=True)))
    # The least lag still to come. It rises only by a delay that is never made up.
    floors_s = array("d", accumulate(reversed(lags_s), min))[::-1]
    rises_s = (later - earlier for earlier, later in pairwise(floors_s))
    missing = accumulate((round(rise_s * hz) if rise_s > longest_s else 0 for rise_s in rises_s), initial=0)
    return array("q", (tick + extra for tick, extra in zip(ticks, missing, strict=True)))
