"""A recording in a table: which column is the time, which counts the samples, and which could be a signal."""

import re
from array import array
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from fogtrail.apps.recordings.sample_timing import STATE_THE_RATE, counted_ticks
from fogtrail.apps.recordings.signal import MOST_VALUE, SignalRequest
from fogtrail.apps.recordings.table_clock import TimeColumn
from fogtrail.apps.recordings.table_header import RecordingHeader
from fogtrail.tables.archives import MemberRank, read_source
from fogtrail.tables.instants import epoch_s
from fogtrail.tables.numbers import is_missing, number_in
from fogtrail.tables.source import SourceFile
from fogtrail.tables.table import HEAD_LINES, Table, open_table
from fogtrail.tables.written_times import is_time

LIMIT_MIB = 64
_TIME_NAME = re.compile(
    r"time|elapsed|zeit|temps|tiempo|epoch_?m?s|^(t|ts|[mnuµμ]?s|secs?|seconds|millis|micros|minutes|date)(?![a-z0-9])",
    re.I,
)
_COUNT_NAME = re.compile(
    r"^((samples?|row|packet|frame)[ _]?(#|no\.?|num(ber)?|index|count(er)?|id)?"
    r"|index|idx|n|#|n?seq\w*|counter|unnamed: 0)( \(.*)?$",
    re.I,
)


class RecordedRows(NamedTuple):
    values: list["array[float]"]
    # Seconds from the first row, if the table has times.
    times_s: Sequence[float] | None
    # Each row's number, going by the table's counter if it has one.
    ticks: Sequence[int]
    lines: Sequence[int]


class RecordingTable:
    """A table of samples. `others` are its columns of numbers that neither tell the time nor count the rows."""

    def __init__(self, path: Path, rank: MemberRank, wanted: SignalRequest) -> None:
        self.source = SourceFile(path)
        table = open_table(read_source(self.source, path, LIMIT_MIB, rank), self.source)
        if table is None or not table.top_rows:
            fix = "Give a WFDB header (.hea), an EDF file, or a CSV file with one sample on each line."
            self.source.fail(f"has no rows of numbers in its first {HEAD_LINES} lines", fix)
        self.table: Table = table
        table.move_units_to_headings()
        self.header = RecordingHeader(table)
        self.stated_hz = wanted.hz or self.header.hz(wanted.kind)
        self.time: int | None = None
        self.counter: int | None = None
        self.others: list[int] = []
        self._find_roles()

    def read(self, indexes: Sequence[int], longest_step_s: float) -> RecordedRows:
        """Those columns, with NaN where a cell is empty. No row comes later than `longest_step_s`, as a rule."""
        table, source = self.table, self.source
        if self.time is None and not self.stated_hz:
            source.fail_at(0, "does not say how many samples there are in a second", STATE_THE_RATE)
        clock = None if self.time is None else TimeColumn(table, self.time)
        values, counts, times, lines = [array("d") for _ in indexes], array("d"), array("d"), array("L")
        readers = [
            (at, table.numbers(at).__call__, own.append) for at, own in zip(indexes, values, strict=True)
        ]
        if self.counter is not None:
            readers.append((self.counter, lambda cell: number_in(cell) or 0.0, counts.append))
        if clock and self.time is not None:
            readers.append((self.time, clock.__call__, times.append))
        for cells in table.rows(needed=[at for at, _, _ in readers]):
            table.check_width(cells)
            lines.append(source.at)
            for at, read, append in readers:
                append(read(cells[at]))
        if not lines:
            source.fail_at(0, "has no whole row of samples", "Export it again.")
        for column in values:
            for row in (row for row, value in enumerate(column) if abs(value) >= MOST_VALUE):
                source.fail_at(
                    lines[row], f"{column[row]:g} is not a usable number", "Fix or remove the line."
                )
        source.at = 0
        times_s = clock.elapsed_s(times, self.stated_hz, longest_step_s) if clock else None
        return RecordedRows(values, times_s, counted_ticks(counts) if counts else range(len(lines)), lines)

    def _find_roles(self) -> None:
        table = self.table
        roles = [self._role(index) for index in range(table.width)]
        times, clocks, ramps, counters, self.others = (
            [index for index, role in enumerate(roles) if role == wanted]
            for wanted in ("time", "clock", "ramp", "counter", "other")
        )
        # A sensor's own clock is steady. The computer's, beside it, is not.
        times.sort(key=lambda index: _unsteadiness(table.sample(index)))
        self.time, self.counter = next(iter(times + clocks + ramps), None), next(iter(counters), None)

    def _role(self, index: int) -> str | None:
        name, cells = self.table.header[index], self.table.sample(index)
        values = [value for value in map(number_in, cells) if value is not None]
        # Stamps may stay the same through a long burst, but a stopwatch that never starts is no time.
        varies = len(set(cells)) > 1 or (
            len(cells) > 50 and not self.stated_hz and bool(cells[0].strip("0."))
        )
        if not values or 2 * len(values) < sum(not is_missing(cell) for cell in cells):
            return "clock" if varies and ":" in cells[-1] and is_time(cells[-1]) else None
        if _TIME_NAME.search(name):
            return "time" if varies else None
        steps = [later - earlier for earlier, later in pairwise(values)]
        if self.table.width == 1 or not steps:
            return "other"
        is_called_a_count = bool(_COUNT_NAME.match(name))
        # OpenBCI's Daisy counts in twos.
        strides = (1, 2) if is_called_a_count else (1,) if index == 0 else ()
        if any(steps.count(stride) > 0.85 * len(steps) for stride in strides):
            return "counter"
        if is_called_a_count and index == 0 and sorted(steps)[len(steps) // 4] >= 0:
            return None
        # Whatever its name, a first column that rises steadily is a time, as are seconds since 1970 anywhere.
        rises = min(steps) > 0 and (not name or (len(steps) > 10 and max(steps) < 2.1 * min(steps)))
        since_1970 = min(steps) >= 0 and 1.1e9 < (epoch_s(values[0]) or 0) < 2.2e9 and varies
        return "ramp" if (index == 0 and rises) or since_1970 else "other"


def _unsteadiness(cells: list[str]) -> int:
    """How many steps are far shorter than their mean."""
    steps = [(number_in(later) or 0) - (number_in(earlier) or 0) for earlier, later in pairwise(cells)]
    return sum(step <= 0.3 * sum(steps) / len(steps) for step in steps)
