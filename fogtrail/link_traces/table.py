"""A link trace in a table: two bare columns, G-NetTrack's log, or any with named columns."""

import math
import re
from array import array
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import fmean, median

from fogtrail.link_traces import columns
from fogtrail.link_traces.columns import Quantity, RateChoice
from fogtrail.link_traces.limits import MOST_DELAY_MS, MOST_MBPS, MOST_ROWS, check_duration
from fogtrail.network.trace import LinkTrace
from fogtrail.tables.headings import heading, megabits_per_s, named_column, seconds
from fogtrail.tables.layout import RowTest
from fogtrail.tables.numbers import is_missing, number_in
from fogtrail.tables.source import SourceFile
from fogtrail.tables.table import Columns, Table, open_table
from fogtrail.tables.time_columns import TableTimes, read_times, time_columns

FORMATS = "Give Mahimahi, JSON steps, a G-NetTrack log, or CSV with columns such as `time_s,mbps`."
# Rows further apart than this, in a column with no unit, are likelier to count milliseconds.
_LONGEST_BARE_STEP_S = 90


def rate_table(text: str, source: SourceFile, choice: RateChoice) -> Table:
    def test(header: list[str]) -> RowTest | None:
        found = (
            columns.rate_columns(header) if choice.column is None else [named_column(header, choice.column)]
        )
        if not found or (at := found[0]) is None or (choice.column or "").isdecimal():
            return None
        return lambda cells: at < len(cells) and _is_rate(cells[at]) and any(c[:1].isdigit() for c in cells)

    table = open_table(text, source, test)
    if table is None or not table.top_rows:
        table = open_table(text, source)
    if table is None or not table.top_rows:
        source.fail("has no rows of rates", FORMATS)
    if not any(table.header) and table.width > 1:
        if table.width > 2 and choice.column is None:
            fix = "Add a header such as `time_s,mbps`, or give `fogtrail link --rate-column` and `--time-column`."
            source.fail(f"has {table.width} columns and no header", fix)
        source.options = replace(source.options, time_column=source.options.time_column or "1")
    return table


def _is_rate(cell: str) -> bool:
    unit = re.sub(r"^[-\d., ]+", "", cell)
    return is_missing(cell) or number_in(cell) is not None or (unit != cell and bool(megabits_per_s(unit)))


def read_steps(table: Table, choice: RateChoice) -> LinkTrace:
    source = table.source
    table.limit_rows(MOST_ROWS, "rows")
    if any(table.header):
        table.move_units_to_headings()
    down, up = columns.rates(table, choice)
    delay, is_round_trip = columns.delay(table) or (None, False)
    duration = columns.duration(table)
    used = [each.column for each in (down, up, delay, duration) if each]
    rows = table.columns({*used, *time_columns(table)}, needed=[down.column])
    times = read_times(table, rows)
    if duration and source.options.time_column is None and not _has_pauses(times, duration, rows, table):
        starts: Sequence[int] = range(len(rows.lines))
        durations_s, times = _durations_s(duration, rows, table), TableTimes([], False, [duration.column])
    else:
        starts, durations_s = _steps(times, rows, table)
    source.at = 0
    check_duration(math.fsum(durations_s), source)

    def means(quantity: Quantity, what: str, most: float, scale: float = 1.0) -> "array[float]":
        return _means(_values(quantity, rows, table, what, most), starts, scale)

    trace = LinkTrace(
        durations_s,
        means(down, "rate", MOST_MBPS),
        means(up, "rate", MOST_MBPS) if up else None,
        means(delay, "delay", MOST_DELAY_MS / 1000, 500 if is_round_trip else 1000) if delay else None,
    )
    roles = {"rate": down, "uplink": up, "round trip" if is_round_trip else "one-way delay": delay}
    table.note_columns(
        {**{role: [each.column] for role, each in roles.items() if each}, "time": times.columns}
    )
    if (state := table.column("state")) is not None and "I" in table.sample(state):
        source.note("rows whose `State` is `I` were logged while the phone was idle, and play as outages")
    return trace


def _has_pauses(times: TableTimes, duration: Quantity, rows: Columns, table: Table) -> bool:
    """Whether the durations are only those of tests, which were started now and then."""
    if not times.columns or None in times.times_s:
        return False
    span_s = (times.times_s[-1] or 0) - (times.times_s[0] or 0)
    return span_s > 1.5 * math.fsum(_durations_s(duration, rows, table))


def _durations_s(duration: Quantity, rows: Columns, table: Table) -> "array[float]":
    source, durations_s = table.source, array("d")
    for source.at, cell in zip(rows.lines, rows.cells[duration.column], strict=True):
        durations_s.append(duration.read(cell))
        if not durations_s[-1] >= 0:
            what = "is missing" if is_missing(cell) else f"is negative, {duration.read(cell):g} s"
            source.fail(f"{table.name(duration.column)} {what}", "Give every step a duration of 0 or more.")
    if not any(durations_s):
        source.fail_at(0, "lasts no time", "Give the steps durations above 0.")
    return durations_s


def _steps(times: TableTimes, rows: Columns, table: Table) -> tuple[Sequence[int], "array[float]"]:
    """The first row of each step, and how long it lasts. Rows with one time are one step."""
    source = table.source
    if not rows.lines:
        source.fail_at(0, "has no rows of rates", FORMATS)
    if not times.columns:
        source.note("it has no column of times, so each row is taken as a second")
        return range(len(rows.lines)), array("d", [1.0]) * len(rows.lines)
    starts, durations_s, last_s = array("L"), array("d"), None
    for row, time_s in enumerate(times.times_s):
        if time_s is None:
            source.fail_at(rows.lines[row], "the row has no time", "Fix or remove it.")
        if last_s is not None and time_s < last_s:
            cause = f"the time goes back by {last_s - time_s:g} s"
            source.fail_at(rows.lines[row], cause, "Sort the rows, or split the file here.")
        if last_s is None or time_s - last_s >= 1e-6:
            starts.append(row)
            durations_s.extend(() if last_s is None else (round(time_s - last_s, 6),))
            last_s = time_s
    if not durations_s and len(rows.lines) > 2:
        source.fail_at(
            0,
            "its times never change",
            "Choose another column, or `none`, with `fogtrail link --time-column`.",
        )
    usual_s = median(durations_s or [1.0])
    name, first = table.header[times.columns[0]], rows.cells[times.columns[0]][0]
    is_bare = not times.dated and number_in(first) is not None and heading(name, seconds).scale is None
    if is_bare and usual_s > _LONGEST_BARE_STEP_S:
        cause = f"the unit of its times is unclear: as seconds, its rows are {usual_s:g} s apart"
        source.fail_at(0, cause, "Head the column `time_ms` or `time_s`.")
    if gaps := [step for step, step_s in enumerate(durations_s) if step_s > max(10 * usual_s, 5)]:
        where = f"{durations_s[gaps[0]]:g} s before {source.unit} {rows.lines[starts[gaps[0] + 1]]}"
        source.note(f"gaps in its times keep the rate before them ({len(gaps)}; the first is {where})")
    durations_s.append(usual_s)
    return starts, durations_s


def _values(quantity: Quantity, rows: Columns, table: Table, what: str, most: float) -> "array[float]":
    source, name, values = table.source, table.name(quantity.column), array("d")
    for source.at, cell in zip(rows.lines, rows.cells[quantity.column], strict=True):
        values.append(value := quantity.read(cell))
        if value < 0:
            fix = (
                "Write 0 for an outage, or leave the cell empty."
                if what == "rate"
                else "Leave the cell empty."
            )
            source.fail(f"the {what} in {name} is negative", fix)
        if value > most:
            limit = f"{most:,g} {'Mbit/s' if what == 'rate' else 's'}"
            source.fail(f"the {what} in {name} is over the limit of {limit}", "Check the column's unit.")
    missing = sum(map(math.isnan, values))
    if missing == len(values):
        source.fail_at(0, f"{name} has no values", FORMATS)
    if missing:
        source.note(f"{name} lacks {missing:,} of {len(values):,} values, where the one before is kept")
    return values


def _means(values: Sequence[float], starts: Sequence[int], scale: float) -> "array[float]":
    """Each step's mean. A step with no value keeps the one before, or at the start takes the first."""
    held, means = next(value for value in values if not math.isnan(value)), array("d")
    for start, end in pairwise([*starts, len(values)]):
        if known := [value for value in values[start:end] if not math.isnan(value)]:
            held = fmean(known)
        means.append(held * scale)
    return means
