"""Finds where a table starts, what separates its cells, and what its columns are called."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fogtrail.tables.headings import is_unit, with_unit
from fogtrail.tables.numbers import number_in, unit_after
from fogtrail.tables.written_times import is_time

MOST_LINES_ABOVE_HEADER = 200
MOST_COLUMNS = 2_000
# A comma is tried late, as it may be a decimal mark.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_PADDING = " \t\xa0\u202f\u200b\ufeff\0"
# A spreadsheet's errors start like a comment, but stand in a row.
COMMENT = re.compile(r"\s*(%|//|#(?!N/A|[A-Z/0]+[!?]))")

# Whether some cells are a row of data.
RowTest = Callable[[list[str]], bool]
# Given a line's cells: None if they are not the header that is wanted, or else the test of its rows.
HeaderTest = Callable[[list[str]], RowTest | None]


class Layout(NamedTuple):
    separator: str
    # Empty names where the file has no header.
    header: list[str]
    # How many lines come before the data. The header is among them.
    lines_above: int
    is_row: RowTest


def split(line: str, separator: str) -> list[str]:
    """One line's cells. A quotation mark that is never closed is text."""
    cells = quoted_cells(line, separator) if '"' in line else None
    if cells is not None:
        return cells
    cells = line.split() if separator == " " else line.split(separator)
    if '"' in line and (closed := _with_closed_quotes(line, separator)):
        cells = closed
    return [_bare(cell) for cell in cells] if "'" in line else [cell.strip(_PADDING) for cell in cells]


def quoted_cells(record: str, separator: str) -> list[str] | None:
    """The cells of one whole record, or None if its quotation marks do not pair up as CSV's must."""
    if separator == " ":
        record = " ".join(record.split())
    try:
        [cells] = csv.reader([record], delimiter=separator, skipinitialspace=separator != " ", strict=True)
    except (csv.Error, ValueError):
        return None
    return [_bare(cell) for cell in cells]


def _with_closed_quotes(line: str, separator: str) -> list[str] | None:
    if separator == " ":
        return None
    mark = re.escape(separator)
    found = re.findall(rf'(?: *"([^"]*)" *|([^{mark}]*)){mark}', line + separator)
    return [quoted or bare.strip(' "') for quoted, bare in found]


def _bare(cell: str) -> str:
    cell = cell.strip(_PADDING)
    if cell[:1] == "'":
        # PhysioNet quotes with apostrophes, and a spreadsheet marks text with one.
        return cell[1:].removesuffix("'")
    return cell[2:-1] if cell[:2] == '="' else cell


def is_numeric_row(cells: list[str]) -> bool:
    numeric = [
        number_in(cell) is not None or is_time(cell) or bool(unit_after(cell)) for cell in cells[:100] if cell
    ]
    return bool(numeric) and (numeric[0] or 2 * sum(numeric) > len(numeric))


def layout_by_header(head: Sequence[str], test: HeaderTest) -> Layout | None:
    """The line that passes the test and has the most rows beneath it."""
    best, best_count = None, -1
    for separator in (",", *(each for each in _SEPARATORS if each != ",")):
        lines = [split(line, separator) for line in head]
        tried = set()
        for index in range(min(len(head), MOST_LINES_ABOVE_HEADER)):
            cells, above = lines[index], index + 1
            cells = cells[1:] if separator == " " and cells[:1] in (["#"], ["%"]) else cells
            if len(cells) > MOST_COLUMNS or tuple(cells) in tried or (is_row := test(cells)) is None:
                continue
            tried.add(tuple(cells))
            if is_row(cells):
                # Columns given by number, in a file with no header.
                cells, above = [""] * len(cells), index
            count = sum(1 + (len(row) == len(cells)) for row in lines[above:] if is_row(row))
            # Of two lines above the same rows, the earlier is a title.
            if count > best_count or (best and count == best_count > 0 and best.separator == separator):
                below = next((at for at in range(above, len(lines)) if any(lines[at])), None)
                if any(cells) and below and _is_units(lines[below], len(cells)):
                    cells, above = _with_units(cells, lines[below]), below + 1
                best, best_count = Layout(separator, cells, above, is_row), count
            if not any(cells):
                break
    return best


def join_wrapped_lines(head: list[str]) -> set[int]:
    """Moves each row with line breaks in its cells onto its first line. Gives the lines that this empties."""
    emptied: set[int] = set()
    for start in range(len(head)):
        if head[start].count('"') % 2 == 0 or COMMENT.match(head[start]):
            continue
        for end in range(start + 1, min(start + 12, len(head))):
            record = " ".join(head[start : end + 1])
            if '"' in head[end] and any(quoted_cells(record, separator) for separator in "\t;|,"):
                head[start : end + 1] = [record] + [""] * (end - start)
                emptied.update(range(start + 1, end + 1))
                break
            if any(len(cells := split(head[end], each)) > 1 and is_numeric_row(cells) for each in "\t;|,"):
                break
    return emptied


def layout_by_numbers(head: Sequence[str]) -> Layout | None:
    """For a table of numbers, whose header may say anything or be absent."""
    filled = [(index, line) for index, line in enumerate(head) if line.strip()]
    separator = _separator([line for _, line in filled])
    rows = [split(line, separator) for _, line in filled]
    numeric = [is_numeric_row(cells) and not COMMENT.match(cells[0]) for cells in rows]
    widths = Counter(len(cells) for cells, is_data in zip(rows, numeric, strict=True) if is_data)
    if not widths:
        return None
    width = widths.most_common(1)[0][0]
    whole = [at for at, cells in enumerate(rows) if len(cells) == width and numeric[at]]
    start = next((at for at in whole if not _is_setting(rows[at])), whole[0])
    # A row with a cell missing or damaged may come before the first whole one.
    while start > 1 and _is_damaged(rows[start - 1], width) and any(_names(rows[: start - 1], width)):
        start -= 1
    names = _names(rows[:start], width)
    # A separator at the end of every line makes no column.
    while len(names) > 1 and not names[-1] and not any(any(row[len(names) - 1 :]) for row in rows[start:]):
        names = names[:-1]
    return Layout(separator, names, filled[start][0], is_numeric_row)


def _is_setting(cells: list[str]) -> bool:
    """A line such as `Sample rate,250,250`."""
    return bool(re.search("rate|freq|fs|interval|period", cells[0], re.IGNORECASE))


def _is_damaged(cells: list[str], width: int) -> bool:
    if any(cells[width:]) or _is_setting(cells) or COMMENT.match(cells[0]):
        return False
    return is_numeric_row(cells) or (
        len(cells) == width and any(number_in(cell) is not None for cell in cells)
    )


def _separator(lines: list[str]) -> str:
    """The one that makes the most rows of numbers."""

    def rows_with(separator: str) -> int:
        rows = (split(line, separator) for line in lines)
        return sum(len(cells) > 1 and is_numeric_row(cells) for cells in rows)

    counts = {separator: rows_with(separator) for separator in _SEPARATORS}
    best = next(separator for separator, count in counts.items() if count >= 0.8 * max(counts.values()))
    alone = [len(cells := split(line, ";")) == 1 and is_numeric_row(cells) for line in lines]
    if best == "," and any(alone) and sum(alone) >= counts[","]:
        # Lines like `0,25` are one column if a header has one name, or if some of them have no comma.
        start = alone.index(True)
        above = lines[start - 1] if start else "#"
        whole = any(
            one and "," not in line for one, line in zip(alone[start:-1], lines[start:], strict=False)
        )
        headed = "," in above and not re.search(r"[:=#]", above) and not _is_setting([above])
        return ";" if (whole and not headed) or not re.search(r"[,:=#]", above) else ","
    return best if 2 * counts[best] > sum(alone) else ";"


def _names(above: list[list[str]], width: int) -> list[str]:
    """The last line above the data that has its width, joined to a line of units if there is one."""
    uncommented = [cells[1:] if cells[0] in ("#", "%") and len(cells) > width else cells for cells in above]
    fitting = [cells for cells in uncommented if any(cells) and not any(cells[width:])]
    rows = [
        (cells + [""] * width)[:width]
        for cells in fitting
        if len(cells) >= width - 1 and not is_numeric_row(cells)
    ]
    rows = [row for row in rows if width == 1 or sum(map(bool, row)) > 1 or not row[0]]
    rows = [row for row in rows if not (_is_setting(row) and re.search(r"[:= ]\d", " ".join(row)))]
    if not rows:
        return [""] * width
    if len(rows) > 1 and _is_units(rows[-1], width):
        return _with_units(*rows[-2:])
    return [name.lstrip("#% ") for name in rows[-1]]


def _is_units(cells: list[str], width: int) -> bool:
    no_values = any(cells) and not any(number_in(cell) is not None for cell in cells)
    return no_values and 2 * sum(not cell or is_unit(cell) for cell in cells) > width


def _with_units(names: list[str], units: list[str]) -> list[str]:
    bare = [unit.strip("()[]- ") for unit in units] + [""] * len(names)
    return [with_unit(name, unit) for name, unit in zip(names, bare, strict=False)]
