"""Finds a table's times, and reads them a column at a time, since one value is often ambiguous alone."""

import re
from datetime import date, tzinfo
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from fogtrail.tables.headings import column_called, heading, seconds, words
from fogtrail.tables.instants import DAY_S, epoch_s, instant_s, printable_s, serial_day_s, stamp_s
from fogtrail.tables.numbers import NumberColumn, is_missing, number_in
from fogtrail.tables.source import SourceFile
from fogtrail.tables.table import Columns, Table
from fogtrail.tables.written_times import WrittenTime, take_apart, zone_of

_TIME_WORDS = re.compile(
    r"\w*(times?|timestamps?|dates?|zeit|zeitstempel)|stamp|temps|tiempo|tempo|datum|fecha|hora|heure|horodatage|data|ora|tijd|tid|czas|"
    r"t|ts|tst|utc|gmt|epoch|unix|when|at|elapsed|seconds?|secs?|millis|время|дата|时间|時間|時刻|日時|日期"
)
_NOT_TIME_WORDS = frozenset(
    (
        "zone",
        "offset",
        "accuracy",
        "error",
        "delta",
        "diff",
        "lap",
        "update",
        "per",
        "trip",
        "response",
        "rtt",
        "latency",
        "delay",
        "ping",
    )
)
_CALENDAR = (("year",), ("month",), ("day",), ("hour",), ("minute", "min"), ("second", "sec"))
_NUMBER = re.compile(r"[+-]?\d{1,20}([.,]\d*)?([eE][+-]?\d{1,3})?")
_ISO_WITH_ZONE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)")

_MILLISECONDS = ("ms", "millisecond", "milliseconds")

Times = list[float | None]


class TableTimes(NamedTuple):
    """The time of each row: since 1970 if `dated`. With no `columns`, the table has no times."""

    times_s: Times
    dated: bool
    columns: list[int]


def time_columns(table: Table) -> list[int]:
    """The columns that `read_times` needs."""
    parts = [table.column(*names) for names in (*_CALENDAR, _MILLISECONDS)]
    return [*_candidates(table), *(index for index in parts if index is not None)]


def read_times(table: Table, rows: Columns) -> TableTimes:
    source = table.source
    columns = {i: ["" if is_missing(cell) else cell for cell in rows.cells[i]] for i in _candidates(table)}
    shapes = {index: _shape(values) for index, values in columns.items() if any(values)}
    # A column that never changes, such as the session's start, says nothing of the pace.
    varying = {index for index in shapes if len(set(columns[index][:5000])) > 1}
    if any(shapes[index] not in ("date", "unclear") for index in varying):
        shapes = {i: shape for i, shape in shapes.items() if i in varying or shape in ("date", "six digits")}

    def first(*wanted: str) -> int | None:
        return next((index for index, shape in shapes.items() if shape in wanted), None)

    stamp, day, clock = first("stamp", "epoch", "serial"), first("date", "six digits"), first("clock")
    if day is not None and shapes[day] == "six digits" and not re.search("(?i)dat", rows.header[day]):
        day = first("date")
    if day is not None and clock is None:
        packed = (i for i in shapes if i != day and shapes[i] in ("six digits", "number"))
        clock = next((i for i in packed if heading(rows.header[i], seconds).scale is None), None)
    order = list(columns)
    if day is not None and clock is not None and (stamp is None or order.index(clock) < order.index(stamp)):
        texts = [
            f"{a} {_with_colons(b)}" if a and b else ""
            for a, b in zip(columns[day], columns[clock], strict=True)
        ]
        times, dated = _written_s(texts, rows, rows.header[clock], source)
        return _with_milliseconds(TableTimes(times, dated, [day, clock]), rows)
    calendar = [index for names in _CALENDAR if (index := table.column(*names)) is not None]
    if stamp is None and len(calendar) == len(_CALENDAR) and source.options.time_column is None:
        parts = zip(*(rows.cells[index] for index in calendar), strict=True)
        texts = ["{}-{}-{} {}:{}:{}".format(*each) for each in parts]
        return TableTimes(*_written_s(texts, rows, "", source), calendar)
    for index in (stamp, clock, first("number", "six digits"), first("unclear")):
        if index is not None:
            if shapes[index] in ("stamp", "clock", "unclear"):
                return TableTimes(*_written_s(columns[index], rows, rows.header[index], source), [index])
            return TableTimes(
                *_numbers_s(columns[index], shapes[index], rows, rows.header[index], table), [index]
            )
    return TableTimes([None] * len(rows.lines), True, [])


def _candidates(table: Table) -> list[int]:
    """The columns that may hold times, the likeliest first."""
    if (wanted := table.source.options.time_column) is not None:
        return [] if wanted == "none" else [table.chosen_column(name) for name in wanted.split("+")]
    names = [set(words(name)) for name in table.header]
    found = [i for i, own in enumerate(names) if any(map(_TIME_WORDS.fullmatch, own))]
    found = [i for i in found if not names[i] & _NOT_TIME_WORDS and "/s" not in table.header[i]]
    found.sort(key=lambda i: (not names[i] & {"utc", "gmt"}, "local" in names[i]))
    # Whatever it is called, a column of times is one.
    top = table.top_rows[0][: table.width] if table.top_rows else []
    found += [i for i, cell in enumerate(top) if ":" in cell and _shape([cell]) == "stamp"]
    return found or [i for i in range(len(top)) if "id" not in names[i] and _runs_as_a_clock(table.sample(i))]


def _runs_as_a_clock(cells: list[str]) -> bool:
    """Times of day, or times since 1970 that fall between 2004 and 2040, which rise."""
    if all(re.fullmatch(r"\d\d:\d\d:\d\d(\.\d+)?", cell) for cell in cells):
        return cells[0] != cells[-1]
    times = [epoch_s(number_in(cell) or 0) or 0 for cell in cells]
    return 1.1e9 < times[0] < times[-1] < 2.2e9 and times == sorted(times)


def _shape(values: list[str]) -> str:
    given = [value for value in values if value]
    # The middle, because a logger's first times are often from before it knew the time.
    sample = given[len(given) // 2]
    if number_in(sample) is not None and not re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{6})?", sample):
        numbers = [_number(value) for value in given[:200] if number_in(value) is not None]
        step = median([abs(b - a) for a, b in pairwise(numbers) if a != b] or [1])
        if epoch_s(_number(sample)):
            return "epoch"
        if 29_000 < _number(sample) < 80_000 and step < 0.009:
            return "serial"
        return "six digits" if re.fullmatch(r"\d{6}", sample) else "number"
    try:
        written = take_apart(sample)
    except ValueError:
        return "unclear"
    return "date" if written.clock_s is None else "stamp" if written.days else "clock"


def _number(text: str) -> float:
    return number_in(text) or 0.0


def _with_colons(clock: str) -> str:
    whole, point, fraction = clock.partition(".")
    if not whole.isdecimal():
        return clock
    whole = whole.zfill(6)
    return f"{whole[:2]}:{whole[2:4]}:{whole[4:]}{point}{fraction}"


def _with_milliseconds(times: TableTimes, rows: Columns) -> TableTimes:
    if (column := column_called(rows.header, *_MILLISECONDS)) is None:
        return times
    extra = [int(cell) / 1000 if re.fullmatch(r"\d{1,3}", cell) else 0 for cell in rows.cells[column]]
    added = [
        None if whole is None else whole + part for whole, part in zip(times.times_s, extra, strict=True)
    ]
    return TableTimes(added, times.dated, [*times.columns, column])


def _numbers_s(values: list[str], shape: str, rows: Columns, name: str, table: Table) -> tuple[Times, bool]:
    source, own = table.source, words(name)
    unit_s = heading(name, seconds).scale or next(filter(None, map(seconds, own)), None)
    if shape in ("number", "six digits") and unit_s is None and {"hhmmss", "utc"} & set(own):
        return _written_s([value and _with_colons(value) for value in values], rows, name, source)
    read = NumberColumn(source, values[:300], table.decimal_mark)
    times: Times = []
    for source.at, value in zip(rows.lines, values, strict=True):
        if value and number_in(value) is None:
            _refuse(value, source)
        if shape == "epoch" and re.fullmatch(r"\d[.,]\d{0,6}[eE].*", value):
            cause = f"a spreadsheet has rounded the time to {value}"
            source.fail(cause, "Use the logger's own file, or leave the times out with --time-column none.")
        times.append(read(value) if value else None)
    known = [time for time in times if time is not None]
    # A stopwatch in small units soon passes the size of a date in seconds.
    if shape == "epoch" and (unit_s is None or max(known) * unit_s >= 1e8):
        return [time and epoch_s(time) for time in times], True
    if shape == "serial" and unit_s is None:
        days = (time and serial_day_s(time) for time in times)
        return [s and instant_s(date(1970, 1, 1), s, _zone_in(name), None, source) for s in days], True
    if unit_s is None:
        source.note(
            f"`{name or 'time'}` has no date or unit, and is read as a stopwatch that counts in seconds"
        )
    return [time and printable_s(time * (unit_s or 1.0)) for time in times], False


def _refuse(value: str, source: SourceFile) -> None:
    fix = "Write it as 2024-05-31T14:30:00Z, or choose another column, or `none`, with --time-column."
    source.fail(f"{value!r:.50} is not a time", fix)


def _zone_in(name: str) -> tzinfo | None:
    found = re.search(r"(utc|gmt)( ?[+-]\d\d?(:?\d\d)?)?", name.lower())
    try:
        return zone_of(found[0]) if found else None
    except ValueError:
        return None


def _written_s(texts: list[str], rows: Columns, name: str, source: SourceFile) -> tuple[Times, bool]:
    if all(map(_ISO_WITH_ZONE.fullmatch, texts)):
        # The usual case, several times faster.
        return [stamp_s(text, source) for text in texts], True
    written: list[WrittenTime] = []
    for source.at, text in zip(rows.lines, texts, strict=True):
        try:
            written.append(take_apart(text) if text else WrittenTime(None, None))
        except ValueError:
            _refuse(text, source)
        if written[-1].zone_name and not source.options.zone and source.options.date_order != "shortest":
            cause = f"the zone {written[-1].zone_name.upper()} is an abbreviation, which zones can share"
            source.fail(cause, "Name the zone with --zone, such as Europe/Berlin or +02:00.")
    if not any(one.days for one in written):
        source.note("it has times of day but no date")
        hourless = any(re.fullmatch(r"\d+:\d+[.,]\d+", text) for text in texts[:10])
        return _unwrapped([one.clock_s for one in written], 3600 if hourless else DAY_S), False
    order, named_zone = _date_order(written, texts, rows, source), _zone_in(name)
    times: Times = []
    day, last_s = None, None
    for one in written:
        day = one.days[order if order in one.days else "ymd"] if one.days else day
        # A spreadsheet leaves out the time at exactly midnight.
        clock_s = one.clock_s or 0.0
        if day is None or (one.days is None and one.clock_s is None):
            times.append(None)
        else:
            last_s = instant_s(day, clock_s, one.zone or named_zone, last_s, source)
            times.append(last_s)
    return times, True


def _unwrapped(clocks_s: Times, period_s: int) -> Times:
    """Counts on past midnight, or past the hour."""
    times: Times = []
    last_s = None
    for clock_s in clocks_s:
        if clock_s is not None:
            last_s = clock_s if last_s is None else clock_s + period_s * round((last_s - clock_s) / period_s)
        times.append(None if clock_s is None else last_s)
    return times


def _date_order(written: list[WrittenTime], texts: list[str], rows: Columns, source: SourceFile) -> str:
    chosen = source.options.date_order
    if chosen in (None, "shortest") and rows.header[:4] == ["INDEX", "TAG", "DATE", "TIME"]:
        chosen = "ymd"  # Columbus loggers
    orders = ["dmy", "mdy", "ymd"] if chosen in (None, "shortest") else [str(chosen)]
    dated = [
        (i, one.days) for i, one in enumerate(written) if one.days and not re.match(r"\d{4}\D", texts[i])
    ]
    for index, days in dated:
        if not (fitting := [order for order in orders if order in days]):
            source.at = rows.lines[index]
            cause = f"the date of {texts[index]!r:.50} is not in the order {' or '.join(orders)}"
            source.fail(cause, "Write every date the same way, and check --date-order.")
        orders = fitting
    if chosen == "shortest" and dated:
        return min(orders, key=lambda o: max(d[o] for _, d in dated) - min(d[o] for _, d in dated))
    for index, days in dated:
        if len(readings := sorted({days[order].isoformat() for order in orders})) > 1:
            source.at = rows.lines[index]
            cause = f"the date of {texts[index]!r:.50} is ambiguous: it could be {' or '.join(readings)}"
            source.fail(cause, f"Say which with --date-order {' or '.join(orders)}.")
    return orders[0]
