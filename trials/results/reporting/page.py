"""A report's page: one HTML file that needs no network and runs no script. Every argument is plain text."""

import base64
import math
import re
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from fogtrail.errors import InputError
from fogtrail.files.stored import replace_file
from trials.results.reporting.intervals import Interval
from trials.results.reporting.style import COLUMN_IN, render

UNKNOWN = "–"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# A cell longer than this may wrap.
_PROSE = 32
_NUMERIC = re.compile(rf"{UNKNOWN}$|[-+−<]?\d[\d,.]*( ?\S{{1,3}})?( \(.*\))?$")

Cell = str | int | float | None
TableCells = tuple[list[str], list[list[str]]]


def number(value: Cell, unit: str = "") -> str:
    """Whole numbers in full, and others to three significant figures or the unit, whichever is finer."""
    if isinstance(value, str):
        return value
    if value is None or not math.isfinite(value):
        return UNKNOWN
    size = abs(float(f"{value:.3g}"))
    places = 0 if isinstance(value, int) or value == 0 else max(0, 2 - math.floor(math.log10(size)))
    text = f"{value:,.{places}f}" if places < 9 else f"{value:.2e}"
    return f"{text} {unit}".strip()


def interval_text(interval: Interval, signed: bool = False) -> str:
    """With `signed`, for a change, a star marks an interval that leaves out zero."""
    # What is left of subtracting two equal sums is not a figure.
    value, low, high = (round(end, 9) + 0.0 for end in interval)
    texts = ["+" * (signed and end > 0) + number(end) for end in (value, low, high)]
    if not low < high:
        return texts[0]
    return f"{texts[0]}{' *' * (signed and low * high > 0)} ({texts[1]} to {texts[2]})"


def without_unknown(rows: list[list[str]]) -> list[list[str]]:
    return [row for row in rows if any(cell != UNKNOWN for cell in row[1:])]


class Page:
    """A report's HTML page and its figures.

    Add to it from top to bottom, within `style.paper_style()`, and then `write` it.
    """

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title, self._subtitle = title, subtitle
        self._parts: list[str] = []
        self._sections: list[str] = []
        self._figures: dict[str, bytes] = {}

    def section(self, title: str) -> None:
        self._parts.append(f'<h2 id="s{len(self._sections)}">{escape(title)}</h2>')
        self._sections.append(title)

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def points(self, heading: str, sentences: Iterable[str]) -> None:
        items = "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences)
        self._parts.append(f"{f'<h3>{escape(heading)}</h3>' if heading else ''}<ul>{items}</ul>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{escape(text)}</p>')

    def code(self, text: str, *, folded: str | None = None) -> None:
        self._add(f"<pre>{escape(text)}</pre>", folded)

    def tiles(self, tiles: Iterable[tuple[str, str, str]]) -> None:
        """Headline figures: each a label, a value and a remark."""
        cells = "".join(
            f"<div><dt>{escape(label)}</dt><dd><b>{escape(value)}</b><small>{escape(remark)}</small></dd></div>"
            for label, value, remark in tiles
        )
        self._parts.append(f'<dl class="tiles">{cells}</dl>')

    def table(
        self, head: Sequence[str], rows: Iterable[Sequence[Cell]], *, folded: str | None = None
    ) -> None:
        """With `folded`, it is hidden behind a line of that text. With no rows, it is left out."""
        cells = [[number(cell) for cell in row] for row in rows]
        if not cells:
            return
        columns = list(zip(*cells, strict=True))
        styles = [_column_style(column) for column in columns]
        lines = ["".join(f"<th{style}>{escape(name)}</th>" for name, style in zip(head, styles, strict=True))]
        lines += [
            "".join(f"<td{s}>{escape(c)}</td>" for c, s in zip(row, styles, strict=True)) for row in cells
        ]
        body = "\n".join(f"<tr>{line}</tr>" for line in lines)
        self._add(f'<div class="scroll"><table>{body}</table></div>', folded)

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        """`name` is the stem of its files. Figures of one column's width that follow each other pair up."""
        svg, pdf = render(figure)
        self._figures |= {f"{name}.svg": svg, f"{name}.pdf": pdf}
        wide = ' class="wide"' if figure.get_figwidth() > COLUMN_IN else ""
        link = f'<a download="{escape(name)}.pdf" href="{_inline("application/pdf", pdf)}">PDF</a>'
        image = f'<img alt="{escape(caption)}" src="{_inline("image/svg+xml", svg)}">'
        html = f"<figure{wide}>{image}<figcaption>{escape(caption)} {link}</figcaption></figure>"
        opening = '<div class="figures">'
        if self._parts and self._parts[-1].startswith(opening):
            opening = self._parts.pop().removesuffix("</div>")
        self._parts.append(f"{opening}{html}</div>")

    def write(self, path: Path, figures: Path) -> Path:
        """Writes the page, and each figure as SVG and PDF into the folder `figures`."""
        links = "".join(f'<a href="#s{i}">{escape(title)}</a>' for i, title in enumerate(self._sections))
        html = [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f'<title>{escape(self._title)}</title><link rel="icon" href="data:,">',
            f"<style>{Path(__file__).with_suffix('.css').read_text()}</style></head><body>",
            f"<header><h1>{escape(self._title)}</h1><p>{escape(self._subtitle)}</p></header>",
            f"<nav>{links}</nav><main>",
            *self._parts,
            "</main></body></html>\n",
        ]
        try:
            (figures if self._figures else path.parent).mkdir(parents=True, exist_ok=True)
            for name, content in self._figures.items():
                (figures / name).write_bytes(content)
            replace_file(path, "\n".join(html).encode(errors="replace"))
        except OSError as error:
            fix = "Free some space, or give --out another place."
            raise InputError(path, f"cannot be written ({error.strerror})", fix) from None
        return path

    def _add(self, html: str, folded: str | None) -> None:
        self._parts.append(
            f"<details><summary>{escape(folded)}</summary>{html}</details>" if folded else html
        )


def _column_style(cells: Sequence[str]) -> str:
    if all(_NUMERIC.match(cell) for cell in cells if cell):
        return ' class="number"'
    return ' class="prose"' if any(len(cell) > _PROSE or "\n" in cell for cell in cells) else ""


def _inline(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
