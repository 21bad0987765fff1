"""Takes one date or time apart, as people and spreadsheets write it."""

import re
import unicodedata
from datetime import date, timedelta, timezone
from typing import NamedTuple

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(r"(?<![\d:+])(\d\d?):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))? ?(?:([ap])\.? ?m\b\.?)?")
STOPWATCH = re.compile(r"\[?(?:(\d{1,6}):)?(\d{1,6}):(\d\d(?:[.,]\d+)?)\]?")
_PACKED = re.compile(r"(\d{8}|\d{6}(?=[t_ ]))[t_ -]?(\d\d)(\d\d)(\d\d)(?!\d)")
_ZONE = re.compile(r"(?:z|utc|gmt)?(?: ?([+-])(\d\d?):?(\d\d)?)?(?: ?(?:utc|[(\[].*[)\]]))?")
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\bat\b")


class WrittenTime(NamedTuple):
    # The day that it means in each order ("dmy", "mdy", "ymd") that gives one. None if it has no date.
    days: dict[str, date] | None
    clock_s: float | None
    zone: timezone | None = None
    # A zone's abbreviation, such as `cst`, which several zones share.
    zone_name: str = ""


def take_apart(text: str) -> WrittenTime:
    """Raises ValueError for anything that is neither a date nor a time."""
    text = " ".join(unicodedata.normalize("NFKC", text[:100]).lower().lstrip("'").split())
    if packed := _PACKED.match(text):
        text = f"{packed[1]} {packed[2]}:{packed[3]}:{packed[4]}{text[packed.end() :]}"
    text = re.sub(r"(?<=[ t_])(\d\d?)[.-](\d\d)[.-](\d\d)(?=(\.\d+)?z?$)(?<=.{14})", r"\1:\2:\3", text)
    # EXIF separates the parts of a date with colons.
    text = re.sub(r"^(\d{4}):(\d\d):", r"\1-\2-", text)
    clock = _CLOCK.search(text)
    if clock is None:
        return WrittenTime(_days(text), None)
    before, after = text[: clock.start()].rstrip("t_ ,-"), text[clock.end() :].strip(" ,")
    if late := re.search(r"(?:^| )(\d{4}|\d+[./-]\w+[./-]\d+)$", after):
        before, after = f"{before} {late[1]}".strip(), after[: late.start()]
    days = _days(before) if before else None
    if re.fullmatch("[a-z]{2,5}", after) and after not in ("utc", "gmt"):
        return WrittenTime(days, _clock_s(clock), None, after)
    return WrittenTime(days, _clock_s(clock), zone_of(after))


def is_time(text: str) -> bool:
    if not re.search(r"\d[:./-]\w+[:./-]\d|\d:\d\d", text[:100]):
        return False
    try:
        return bool(STOPWATCH.fullmatch(text) or take_apart(text))
    except ValueError:
        return False


def zone_of(text: str) -> timezone | None:
    found = _ZONE.fullmatch(text)
    if not found:
        raise ValueError(text)
    offset = timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
    return timezone(-offset if found[1] == "-" else offset) if text else None


def _clock_s(clock: re.Match[str]) -> float:
    hours, minutes, seconds = (int(part or 0) for part in clock.groups()[:3])
    if clock[3] is None and clock[4]:
        # A spreadsheet shows a time with a fraction as mm:ss.0, and saves what it shows.
        hours, minutes, seconds = 0, hours, minutes
    if hours > (12 if clock[5] else 24) or minutes > 59 or seconds > 60:
        raise ValueError(clock[0])
    if clock[5]:
        hours = hours % 12 + (12 if clock[5] == "p" else 0)
    return hours * 3600 + minutes * 60 + seconds + float(f"0.{clock[4] or 0}")


def _days(text: str) -> dict[str, date]:
    parts = re.findall(r"\d+|[a-z]+", _WEEKDAY.sub("", text))
    if len(parts) == 1 and len(parts[0]) in (6, 8):
        digits = parts[0]
        cut = len(digits) - 4
        parts = [digits[:cut], digits[cut:-2], digits[-2:]]
    if len(parts) != 3:
        raise ValueError(text)
    orders = ["ymd"] if len(parts[0]) == 4 else ["dmy", "mdy"]
    named = [index for index, part in enumerate(parts) if not part.isdecimal()]
    if named:
        parts[named[0]] = str(_MONTHS.index(parts[named[0]][:3]) + 1)
        orders = [order for order in orders if order[named[0]] == "m"]
    elif len(parts[0]) == len(parts[2]) == 2:
        orders.append("ymd")
    days = {}
    for order in orders:
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        full_year = int(year) if len(year) == 4 else 1980 + (int(year) - 80) % 100
        if len(year) in (2, 4) and max(len(month), len(day)) <= 2:
            try:
                days[order] = date(full_year, int(month), int(day))
            except ValueError:
                continue
    if not days:
        raise ValueError(text)
    # Wherever dates are written with dots, the day comes first.
    return {"dmy": days["dmy"]} if re.search(r"\d\. ?\d+\. ?\d{4}", text) and "dmy" in days else days
