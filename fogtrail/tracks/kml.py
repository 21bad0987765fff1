"""KML: its timed tracks (gx:Track), or else its timed placemarks, its lines or its points."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from fogtrail.tables.angles import plain_number
from fogtrail.tables.instants import stamp_s
from fogtrail.tracks.builder import TrackBuilder
from fogtrail.tracks.json_documents import accuracy_m, plain_keys
from fogtrail.tracks.xml_elements import Element, elements

_COORDINATES = re.compile(r"<(?:[\w.-]{1,20}:)?coordinates[^<>]{0,200}>(?:\s*<!\[CDATA\[)?([^<\]]*)", re.I)
_TUPLE = re.compile(r"[^\s,]+(?:\s*,\s*[^\s,]+){0,3}")
_SAVED_PLACES = re.compile(r"way ?points?|places|pois?|markers|bookmarks|favou?rites|photos|laps", re.I)


class _Entry(NamedTuple):
    line: int
    numbers: str
    when: str = ""
    accuracy_m: float | None = None


class _Part(NamedTuple):
    """A placemark's tracks or lines, or a folder's points."""

    name: str
    segments: list[list[_Entry]]


@dataclass
class _Document:
    tracks: list[_Part] = field(default_factory=list)
    # Here an entry holds a whole line's coordinates, which are taken apart only if they are used.
    lines: list[_Part] = field(default_factory=list)
    folders: list[_Part] = field(default_factory=list)


def read(text: str, track: TrackBuilder) -> None:
    track.expect_tags("coord", text)
    track.expect_each(one for found in _COORDINATES.finditer(text) for one in _TUPLE.finditer(found[1]))
    document = _Collector(track).collect(elements(text, track))
    for name, segments in _walked(document, track):
        for segment in segments:
            for track.at, numbers, when, error_m in segment:
                cells = numbers.split(",")
                if len(cells) not in (2, 3):
                    cause = f"{numbers!r:.60} is not a longitude, a latitude and an optional height"
                    track.fail(cause, "Write numbers with a decimal point.")
                lon, lat = (plain_number(cell.strip(), track) for cell in cells[:2])
                track.add(lat, lon, stamp_s(when, track), error_m)
            track.end_segment()
        track.end_part(name)


def _walked(document: _Document, track: TrackBuilder) -> list[_Part]:
    parts = document.tracks or _from_lines_and_points(document)
    used = {id(entry) for part in parts for segment in part.segments for entry in segment}
    for folder in document.folders:
        for entry in folder.segments[0]:
            if id(entry) not in used:
                track.at = entry.line
                track.skip("marking a place beside the track")
    return parts


def _from_lines_and_points(document: _Document) -> list[_Part]:
    lines = [_Part(name, [list(_vertices(line)) for (line,) in whole]) for name, whole in document.lines]
    folders = [f for f in document.folders if not _SAVED_PLACES.search(f.name)]
    folders = folders if folders or lines else document.folders
    timed = [_Part(name, [[entry for entry in points if entry.when]]) for name, (points,) in folders]
    if lines:
        # Loggers write their walk twice: as one line, and as a timed placemark for each of its points.
        vertices = [_place(entry) for part in lines for segment in part.segments for entry in segment]
        on_line = set(vertices)
        repeated = [_Part(name, [[e for e in points if _place(e) in on_line]]) for name, (points,) in timed]
        enough = max(2, len(vertices) / 2)
        # Where the line is a simplified or a planned one, most of the placemarks are not on it.
        for choice, least in ((repeated, max(enough, _count(timed) / 2)), (timed, max(3, enough))):
            if _count(choice) >= least:
                return choice
        return lines
    parts = timed if _count(timed) >= 2 else folders
    # A folder with a place or two, beside one with a whole walk, is not part of it.
    most = max((_count([part]) for part in parts), default=0)
    return [part for part in parts if _count([part]) > min(2, most / 3)]


def _count(parts: list[_Part]) -> int:
    return sum(len(segment) for part in parts for segment in part.segments)


def _vertices(line: _Entry) -> Iterator[_Entry]:
    return (_Entry(line.line, found[0]) for found in _TUPLE.finditer(line.numbers))


def _place(entry: _Entry) -> tuple[float, ...]:
    """To about a metre, since a line is often written with fewer digits."""
    try:
        return tuple(round(float(cell), 5) for cell in entry.numbers.split(",")[:2])
    except ValueError:
        return ()


class _Collector:
    """Gathers a document's geometries from its elements, which come as they close."""

    def __init__(self, track: TrackBuilder) -> None:
        self._track, self._document = track, _Document()
        # By the depth of the folder that is open.
        self._points: dict[int, list[_Entry]] = {}
        self._names: dict[int, str] = {}
        self._begin_placemark()

    def collect(self, closed: Iterable[Element]) -> _Document:
        for element in closed:
            self._take(element)
        # What a file that was cut short has left open.
        self._end_track()
        self._end_placemark(0)
        for depth in list(self._points):
            self._end_folder(depth)
        return self._document

    def _begin_placemark(self) -> None:
        self._name = self._stamp = ""
        self._accuracy_m: float | None = None
        self._tracks: list[list[_Entry]] = []
        self._lines: list[list[_Entry]] = []
        self._marked: list[_Entry] = []
        self._begin_track()

    def _begin_track(self) -> None:
        self._whens: list[str] = []
        self._coords: list[_Entry] = []
        self._values: list[str] = []
        self._errors_m: list[float | None] = []

    def _take(self, element: Element) -> None:
        name, parent, attributes, content, line, depth = element
        match name, parent:
            case "when", "track":
                self._whens.append(content)
            case "coord", "track":
                self._coords.append(_Entry(line, ",".join(content.split()) if " " in content else content))
            case "track", _:
                self._end_track()
            case "coordinates", "point":
                self._marked += _vertices(_Entry(line, content))
            case "coordinates", "linestring" if content:
                self._lines.append([_Entry(line, content)])
            case ("when", "timestamp") | ("begin", "timespan"):
                self._stamp = content
            case "value", _:
                self._values.append(content)
            case "data" | "simpledata" | "simplearraydata", _:
                key = attributes.get("name", "")
                errors_m = [accuracy_m(plain_keys({key: value})) for value in self._values or [content]]
                if any(errors_m):
                    self._errors_m, self._accuracy_m = errors_m, errors_m[0]
                self._values = []
            case "name", "placemark":
                self._name = content
            case "name", "folder":
                self._names[depth - 1] = content
            case "placemark", _:
                self._end_placemark(depth - 1)
            case "folder" | "document", _:
                self._end_folder(depth)

    def _end_track(self) -> None:
        whens, coords = self._whens, self._coords
        if whens and len(whens) != len(coords) and not self._track.options.salvage:
            cause = f"a track has {len(whens)} times for {len(coords)} positions"
            self._track.fail(cause, "Export it again.")
        errors_m = self._errors_m if len(self._errors_m) == len(coords) else [None] * len(coords)
        each = zip(coords, whens or [""] * len(coords), errors_m, strict=False)
        # An empty position stands for a moment with no fix.
        if entries := [
            _Entry(at.line, at.numbers, when, error_m) for at, when, error_m in each if at.numbers
        ]:
            self._tracks.append(entries)
        self._begin_track()

    def _end_placemark(self, folder_depth: int) -> None:
        for parts, segments in ((self._document.tracks, self._tracks), (self._document.lines, self._lines)):
            if segments:
                parts.append(_Part(self._name, segments))
        marked = (entry._replace(when=self._stamp, accuracy_m=self._accuracy_m) for entry in self._marked)
        self._points.setdefault(folder_depth, []).extend(marked)
        self._begin_placemark()

    def _end_folder(self, depth: int) -> None:
        name = self._names.pop(depth, "")
        # Converters put each track's placemarks in a folder "Points", inside one that has the track's name.
        if name.lower() == "points":
            name = self._names.get(depth - 1, name)
        if points := self._points.pop(depth, []):
            self._document.folders.append(_Part(name, [points]))
