"""Steps in JSON, such as `[{"duration_ms": 1000, "bandwidth_kbps": 5000, "latency_ms": 20}]`."""

import re
from collections.abc import Iterator
from json import JSONDecodeError, JSONDecoder

from fogtrail.link_traces.limits import MOST_ROWS
from fogtrail.tables.layout import Layout
from fogtrail.tables.source import SourceFile
from fogtrail.tables.table import HEAD_LINES, LONGEST_LINE, Table

_EXAMPLE = 'Write a list of steps such as {"duration_ms": 1000, "bandwidth_kbps": 5000}.'
_BETWEEN = re.compile(r"[\s,]*")
_MOST_KEYS = 100


def json_table(text: str, source: SourceFile) -> Table:
    """The steps as a table with a row for each, so that their keys are read as headings are."""
    if text.count("{") > MOST_ROWS + 1:
        source.fail(f"has more than the limit of {MOST_ROWS:,} steps", "Split it or thin it out.")
    keys: dict[str, None] = {}
    lines = []
    for step in _steps(text, source):
        keys |= dict.fromkeys(step)
        if len(keys) > _MOST_KEYS:
            source.fail(f"its steps have more than {_MOST_KEYS} different keys", _EXAMPLE)
        lines.append("\t".join(_cell(step.get(key)) for key in keys) + "\n")
    if not keys:
        source.fail("has no steps", _EXAMPLE)
    source.unit = "step"
    head = [line[:-1] for line in lines[:HEAD_LINES]]
    return Table("".join(lines), source, Layout("\t", list(keys), 0, lambda _: True), head)


def _steps(text: str, source: SourceFile) -> Iterator[dict[str, object]]:
    """One at a time, from a list, a list under some key, or a line for each."""
    listed = re.match(r'\s*\[|\s*\{[^\[]{0,2000}?"\s*:\s*\[(?=\s*[{\]])', text)
    at, decoder = listed.end() if listed else 0, JSONDecoder()
    while (gap := _BETWEEN.match(text, at)) and not text.startswith("]", at := gap.end()):
        if at == len(text) and not listed:
            return
        end = text.find("}", at, at + LONGEST_LINE) + 1
        try:
            try:
                step, length = decoder.raw_decode(text[at:end])
            except JSONDecodeError:
                step, length = decoder.raw_decode(text[at : at + LONGEST_LINE])
        except (ValueError, RecursionError):
            source.fail_at(text.count("\n", 0, at) + 1, "is cut short or is not valid JSON", _EXAMPLE)
        if not isinstance(step, dict):
            source.fail_at(text.count("\n", 0, at) + 1, f"{step!r:.40} is not a step", _EXAMPLE)
        at += length
        yield step


def _cell(value: object) -> str:
    if isinstance(value, float):
        # With an exponent, since 1.234 in a table may be thousands.
        return f"{value:.12e}"
    return "-" if value is None else " ".join(str(value)[:100].replace('"', "").split())
