"""GeoJSON, and Overland's batches of it: its lines, or else its points, with what their properties say."""

import re
from collections.abc import Iterator
from typing import Any

from fogtrail.tables.source import SourceFile
from fogtrail.tracks.builder import TrackBuilder
from fogtrail.tracks.json_documents import (
    TIME_KEYS,
    Fields,
    accuracy_m,
    documents,
    plain_keys,
    time_s,
    users_of,
)
from fogtrail.tracks.track import DEEPEST_NESTING

_TIME_KEYS = ("coordtimes", "times", "timestamps", *TIME_KEYS)
_WGS_84 = re.compile(r"CRS:?84|4326|4979|4283|4258|4269|7844")

# A geometry's type, its coordinates, and its feature's properties with their keys in lower case.
Geometry = tuple[str, Any, dict[str, Any]]


def add_geometries(found: list[Geometry], track: TrackBuilder) -> None:
    track.unit = "geometry"
    has_lines = any(kind.endswith("LineString") for kind, _, _ in found)
    kinds = ("LineString", "MultiLineString") if has_lines else ("Point", "MultiPoint")
    walked = [
        (at, kind, line, plain_keys(own)) for at, (kind, line, own) in enumerate(found, 1) if kind in kinds
    ]
    users = users_of([properties for _, _, _, properties in walked])
    for (track.at, kind, coordinates, properties), user in zip(walked, users, strict=True):
        times = _times(properties)
        if kind == "Point":
            _add_line([coordinates], [times], user, track, accuracy_m(properties))
            continue
        lines = _listed(coordinates, track) if kind == "MultiLineString" else [coordinates]
        is_nested = kind == "MultiLineString" and isinstance(times, list) and len(times) == len(lines)
        for index, line in enumerate(lines):
            _add_line(line, times[index] if is_nested else times, user, track)
            track.end_segment(user)
        track.end_part(str(properties.get("name") or properties.get("id") or ""))


def geometries(text: str, source: SourceFile) -> list[Geometry]:
    """Every geometry of a document, or of a sequence of them."""
    found = geometries_of(documents(text, source), source)
    if not found:
        source.fail("is JSON, but holds no GeoJSON geometry", "Export it as GeoJSON or CSV.")
    source.unit = "geometry"
    return found


def geometries_of(parsed: list[Any], source: SourceFile) -> list[Geometry]:
    return list(_walk(parsed, {}, 0, source))


def _walk(value: Any, properties: dict[str, Any], depth: int, track: SourceFile) -> Iterator[Geometry]:
    if depth > DEEPEST_NESTING:
        track.fail(f"is nested deeper than the limit of {DEEPEST_NESTING}", "Export it again.")
    if isinstance(value, list):
        for item in value:
            yield from _walk(item, properties, depth + 1, track)
    if not isinstance(value, dict):
        return
    if value.get("crs") and not _WGS_84.search(str(value["crs"])):
        track.fail(f"its coordinate system is {value['crs']!s:.100}", "Export it in WGS 84 (EPSG:4326).")
    if "geometry" in value:
        own = value["properties"] if isinstance(value.get("properties"), dict) else {}
        properties = {"id": value.get("id")} | {key.lower(): item for key, item in own.items()}
    if "coordinates" in value and "type" in value:
        yield str(value.get("type")), value["coordinates"], properties
    for key in ("features", "locations", "geometry", "geometries"):
        if key in value:
            yield from _walk(value[key], properties, depth + 1, track)


def _times(properties: Fields) -> Any:
    nested = properties.get("coordinateproperties")
    if isinstance(nested, dict) and nested.get("times"):
        return nested["times"]
    values = [properties[key] for key in _TIME_KEYS if properties.get(key)]
    return next((value for value in values if isinstance(value, list)), values[0] if values else None)


def _listed(value: Any, track: SourceFile) -> list[Any]:
    if not isinstance(value, list):
        track.fail(f"its coordinates are {value!r:.40}, not a list", "Export it again.")
    return value


def _add_line(
    line: Any, times: Any, user: str | None, track: TrackBuilder, error_m: float | None = None
) -> None:
    positions = _listed(line, track)
    if isinstance(times, list) and len(times) != len(positions):
        track.note(f"{len(times)} times do not match {len(positions)} positions, so they are not used")
    matched = isinstance(times, list) and len(times) == len(positions)
    for index, position in enumerate(positions):
        lat, lon = lat_lon(position, track)
        # Some tools put the time after the height.
        when = times[index] if matched else (position[3] if len(position) > 3 else None)
        track.add(lat, lon, time_s(when, track), error_m, user)


def lat_lon(position: Any, track: SourceFile) -> tuple[float, float]:
    try:
        lon, lat = _listed(position, track)[:2]
        return float(lat), float(lon)
    except (TypeError, ValueError, OverflowError):
        track.fail(f"{position!r:.60} is not a position", "Write it as [longitude, latitude].")
