"""What a column's heading says: its words, and its unit."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

# The size of a written unit in the standard one, or None if it is no unit of that quantity.
Units = Callable[[str], float | None]

_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
_WORD_BREAK = re.compile(r"[\s_,/.-]+|(?<=[a-z])(?=[A-Z])")
_BIT_RATE = re.compile(
    r"((?i:kilo|mega|giga|[kmg]i?))?((?i:bits?|bytes?|b))(?i:[ _-]?(?:/|p|per|_)[ _-]?s(?:ec(?:ond)?)?|s)"
)


class ColumnHeading(NamedTuple):
    """A heading taken apart. `Range (km)` has the words `range`, and a scale of 1,000 metres."""

    words: list[str]
    scale: float | None
    # As written. With no scale, it is something in brackets that is not a known unit.
    unit: str = ""

    @property
    def stem(self) -> str:
        return "".join(self.words)


def words(name: str) -> list[str]:
    """`GPS_LatitudeDegrees (°)` gives gps, latitude and degrees."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:100])
    bare = "".join(c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFC", bare).lower())


def plain(name: str) -> str:
    return "".join(words(name))


def column_called(header: Sequence[str], *names: str) -> int | None:
    """The column with the first of these names, whatever its case and punctuation."""
    given = [plain(name) for name in header]
    return next((given.index(name) for name in names if name in given), None)


def named_column(header: Sequence[str], wanted: str) -> int | None:
    """The column that an option names, by its heading or by its number from 1."""
    names = [name.casefold() for name in header]
    if wanted.strip().casefold() in names:
        return names.index(wanted.strip().casefold())
    return int(wanted) - 1 if wanted.isdecimal() and 1 <= int(wanted) <= len(header) else None


def column_name(header: Sequence[str], index: int) -> str:
    return f"`{header[index]:.60}`" if header[index] else f"column {index + 1}"


def columns_note(
    header: Sequence[str], used: Mapping[str, Iterable[int | None]], filled: Collection[int] = ()
) -> str:
    """Which columns served for what, and which were ignored. One with no name counts only if it is `filled`."""

    def listed(indexes: list[int]) -> str:
        names = [column_name(header, index) for index in indexes[:12]]
        names += [f"{len(indexes) - 12} more"] if len(indexes) > 12 else []
        return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))

    roles = {role: [index for index in indexes if index is not None] for role, indexes in used.items()}
    taken = {index for indexes in roles.values() for index in indexes}
    ignored = [index for index, name in enumerate(header) if index not in taken and (name or index in filled)]
    parts = [f"{role} from {listed(indexes)}" for role, indexes in roles.items() if indexes]
    return "; ".join(parts + ([f"ignored {listed(ignored)}"] if ignored else []))


def heading(name: str, units: Units) -> ColumnHeading:
    """Finds the unit in `Range (km)`, `range_km`, `rangeKm` or `Range in km`."""
    name = unicodedata.normalize("NFKC", name[:100]).strip()
    if found := _BRACKETS.search(name):
        unit = found[1].strip().removeprefix("in ")
        if (scale := units(unit)) is not None:
            return ColumnHeading(words(name[: found.start()]), scale, unit)
        rest = heading(name[: found.start()], units)
        return rest if rest.scale is not None else rest._replace(unit=unit)
    for start in (0, *(gap.end() for gap in _WORD_BREAK.finditer(name))):
        if (scale := units(name[start:])) is not None:
            return ColumnHeading([word for word in words(name[:start]) if word != "in"], scale, name[start:])
    return ColumnHeading(words(name), None)


def with_unit(name: str, unit: str) -> str:
    return name if not unit or name.endswith((f"({unit})", f"[{unit}]")) else f"{name} ({unit})".strip()


def _units(sizes: dict[str, float]) -> Units:
    by_name = {name: size for names, size in sizes.items() for name in names.split()}
    return lambda unit: by_name.get(unicodedata.normalize("NFKC", unit).lower().rstrip("."))


seconds = _units(
    {
        "s sec secs second seconds sek sekunden": 1.0,
        "ms msec msecs millis millisecond milliseconds": 1e-3,
        "us μs usec micros microsecond microseconds": 1e-6,
        "ns nsec nanos nanosecond nanoseconds": 1e-9,
        "min mins minute minutes minuten": 60.0,
        "h hr hrs hour hours": 3600.0,
    }
)
metres = _units(
    {
        "m meter meters metre metres": 1.0,
        "km kilometer kilometers kilometre kilometres": 1000.0,
        "cm": 0.01,
        "mm": 0.001,
        "ft feet foot": 0.3048,
        "yd yards": 0.9144,
        "mi mile miles": 1609.344,
    }
)
# Memory is sold in powers of two, whichever way the unit is written.
mebibytes = _units(
    {
        "mb mib megabytes": 1.0,
        "gb gib gigabytes": 1024.0,
        "tb tib": 2.0**20,
        "kb kib": 2.0**-10,
        "bytes": 2.0**-20,
    }
)


def megabits_per_s(unit: str) -> float | None:
    """`Mbps`, `kbit/s`, `MB/s` and the like. A capital B is bytes, unless all of the unit is in capitals."""
    found = _BIT_RATE.fullmatch(unit) or re.fullmatch(r"(?i)([kmg])(bit)", unit)
    if not found:
        return None
    prefix = (found[1] or "").lower()
    size = (1024.0 if prefix[1:] == "i" else 1000.0) ** " kmg".index(prefix[:1] or " ")
    in_bytes = found[2].lower().startswith("byte") or (found[2] == "B" and not unit.isupper())
    return size * (8 if in_bytes else 1) / 1e6


def is_unit(cell: str) -> bool:
    """Whether a cell could stand in a row of units beneath the headings."""
    unit = cell.strip("()[] ")
    other = r"(?i)[mnuµμ]?v|g|m/s.{0,2}|km/h|[hms:.]{5,}|sample interval|°|deg\w*|utc|dbm?|hz|%|-"
    known = (seconds, metres, mebibytes, megabits_per_s)
    return bool(re.fullmatch(other, unit)) or any(units(unit) for units in known)
