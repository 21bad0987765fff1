"""A recording's column of times, as seconds from its first row."""

import math
from array import array
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime
from itertools import pairwise

from fogtrail.tables.headings import heading, seconds, words
from fogtrail.tables.instants import DAY_S
from fogtrail.tables.numbers import number_in
from fogtrail.tables.table import Table
from fogtrail.tables.written_times import STOPWATCH, take_apart

_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)


class TimeColumn:
    """A reader of one column of numbers, clock times or dates. It keeps no text, as a recording is long."""

    def __init__(self, table: Table, index: int) -> None:
        self._table, self._index = table, index
        sample = table.sample(index)
        self._is_numeric = 2 * sum(number_in(cell) is not None for cell in sample) > len(sample)
        self._number = table.numbers(index)
        self._last_s: float | None = None
        self._days: dict[str, date] = {}
        self._day_s = 0.0

    def __call__(self, cell: str) -> float:
        read: Callable[[str], float] = self._number if self._is_numeric else self._written_s
        try:
            value = read(cell)
        except (ValueError, OverflowError):
            value = math.nan
        if math.isnan(value):
            cause = f"{cell[:40]!r} is not a time, like 1.25, 0:01.250 or 2025-01-31T09:00:01.250"
            self._table.source.fail(cause, "Fix or remove the line.")
        return value

    def elapsed_s(self, times: Sequence[float], hz: float | None, longest_step_s: float) -> "array[float]":
        unit_s = self._unit_s(times, hz, longest_step_s) if self._is_numeric else 1.0
        return array("d", ((time - times[0]) * unit_s for time in times))

    def _unit_s(self, times: Sequence[float], hz: float | None, longest_step_s: float) -> float:
        """With no unit named, only one of s, ms, µs and ns gives a likely rate."""
        name = self._table.header[self._index]
        if unit_s := heading(name, seconds).scale or next(filter(None, map(seconds, words(name))), None):
            return unit_s
        steps = sorted(later - earlier for earlier, later in pairwise(times[:5000]))
        if set(steps) == {1} and times[0] < 1e9 and hz is None:
            cause = f"the column {name!r} counts in ones, which may be samples or milliseconds"
            self._table.source.fail_at(0, cause, "Name it `time_ms`, or name it `sample` and state the rate.")
        if hz and set(steps) == {1}:
            return 1 / hz
        # The two longest steps may be gaps. Many long ones, with next to nothing between, part bursts.
        usual = steps[: max(1, len(steps) - (2 if len(steps) > 20 else 1))] or [0.0]
        step, middle = math.fsum(usual) / len(usual), usual[len(usual) // 2]
        if usual[len(usual) // 10] > middle / 2 and step < 20 * middle:
            step = middle
        if hz and step > 0:
            return min(_UNITS_S, key=lambda unit: abs(math.log(step * unit * hz)))
        if 29_000 < times[0] < 80_000 and 0 < step * DAY_S <= longest_step_s:
            return DAY_S  # A spreadsheet's day numbers
        return next((unit for unit in _UNITS_S if step * unit <= longest_step_s * 1.001), 1e-9)

    def _written_s(self, cell: str) -> float:
        if found := STOPWATCH.fullmatch(cell):
            clock_s = int(found[1] or 0) * 3600 + int(found[2]) * 60 + float(found[3].replace(",", "."))
            return self._counted_on(clock_s, DAY_S if found[1] else 3600)
        try:
            moment = datetime.fromisoformat(cell)
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        except ValueError:
            written = take_apart(cell)
        if written.days is None:
            return self._counted_on(written.clock_s or 0.0, DAY_S)
        # Only intervals matter, so a date that reads both ways takes the shorter one.
        moves = [(day - self._days[order]).days for order, day in written.days.items() if order in self._days]
        self._days, self._day_s = written.days, self._day_s + DAY_S * min(moves, key=abs, default=0)
        offset_s = written.zone.utcoffset(None).total_seconds() if written.zone else 0
        return self._day_s + (written.clock_s or 0.0) - offset_s

    def _counted_on(self, clock_s: float, period_s: int) -> float:
        """Past midnight, or past the hour."""
        if self._last_s is not None and clock_s < self._last_s:
            clock_s += period_s * round((self._last_s - clock_s) / period_s)
        self._last_s = clock_s
        return clock_s
