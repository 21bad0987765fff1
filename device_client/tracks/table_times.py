"""Finds a table's times, and reads them a column at a time, since one value is often ambiguous alone."""

import re
from datetime import date, datetime, time, timedelta, tzinfo
from itertools import pairwise
from statistics import median

from device_client.tracks.builder import TrackBuilder
from device_client.tracks.sheet import Sheet, is_missing, named_column, words
from device_client.tracks.times import DAY_S, epoch_s, moment_s, printable_s, serial_day_s, stamp_s
from device_client.tracks.written_times import Written, take_apart, zone_of

_TIME_WORDS = re.compile(
    r"\w*(time|timestamp|date|zeit|zeitstempel)|datum|fecha|hora|heure|horodatage|data|ora|tijd|tid|czas|"
    r"t|ts|tst|utc|gmt|epoch|unix|when|at|elapsed|seconds?|secs?|millis|время|дата|时间|時間|時刻|日時|日期"
)
_NOT_TIME_WORDS = frozenset(("zone", "offset", "accuracy", "error", "delta", "diff", "lap", "update"))
_CALENDAR = (("year",), ("month",), ("day",), ("hour",), ("minute", "min"), ("second", "sec"))
_NUMBER = re.compile(r"[+-]?\d{1,20}([.,]\d*)?([eE]\+?\d\d?)?")
_ISO_WITH_ZONE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)")

Times = list[float | None]


def lone_stamp_s(text: str, track: TrackBuilder) -> float | None:
    """A time that should have been ISO 8601. One that is unclear is dropped, with a note."""
    try:
        if _NUMBER.fullmatch(text) and (time_s := epoch_s(_number(text))):
            return time_s
        written = take_apart(text)
        [day] = set((written.days or {}).values())
        if written.clock_s is not None and not written.zone_name:
            return _instant_s(day, written.clock_s, written.zone, None, track)
    except ValueError:
        pass
    track.note("some times cannot be read, and are left empty")
    return None


def sheet_times_s(sheet: Sheet, track: TrackBuilder) -> Times:
    columns = _candidates(sheet, track)
    shapes = {index: _shape(values) for index, values in columns.items()}

    def first(*wanted: str) -> int | None:
        return next((index for index, shape in shapes.items() if shape in wanted), None)

    stamp, day, clock = first("stamp", "epoch", "serial"), first("date", "six digits"), first("clock")
    if day is not None and shapes[day] == "six digits" and not re.search("(?i)dat", sheet.header[day]):
        day = first("date")
    if day is not None and clock is None:
        clock = next((i for i in columns if i != day and shapes[i] in ("six digits", "number")), None)
    order = list(columns)
    if day is not None and clock is not None and (stamp is None or order.index(clock) < order.index(stamp)):
        texts = [
            f"{a} {_with_colons(b)}" if a and b else ""
            for a, b in zip(columns[day], columns[clock], strict=True)
        ]
        return _with_milliseconds(_written_s(texts, sheet, sheet.header[clock], track), sheet)
    if stamp is None and (texts := _from_calendar_columns(sheet)):
        return _written_s(texts, sheet, "", track)
    for index in (stamp, clock, first("number", "six digits"), first("unclear")):
        if index is not None:
            if shapes[index] in ("stamp", "clock", "unclear"):
                return _written_s(columns[index], sheet, sheet.header[index], track)
            return _numbers_s(columns[index], shapes[index], sheet, sheet.header[index], track)
    if sheet.rows:
        track.note("no column of times was found; `fogtrail track --time-column` names one")
    return [None] * len(sheet.rows)


def _candidates(sheet: Sheet, track: TrackBuilder) -> dict[int, list[str]]:
    """The columns that may hold times, the likeliest first."""
    wanted = track.options.time_column
    names = [set(words(name)) for name in sheet.header]
    if wanted is None:
        found = [i for i, own in enumerate(names) if any(map(_TIME_WORDS.fullmatch, own))]
        found = [i for i in found if not names[i] & _NOT_TIME_WORDS]
        found.sort(key=lambda i: (not names[i] & {"utc", "gmt"}, "local" in names[i]))
        # Whatever it is called, a column of whole dates with times is one.
        top = sheet.rows[0].cells if sheet.rows else []
        found += [i for i, cell in enumerate(top[: len(names)]) if ":" in cell and _shape([cell]) == "stamp"]
    else:
        found = []
        for name in [] if wanted == "none" else wanted.split("+"):
            if (index := named_column(sheet.header, name)) is None:
                track.at = 0
                track.fail(f"has no column `{name}`", f"Use one of: {', '.join(sheet.header)}.")
            found.append(index)
    columns = {i: ["" if is_missing(row.cells[i]) else row.cells[i] for row in sheet.rows] for i in found}
    return {index: values for index, values in columns.items() if any(values)}


def _shape(values: list[str]) -> str:
    given = [value for value in values if value]
    # The middle, because a logger's first times are often from before it knew the time.
    sample = given[len(given) // 2]
    if _NUMBER.fullmatch(sample) and not re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{6})?", sample):
        numbers = [_number(value) for value in given[:200] if _NUMBER.fullmatch(value)]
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
    return float(text.replace(",", "."))


def _with_colons(clock: str) -> str:
    whole, point, fraction = clock.partition(".")
    if not whole.isdecimal():
        return clock
    whole = whole.zfill(6)
    return f"{whole[:2]}:{whole[2:4]}:{whole[4:]}{point}{fraction}"


def _from_calendar_columns(sheet: Sheet) -> list[str]:
    columns = [index for names in _CALENDAR if (index := sheet.column(*names)) is not None]
    if len(columns) < len(_CALENDAR):
        return []
    return ["{}-{}-{} {}:{}:{}".format(*(row.cells[index] for index in columns)) for row in sheet.rows]


def _with_milliseconds(times: Times, sheet: Sheet) -> Times:
    if (column := sheet.column("ms", "millisecond", "milliseconds")) is None:
        return times
    cells = [row.cells[column] for row in sheet.rows]
    extra = [int(cell) / 1000 if re.fullmatch(r"\d{1,3}", cell) else 0 for cell in cells]
    return [None if whole is None else whole + part for whole, part in zip(times, extra, strict=True)]


def _numbers_s(values: list[str], shape: str, sheet: Sheet, name: str, track: TrackBuilder) -> Times:
    own = set(words(name))
    if shape in ("number", "six digits") and own & {"hhmmss", "utc"}:
        return _written_s([value and _with_colons(value) for value in values], sheet, name, track)
    units_s = {"ms": 1e-3, "millis": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
    unit_s = next((unit for word, unit in units_s.items() if word in own), 1.0)
    times: Times = []
    for row, value in zip(sheet.rows, values, strict=True):
        track.at = row.line
        if value and not _NUMBER.fullmatch(value):
            _refuse(value, track)
        if shape == "epoch" and re.fullmatch(r"\d[.,]\d{0,6}[eE].*", value):
            cause = f"a spreadsheet has rounded the time to {value}"
            track.fail(cause, "Use the logger's own file, or leave the times out with --time-column none.")
        if not value:
            times.append(None)
        elif shape == "epoch":
            times.append(epoch_s(_number(value)))
        elif shape == "serial":
            naive_s = serial_day_s(_number(value))
            zone = _zone_in(name)
            times.append(naive_s and _instant_s(date(1970, 1, 1), naive_s, zone, None, track))
        else:
            times.append(printable_s(_number(value) * unit_s))
    if shape not in ("epoch", "serial"):
        track.dated = False
        track.note(f"`{name}` has no date, and is read as a stopwatch that counts in {unit_s:g} s")
    return times


def _refuse(value: str, track: TrackBuilder) -> None:
    fix = "Write it as 2024-05-31T14:30:00Z, or choose another column, or `none`, with --time-column."
    track.fail(f"{value!r:.50} is not a time", fix)


def _zone_in(name: str) -> tzinfo | None:
    found = re.search(r"(utc|gmt)( ?[+-]\d\d?(:?\d\d)?)?", name.lower())
    try:
        return zone_of(found[0]) if found else None
    except ValueError:
        return None


def _written_s(texts: list[str], sheet: Sheet, name: str, track: TrackBuilder) -> Times:
    if all(map(_ISO_WITH_ZONE.fullmatch, texts)):
        # The usual case, several times faster.
        return [stamp_s(text, track) for text in texts]
    written: list[Written] = []
    for row, text in zip(sheet.rows, texts, strict=True):
        track.at = row.line
        try:
            written.append(take_apart(text) if text else Written(None, None))
        except ValueError:
            _refuse(text, track)
        if written[-1].zone_name and not track.options.zone and track.options.date_order != "shortest":
            cause = f"the zone {written[-1].zone_name.upper()} is an abbreviation, which zones can share"
            track.fail(cause, "Name the zone with --zone, such as Europe/Berlin or +02:00.")
    if not any(one.days for one in written):
        track.dated = False
        track.note("it has times of day but no date")
        hourless = any(re.fullmatch(r"\d+:\d+[.,]\d+", text) for text in texts[:10])
        return _unwrapped([one.clock_s for one in written], 3600 if hourless else DAY_S)
    order, named_zone = _date_order(written, texts, sheet, track), _zone_in(name)
    times: Times = []
    day, last_s = None, None
    for one in written:
        day = one.days[order if order in one.days else "ymd"] if one.days else day
        # A spreadsheet leaves out the time at exactly midnight.
        clock_s = one.clock_s or 0.0
        if day is None or (one.days is None and one.clock_s is None):
            times.append(None)
        else:
            last_s = _instant_s(day, clock_s, one.zone or named_zone, last_s, track)
            times.append(last_s)
    return times


def _unwrapped(clocks_s: Times, period_s: int) -> Times:
    """Counts on past midnight, or past the hour."""
    times: Times = []
    last_s = None
    for clock_s in clocks_s:
        if clock_s is not None:
            last_s = clock_s if last_s is None else clock_s + period_s * round((last_s - clock_s) / period_s)
        times.append(None if clock_s is None else last_s)
    return times


def _date_order(written: list[Written], texts: list[str], sheet: Sheet, track: TrackBuilder) -> str:
    chosen = track.options.date_order
    if chosen in (None, "shortest") and sheet.header[:4] == ["INDEX", "TAG", "DATE", "TIME"]:
        chosen = "ymd"  # Columbus loggers
    orders = ["dmy", "mdy", "ymd"] if chosen in (None, "shortest") else [str(chosen)]
    dated = [
        (i, one.days) for i, one in enumerate(written) if one.days and not re.match(r"\d{4}\D", texts[i])
    ]
    for index, days in dated:
        if not (fitting := [order for order in orders if order in days]):
            track.at = sheet.rows[index].line
            cause = f"the date of {texts[index]!r:.50} is not in the order {' or '.join(orders)}"
            track.fail(cause, "Write every date the same way, and check --date-order.")
        orders = fitting
    if chosen == "shortest" and dated:
        return min(orders, key=lambda o: max(d[o] for _, d in dated) - min(d[o] for _, d in dated))
    for index, days in dated:
        if len(readings := sorted({days[order].isoformat() for order in orders})) > 1:
            track.at = sheet.rows[index].line
            cause = f"the date of {texts[index]!r:.50} is ambiguous: it could be {' or '.join(readings)}"
            track.fail(cause, f"Say which with --date-order {' or '.join(orders)}.")
    return orders[0]


def _instant_s(
    day: date, clock_s: float, zone: tzinfo | None, last_s: float | None, track: TrackBuilder
) -> float | None:
    try:
        moment = datetime.combine(day, time(), zone) + timedelta(seconds=clock_s)
        time_s = moment_s(moment, track)
        # When clocks go back, an hour comes twice.
        if last_s is not None and time_s < last_s:
            time_s = moment_s(moment.replace(fold=1), track)
    except OverflowError:
        return None
    return printable_s(time_s)
