"""Numbers as people and spreadsheets spell them. `1,234` is settled by the numbers around it, or refused."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

from fogtrail.tables.headings import Units, is_unit
from fogtrail.tables.source import SourceFile

LARGEST = 1e30
_MISSING = frozenset(("", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "?"))
_DASHES = str.maketrans("\u2212\u2013\u2010\u2019", "---'")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '])(?:\d\d\2)*\d{3}(?:\2\d{3})*)(?!\2)(?:([.,])(\d*))?")
_FRACTION = re.compile(r"[+-]?\d*([.,])\d+(?:[eE][+-]?\d+)?")
_WITH_UNIT = re.compile(r"(.*[\d.]) ?([^\W\d_][^\d]*)")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def number_in(cell: str) -> float | None:
    """One cell's number, with a lone point or comma as its decimal mark."""
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        text = _tidy(cell)
        if found := _GROUPED.fullmatch(text):
            text = f"{found[1].replace(found[2], '')}.{found[4] or 0}"
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            return None
    return value if abs(value) < LARGEST and "_" not in cell else None


def unit_after(cell: str) -> str:
    """The `mV` of `0.25 mV`, or nothing."""
    found = re.fullmatch(r"[-+\u2212]?[\d.,]{1,30}\s?([^\W\d_]\S{0,9})", cell)
    return found[1] if found and is_unit(found[1]) and found[1].lower() != "hz" else ""


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of these numbers show, of those that can be read in one way only."""
    marks = []
    for cell in map(_tidy, cells):
        if _EITHER.fullmatch(cell):
            continue
        if found := _FRACTION.fullmatch(cell):
            marks.append(found[1])
        elif found := _GROUPED.fullmatch(cell):
            marks.append(found[3] or {".": ",", ",": "."}.get(found[2], ""))
    return max(".,", key=marks.count) if any(marks) else None


def _tidy(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell[:60]).translate(_DASHES).lstrip("'")
    # Accountants' negatives.
    return re.sub(r"^\(([\d., ']+)\)$|^([\d., ']+)-$", lambda found: f"-{found[1] or found[2]}", text)


class NumberColumn:
    """A reader of one column's cells, which gives NaN for a missing value.

    `sample` is some of its cells, and `table_mark` the decimal mark of the rest of the table. With `units`
    a cell may name its own, as `2 GB` does; others are multiplied by `scale`.
    """

    def __init__(
        self,
        source: SourceFile,
        sample: Sequence[str],
        table_mark: str | None,
        units: Units | None = None,
        scale: float = 1.0,
    ) -> None:
        self._source, self._units, self._scale = source, units, scale
        sample = [self._without_unit(cell)[0] for cell in sample]
        own_mark = decimal_mark(sample)
        self._mark = own_mark or table_mark
        grouped = any(_GROUPED.fullmatch(cell) and not _EITHER.fullmatch(cell) for cell in sample)
        self._has_only_fractions = own_mark is not None and not grouped
        # Beside 950, the zeros of 1.200 would not have been written for a fraction.
        padded = any(_EITHER.fullmatch(cell) and cell.endswith("0") for cell in sample)
        if self._mark is None and not (padded and any(re.fullmatch(r"[1-9]\d\d?\d?", c) for c in sample)):
            self._mark = "." if any("." in cell for cell in sample) else None

    def __call__(self, cell: str) -> float:
        if self._mark == "." or "." not in cell:
            try:
                value = float(cell)
                if abs(value) < LARGEST and "_" not in cell:
                    return value * self._scale
            except ValueError:
                pass
        if is_missing(cell):
            return math.nan
        text, scale = self._without_unit(cell)
        if (either := _EITHER.fullmatch(text)) and either[1] != self._mark:
            if self._has_only_fractions:
                cause = f"{cell!r} is in a column that has both decimal points and commas"
                self._source.fail(cause, "Save the numbers with no thousands separator.")
            if self._mark is None:
                cause = f"{cell!r} may be thousands or a fraction"
                self._source.fail(cause, "Save the numbers with no thousands separator, and a decimal point.")
            text = text.replace(either[1], "")
        if (number := number_in(text)) is None:
            self._source.fail(f"{cell[:40]!r} is not a usable number", "Fix or remove the line.")
        return number * scale

    def _without_unit(self, cell: str) -> tuple[str, float]:
        text = _tidy(cell)
        if self._units and (found := _WITH_UNIT.fullmatch(text)) and (scale := self._units(found[2])):
            return found[1], scale
        return text, self._scale
