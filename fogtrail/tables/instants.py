"""Times in the formats that prescribe ISO 8601. `time_columns` reads those that people choose."""

from datetime import UTC, date, datetime, time, timedelta, tzinfo

from fogtrail.tables.numbers import number_in
from fogtrail.tables.source import SourceFile
from fogtrail.tables.written_times import take_apart

DAY_S = 86_400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# The years 2 to 9998, so that no zone takes a time out of what can be printed.
_EARLIEST_S, _LATEST_S = -62_104_060_800, 253_370_764_800


def stamp_s(text: str, source: SourceFile) -> float | None:
    if not text:
        return None
    leap = text[16:19] == ":60"
    try:
        moment = datetime.fromisoformat((f"{text[:17]}59{text[19:]}" if leap else text).upper())
    except ValueError:
        return _lone_stamp_s(text, source)
    return printable_s(moment_s(moment, source) + leap)


def _lone_stamp_s(text: str, source: SourceFile) -> float | None:
    """A time that should have been ISO 8601. One that is unclear is dropped, with a note."""
    try:
        if time_s := epoch_s(number_in(text) or 0):
            return time_s
        written = take_apart(text)
        [day] = set((written.days or {}).values())
        if written.clock_s is not None and not written.zone_name:
            return instant_s(day, written.clock_s, written.zone, None, source)
    except ValueError:
        pass
    source.note("some times cannot be read, and are left empty")
    return None


def instant_s(
    day: date, clock_s: float, zone: tzinfo | None, last_s: float | None, source: SourceFile
) -> float | None:
    try:
        moment = datetime.combine(day, time(), zone) + timedelta(seconds=clock_s)
        time_s = moment_s(moment, source)
        # When clocks go back, an hour comes twice.
        if last_s is not None and time_s < last_s:
            time_s = moment_s(moment.replace(fold=1), source)
    except OverflowError:
        return None
    return printable_s(time_s)


def moment_s(moment: datetime, source: SourceFile) -> float:
    if moment.tzinfo is None:
        if source.options.zone is None:
            source.note("times with no zone are taken as UTC; `fogtrail track --zone` names another")
        moment = moment.replace(tzinfo=source.options.zone or UTC)
    return (moment - _EPOCH).total_seconds()


def printable_s(time_s: float) -> float | None:
    return time_s if _EARLIEST_S <= time_s <= _LATEST_S else None


def iso_text(time_s: float) -> str:
    moment = _EPOCH + timedelta(milliseconds=round(time_s * 1000))
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds")[:-6] + "Z"


def serial_day_s(days: float) -> float | None:
    """A spreadsheet's date: days since 30 December 1899."""
    time_s = printable_s((days - 25_569) * DAY_S)
    if time_s is None:
        return None
    # Days are saved with too few digits to hit a whole second exactly.
    return round(time_s) if abs(time_s - round(time_s)) < 0.05 else round(time_s, 2)


def epoch_s(number: float) -> float | None:
    """Seconds, or milli-, micro- or nanoseconds, since 1970: whichever falls between 1973 and 2286."""
    return next((number / unit for unit in (1, 1e3, 1e6, 1e9) if 1e8 <= number / unit < 1e10), None)
