"""A table in a text file: its header, and its rows as they stream past."""

import re
from array import array
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import dropwhile, islice, takewhile

from fogtrail.tables.cut_cells import is_cut
from fogtrail.tables.headings import (
    Units,
    column_called,
    column_name,
    columns_note,
    heading,
    named_column,
    with_unit,
)
from fogtrail.tables.layout import (
    COMMENT,
    MOST_COLUMNS,
    MOST_LINES_ABOVE_HEADER,
    HeaderTest,
    Layout,
    join_wrapped_lines,
    layout_by_header,
    layout_by_numbers,
    quoted_cells,
    split,
)
from fogtrail.tables.numbers import NumberColumn, decimal_mark, is_missing, unit_after
from fogtrail.tables.source import SourceFile

LONGEST_LINE = 65_536
HEAD_LINES = MOST_LINES_ABOVE_HEADER + 100
_MOST_LINES_IN_A_ROW = 50
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|summe|gesamt|(sum|average|mean):?", re.I)


@dataclass
class Columns:
    """Some of a table's columns, by their index, and the line on which each row starts."""

    header: list[str]
    cells: dict[int, list[str]]
    lines: "array[int]" = field(default_factory=lambda: array("L"))

    def append(self, line: int, row: list[str]) -> None:
        self.lines.append(line)
        for index, column in self.cells.items():
            column.append(row[index])


def open_table(text: str, source: SourceFile, header: HeaderTest | None = None) -> "Table | None":
    """The table under the header that passes the test; with no test, the table of numbers. None if there is none."""
    head = [""] * HEAD_LINES
    for number, line in takewhile(lambda entry: entry[0] <= HEAD_LINES, _lines(text, source)):
        head[number - 1] = line[:20_000]
    emptied = join_wrapped_lines(head)
    layout = layout_by_header(head, header) if header else layout_by_numbers(head)
    source.at = 0
    while layout and layout.lines_above in emptied:
        layout = layout._replace(lines_above=layout.lines_above + 1)
    return Table(text, source, layout, head) if layout else None


def _lines(text: str, source: SourceFile) -> Iterator[tuple[int, str]]:
    """Those that are not empty, with their numbers."""
    number, end = 1, 0
    for found in re.finditer(r"[^\n]+", text):
        number, end = number + found.start() - end, found.end()
        if len(line := found[0]) > LONGEST_LINE:
            source.fail_at(number, f"is longer than {LONGEST_LINE} characters", "Put one row on each line.")
        yield number, line


class Table:
    """A table whose layout is known.

    `header` has empty names where the file has none. `preamble` is the text above the data. `top_rows` are
    the first hundred or more, from which to judge what the columns hold.
    """

    def __init__(self, text: str, source: SourceFile, layout: Layout, head: list[str]) -> None:
        self.source, self._text, self._layout = source, text, layout
        self.separator, self.header, self.width = layout.separator, layout.header, len(layout.header)
        self.header_line = layout.lines_above
        self._has_noted_a_quote = False
        self._units_in_cells: dict[int, str] = {}
        if self.width > MOST_COLUMNS:
            source.fail(f"has more than the limit of {MOST_COLUMNS:,} columns", "Put one row on each line.")
        self.preamble = "\n".join(head[: layout.lines_above])
        self._lines_above = {line.strip() for line in head[: layout.lines_above]}
        rows = [
            cells
            for line in head[layout.lines_above :]
            if line.strip() and layout.is_row(cells := split(line, self.separator))
        ]
        # Ids such as `#1` do not make comments.
        self._has_comments = 2 * sum(bool(COMMENT.match(cells[0])) for cells in rows) <= len(rows)
        self.top_rows = [self._padded(cells) for cells in rows if not self._is_aside(cells)]
        self.decimal_mark = self._decimal_mark()

    def column(self, *names: str) -> int | None:
        return column_called(self.header, *names)

    def chosen_column(self, wanted: str) -> int:
        """The column that an option names."""
        if (index := named_column(self.header, wanted)) is None:
            self.source.fail_at(0, f"has no column `{wanted}`", f"Use one of: {', '.join(self.header):.500}.")
        return index

    def name(self, index: int) -> str:
        return column_name(self.header, index)

    def sample(self, index: int) -> list[str]:
        return [row[index] for row in self.top_rows]

    def numbers(self, index: int, units: Units | None = None, default_scale: float = 1.0) -> NumberColumn:
        """A reader of that column's cells. With `units`, it converts from the unit in the heading or the cell."""
        scale = heading(self.header[index], units).scale if units else None
        return NumberColumn(self.source, self.sample(index), self.decimal_mark, units, scale or default_scale)

    def move_units_to_headings(self, but: Collection[int] = ()) -> None:
        """For each column in which every cell names the same unit, as in `0.25 mV`."""
        for index in set(range(self.width)) - set(but):
            units = {unit_after(cell) for cell in self.sample(index) if not is_missing(cell)}
            if len(units) == 1 and (unit := units.pop()):
                self._units_in_cells[index], self.header[index] = unit, with_unit(self.header[index], unit)
        self.top_rows = [self._without_units(cells) for cells in self.top_rows]
        self.decimal_mark = self._decimal_mark()

    def limit_rows(self, most: int, what: str) -> None:
        """Refuses a huge table without parsing it."""
        if self._text.count("\n") - self.header_line < most:
            return
        filled = re.finditer(r"\w[^\n]*", self._text)
        if next(islice(filled, most + len(self._lines_above - {""}), None), None):
            self.source.fail_at(
                0, f"there are more than the limit of {most:,} {what}", "Split it or thin it out."
            )

    def note_columns(self, used: dict[str, Iterable[int | None]]) -> None:
        """Says which columns served for what, and which were ignored."""
        filled = {index for index in range(self.width) if any(self.sample(index))}
        self.source.note(columns_note(self.header, used, filled))

    def columns(self, indexes: Collection[int], needed: Collection[int] = ()) -> Columns:
        columns = Columns(self.header, {index: [] for index in indexes})
        for cells in self.rows(needed):
            self.check_width(cells)
            columns.append(self.source.at, cells)
        return columns

    def check_width(self, cells: list[str]) -> None:
        if len(cells) > self.width and any(cells[self.width :]) and not COMMENT.match(cells[self.width]):
            fix = "Fix the line. With decimal commas, separate the columns with semicolons."
            self.source.fail(f"has more than {self.width} columns", fix)

    def rows(self, needed: Collection[int] = ()) -> Iterator[list[str]]:
        """Each row, with at least a cell for each heading, and with `source.at` set to its line.

        A logger that loses power ends in the middle of a line. That line is left out, unless only its last
        cell is cut and is not `needed`, in which case that cell is emptied.
        """
        source, recent = self.source, deque[list[str]](maxlen=20)
        unended = 0 if self._text.endswith("\n") else self._text.count("\n") + 1
        for source.at, cells in self._records():
            if not any(cells) or (not cells[0][:1].isdigit() and self._leaves_out(cells)):
                continue
            if source.at == unended and recent:
                last = len(cells) - 1
                short = len(cells) < min(self.width, len(recent[-1]))
                if short or is_cut(cells[last], [row[last] for row in recent if last < len(row)]):
                    if short or last in needed:
                        source.skip("cut short")
                        return
                    source.note(f"line {source.at} is cut short in {self.name(min(last, self.width - 1))}")
                    cells[last] = ""
            recent.append(cells)
            yield cells if len(cells) >= self.width else self._padded(cells)

    def _leaves_out(self, cells: list[str]) -> bool:
        if not self._is_aside(cells):
            return False
        if self._layout.is_row(cells) or _SUMMARY.fullmatch(cells[0]):
            self.source.skip("marked as a comment" if COMMENT.match(cells[0]) else "with totals or averages")
        return True

    def _is_aside(self, cells: list[str]) -> bool:
        return bool((self._has_comments and COMMENT.match(cells[0])) or _SUMMARY.fullmatch(cells[0]))

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        lines = dropwhile(lambda entry: entry[0] <= self.header_line, _lines(self._text, self.source))
        ahead = deque[tuple[int, str]]()
        while entry := ahead.popleft() if ahead else next(lines, None):
            number, line = entry
            if not line.strip() or line.startswith("```"):
                continue
            cells = split(line, self.separator)
            # Files that were joined repeat their titles and header.
            if line.strip(" \t\ufeff") in self._lines_above and not self._layout.is_row(cells):
                continue
            if '"' in line and not COMMENT.match(line) and quoted_cells(line, self.separator) is None:
                ahead.extend(islice(lines, _MOST_LINES_IN_A_ROW - len(ahead)))
                cells = self._continued(number, line, ahead) or cells
            yield number, self._without_units(cells) if self._units_in_cells else cells

    def _continued(self, number: int, line: str, ahead: deque[tuple[int, str]]) -> list[str] | None:
        """The row, if a quoted cell goes on over later lines. A stray mark must not swallow the rows below."""
        is_row, record = self._layout.is_row, line
        whole_alone = is_row(split(line, self.separator))
        for count, (_, later) in enumerate(ahead, 1):
            alone = split(later, self.separator)
            if len(alone) >= max(2, self.width - 1) and (whole_alone or '"' not in later) and is_row(alone):
                break
            record += "\n" + later
            if '"' in later and (cells := quoted_cells(record, self.separator)):
                for _ in range(count):
                    ahead.popleft()
                return [" ".join(cell.split()) for cell in cells]
        if line.count('"') % 2 and not self._has_noted_a_quote:
            self._has_noted_a_quote = True
            self.source.note(
                f"a quotation mark that is never closed is read as text (first at line {number})"
            )
        return None

    def _decimal_mark(self) -> str | None:
        return decimal_mark(cell for row in self.top_rows[:50] for cell in row[:50])

    def _without_units(self, cells: list[str]) -> list[str]:
        for index, unit in self._units_in_cells.items():
            if index < len(cells) and unit_after(cells[index]) == unit:
                cells[index] = cells[index].removesuffix(unit).rstrip()
        return cells

    def _padded(self, cells: list[str]) -> list[str]:
        return cells + [""] * (self.width - len(cells))
