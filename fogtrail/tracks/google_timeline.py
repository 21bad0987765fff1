"""Google's Timeline, as Android, an iPhone and Takeout export it. Takeout's Records.json is plain records."""

import math
import re
from collections.abc import Iterator
from typing import Any

from fogtrail.tracks.builder import TrackBuilder
from fogtrail.tracks.json_documents import Fields, accuracy_m, first_of, number_of, plain_keys, time_s
from fogtrail.tracks.json_records import position_of
from fogtrail.tracks.track import TrackPoint

_LISTS = ("semanticsegments", "rawsignals", "timelineobjects", "timelineedits")
_LAT_LNG = re.compile(r"(?:geo:)?\s*(-?\d+(?:\.\d*)?)[^\d,]{0,3},\s*(-?\d+(?:\.\d*)?)[^\d,]{0,3}")
_STAMP_KEYS = ("time", "timestamp", "timestampms")


def is_timeline(document: Any) -> bool:
    if isinstance(document, list):
        first = plain_keys(document[0]) if document else {}
        return "starttime" in first and bool(first.keys() & {"timelinepath", "visit", "activity"})
    return isinstance(document, dict) and any(key.lower() in _LISTS for key in document)


def read(parsed: list[Any], track: TrackBuilder) -> None:
    """The same hours may be there three times. The phone's own fixes are the most exact, then the paths."""
    fixes: list[TrackPoint | None] = []
    paths: list[TrackPoint | None] = []
    places: list[TrackPoint | None] = []
    for track.at, entry in enumerate(_entries(parsed), 1):
        if signal := _inside(entry, "position") or _inside(entry, "rawsignal", "signal", "position"):
            fixes.append(_point(signal, _stamp_s(signal, track), track))
        elif "timelinepath" in entry:
            paths += _path(entry, track)
        elif old := _inside(entry, "activitysegment") or _inside(entry, "placevisit"):
            paths += _takeout_segment(old, track)
        else:
            places += _visit_or_activity(entry, track)
    points = _timed(fixes)
    if points:
        first_s, last_s = _when_s(points[0]), _when_s(points[-1])
        points = _timed([*points, *(p for p in paths if p and not first_s <= _when_s(p) <= last_s)])
    elif not (points := _timed(paths)) and (points := _timed(places)):
        track.note("it has no paths, so this goes straight between its visits and the ends of its journeys")
    for point in points:
        track.add(*point)


def _entries(parsed: list[Any]) -> Iterator[Fields]:
    for document in parsed:
        fields = plain_keys(document)
        for entries in (document, *map(fields.get, _LISTS)):
            yield from _objects(entries)


def _objects(value: Any) -> Iterator[Fields]:
    return map(plain_keys, value if isinstance(value, list) else ())


def _inside(fields: Fields, *keys: str) -> Fields:
    for key in keys:
        fields = plain_keys(fields.get(key))
    return fields


def _when_s(point: TrackPoint) -> float:
    return math.inf if point.time_s is None else point.time_s


def _timed(points: list[TrackPoint | None]) -> list[TrackPoint]:
    return sorted(dict.fromkeys(point for point in points if point), key=_when_s)


def _stamp_s(fields: Fields, track: TrackBuilder) -> float | None:
    return time_s(first_of(fields, _STAMP_KEYS), track)


def _path(entry: Fields, track: TrackBuilder) -> Iterator[TrackPoint | None]:
    start_s = time_s(entry.get("starttime"), track)
    for step in _objects(entry["timelinepath"]):
        minutes = number_of(step.get("durationminutesoffsetfromstarttime"))
        if start_s is not None and minutes is not None and abs(minutes) < 1e6:
            yield _point(step, time_s(start_s + 60 * minutes, track), track)
        else:
            yield _point(step, _stamp_s(step, track), track)


def _takeout_segment(segment: Fields, track: TrackBuilder) -> Iterator[TrackPoint | None]:
    duration = _inside(segment, "duration")
    for end in ("start", "end"):
        when = first_of(duration, (f"{end}timestamp", f"{end}timestampms"))
        yield _point(first_of(segment, (f"{end}location", "location")), time_s(when, track), track)
    for step in _objects(_inside(segment, "simplifiedrawpath").get("points")):
        yield _point(step, _stamp_s(step, track), track)


def _visit_or_activity(entry: Fields, track: TrackBuilder) -> Iterator[TrackPoint | None]:
    visited = _inside(entry, "visit", "topcandidate").get("placelocation")
    for end in ("start", "end"):
        if place := visited or _inside(entry, "activity").get(end):
            yield _point(place, time_s(entry.get(f"{end}time"), track), track)


def _point(value: Any, when_s: float | None, track: TrackBuilder) -> TrackPoint | None:
    """From "1.5°, 2.5°" or "geo:1.5,2.5", or from an object that holds either, or degrees times 10^7."""
    fields = plain_keys(value)
    written = value if isinstance(value, str) else first_of(fields, ("point", "latlng"))
    if not isinstance(written, str):
        position = position_of(plain_keys(written) or fields, track)
    elif found := _LAT_LNG.fullmatch(written.strip()):
        position = float(found[1]), float(found[2])
    else:
        track.fail(f"{written!r:.60} is not a position", "Export it again.")
    if position is None:
        track.skip("with no position")
        return None
    millimetres = number_of(fields.get("accuracymm"))
    return TrackPoint(*position, when_s, millimetres / 1000 if millimetres else accuracy_m(fields))
