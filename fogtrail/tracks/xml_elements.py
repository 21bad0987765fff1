"""Streams the elements of an XML track, without building a tree and without expanding any entity."""

from collections.abc import Iterator
from typing import NamedTuple
from xml.parsers import expat

from fogtrail.tracks.builder import TrackBuilder
from fogtrail.tracks.track import DEEPEST_NESTING

_CHUNK = 1 << 20


class Element(NamedTuple):
    """Names are in lower case and have no namespace, since exporters agree on neither."""

    name: str
    parent: str
    attributes: dict[str, str]
    text: str
    line: int
    depth: int


class _Collector:
    def __init__(self, track: TrackBuilder) -> None:
        self.closed: list[Element] = []
        self._track = track
        self._open: list[tuple[str, dict[str, str], list[str], int]] = [("", {}, [], 0)]
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = lambda text: self._open[-1][2].append(text)
        self.parser.EntityDeclHandler = self._refuse_entity
        self.parser.SkippedEntityHandler = self._refuse_entity
        self.parser.AttlistDeclHandler = self._refuse_entity

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        line = self.parser.CurrentLineNumber
        if len(self._open) > DEEPEST_NESTING:
            self._track.at = line
            self._track.fail(f"is nested deeper than the limit of {DEEPEST_NESTING}", "Export it again.")
        self._open.append((name.rpartition(":")[2].lower(), attributes, [], line))

    def _end(self, _name: str) -> None:
        name, attributes, text, line = self._open.pop()
        parent, depth = self._open[-1][0], len(self._open)
        self.closed.append(Element(name, parent, attributes, "".join(text).strip(), line, depth))

    def _refuse_entity(self, *_declaration: object) -> None:
        self._track.at = self.parser.CurrentLineNumber
        cause = "uses XML entities or declarations of its own, which are refused"
        self._track.fail(cause, "Remove the <!DOCTYPE ...> block.")


def elements(text: str, track: TrackBuilder) -> Iterator[Element]:
    """Each element as it closes, with `track.at` set to its line."""
    body = text.lstrip()
    blank_lines = text.count("\n", 0, len(text) - len(body))
    collector = _Collector(track)
    for start in range(0, len(body), _CHUNK):
        broken = None
        try:
            collector.parser.Parse(body[start : start + _CHUNK], start + _CHUNK >= len(body))
        except expat.ExpatError as error:
            broken = error
        for element in collector.closed:
            track.at = element.line + blank_lines
            yield element
        collector.closed.clear()
        if broken:
            track.at = broken.lineno + blank_lines
            track.damaged(f"is cut short or is not well-formed XML ({expat.ErrorString(broken.code)})")
            return
