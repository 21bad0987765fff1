"""A table of numbers in a text file, as loggers and spreadsheets save it."""

import csv
import math
import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

from fogtrail.apps.recordings.signal import MOST_VALUE
from fogtrail.errors import InputError
from fogtrail.files.text import read_text

LIMIT_MIB = 64
_LINES_TO_LOOK_AT = 300
_LONGEST_LINE = 65_536
_SEPARATORS = ("\t", ";", "|", ",", " ")
_PADDING = " \t'\"\xa0\u202f\u200b\ufeff"
_MISSING = {"", "-", "nan", "na", "n/a", "#n/a", "null", "none"}
# A spreadsheet's errors start like a comment, but stand in a row.
_COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")
_CLOCK = re.compile(r"\[?(?:(\d{1,6}):)?(\d{1,6}):(\d\d(?:[.,]\d+)?)\]?")
_UNIT = re.compile(
    r"[(\[]?([mnuµμ]?[vs]|sec(onds)?|g|m/s.{1,2}|[hms:.]{5,}|sample interval)[)\]]?", re.IGNORECASE
)


class Table:
    """`names` are empty where there is no header. `preamble` is the text above the data."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = read_text(path, LIMIT_MIB, fallback="cp1252")
        top = list(islice(self._lines(), _LINES_TO_LOOK_AT))
        self._separator = _separator([line for _, line in top])
        rows = [(number, _cells(line, self._separator)) for number, line in top]
        widths = Counter(len(cells) for _, cells in rows if _is_data(cells))
        if not widths:
            fix = "Give a WFDB header (.hea), an EDF file, or a CSV file with one sample on each line."
            raise InputError(path, f"has no rows of numbers in its first {_LINES_TO_LOOK_AT} lines", fix)
        self.width = widths.most_common(1)[0][0]
        start = next(at for at, (_, cells) in enumerate(rows) if len(cells) == self.width and _is_data(cells))
        # A row with a cell missing or damaged may come before the first whole one.
        while start > 1 and _is_damaged(rows[start - 1][1], self.width):
            if not any(_names([cells for _, cells in rows[: start - 1]], self.width)):
                break
            start -= 1
        self.names = _names([cells for _, cells in rows[:start]], self.width)
        self._first_line = rows[start][0]
        self.preamble = "\n".join(line for _, line in top[:start])
        self.top_rows = [cells for _, cells in rows[start:] if len(cells) == self.width and _is_data(cells)]
        self.line_numbers = array("L")

    def columns(self, indexes: Sequence[int], time: int | None) -> list["array[float]"]:
        """Those columns, with NaN where a cell is empty. Only `time` may hold dates and clock times."""
        columns = [array("d") for _ in indexes]
        marks: list[set[str]] = [set() for _ in indexes]
        for number, line in self._lines():
            if number < self._first_line or _COMMENT.match(line):
                continue
            cells = _cells(line, self._separator)
            if any(cells[self.width :]):
                fix = "Mend the line. With decimal commas, separate the columns with semicolons."
                raise InputError(f"{self.path}, line {number}", f"has more than {self.width} columns", fix)
            if any(cells):
                self.line_numbers.append(number)
                for index, column, seen in zip(indexes, columns, marks, strict=True):
                    column.append(
                        self._value(cells[index] if index < len(cells) else "", index == time, seen)
                    )
        return columns

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.line_numbers[row]}"

    def _value(self, cell: str, is_time: bool, marks: set[str]) -> float:
        value = number_in(cell)
        if value is None and is_time:
            value = clock_s(cell)
        elif value is not None and ("." in cell or "," in cell):
            marks.add("." if "." in cell else ",")
            if len(marks) > 1:
                cause = f"{cell!r} is in a column that has both decimal points and commas"
                raise InputError(self.place(-1), cause, "Save the numbers with no thousands separator.")
        if value is None and not is_time and cell.lower() in _MISSING:
            return math.nan
        if value is None or not (is_time or abs(value) < MOST_VALUE):
            what = "a time, like 1.25, 0:01.250 or 2025-01-31T09:00:01.250" if is_time else "a usable number"
            raise InputError(self.place(-1), f"{cell[:40]!r} is not {what}", "Mend or remove the line.")
        return value

    def _lines(self) -> Iterator[tuple[int, str]]:
        for number, found in enumerate(re.finditer(r"^.*", self._text, re.MULTILINE), 1):
            if len(line := found[0]) > _LONGEST_LINE:
                cause = f"is longer than {_LONGEST_LINE} characters"
                raise InputError(f"{self.path}, line {number}", cause, "Put one sample on each line.")
            if line.strip():
                yield number, line


def number_in(cell: str) -> float | None:
    try:
        value = float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None
    return value if abs(value) < 1e30 else None


def clock_s(cell: str) -> float | None:
    if found := _CLOCK.fullmatch(cell):
        return int(found[1] or 0) * 3600 + int(found[2]) * 60 + float(found[3].replace(",", "."))
    try:
        moment = datetime.fromisoformat(cell)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        return None


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip(_PADDING) for cell in cells]


def _is_data(cells: list[str]) -> bool:
    numeric = [number_in(cell) is not None or clock_s(cell) is not None for cell in cells if cell]
    return bool(numeric) and (numeric[0] or 2 * sum(numeric) > len(numeric))


def _is_damaged(cells: list[str], width: int) -> bool:
    if any(cells[width:]) or re.search("rate|freq|fs", cells[0], re.IGNORECASE):
        return False
    return _is_data(cells) or (len(cells) == width and any(number_in(cell) is not None for cell in cells))


def _separator(lines: list[str]) -> str:
    """The one that makes the most rows of numbers. A comma is tried late, as it may be a decimal mark."""

    def rows_with(separator: str) -> int:
        return sum(
            len(cells) > 1 and _is_data(cells) for cells in (_cells(line, separator) for line in lines)
        )

    counts = {separator: rows_with(separator) for separator in _SEPARATORS}
    best = next(separator for separator, count in counts.items() if count >= 0.8 * max(counts.values()))
    alone = [_is_data(_cells(line, ";")) for line in lines]
    if best == "," and any(alone) and sum(alone) >= counts[","]:
        # Lines like `0,25` are one column if a header has one name, or if some of them have no comma.
        start = alone.index(True)
        whole = any(
            is_data and "," not in line for is_data, line in zip(alone[start:], lines[start:], strict=True)
        )
        named = start > 0 and not re.search(r"[,:=#]", lines[start - 1])
        return ";" if whole or named else ","
    return best if 2 * counts[best] > sum(alone) else ";"


def _names(above: list[list[str]], width: int) -> list[str]:
    """The last line above the data that has its width, joined to a line of units if there is one."""
    fitting = [cells for cells in above if any(cells) and not any(cells[width:])]
    rows = [
        (cells + [""] * width)[:width] for cells in fitting if len(cells) >= width - 1 and not _is_data(cells)
    ]
    rows = [row for row in rows if width == 1 or sum(map(bool, row)) > 1 or not row[0]]
    if not rows:
        return [""] * width
    if len(rows) > 1 and 2 * sum(not cell or bool(_UNIT.fullmatch(cell)) for cell in rows[-1]) > width:
        return [f"{name} ({unit})" if unit else name for name, unit in zip(*rows[-2:], strict=True)]
    return [name.lstrip("#% ") for name in rows[-1]]
