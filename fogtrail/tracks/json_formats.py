"""Tells the JSON formats apart: Google's timelines, GeoJSON, and plain records of a position."""

import re

from fogtrail.tracks import geojson, google_timeline, json_records
from fogtrail.tracks.builder import TrackBuilder
from fogtrail.tracks.json_documents import documents

_POSITION = re.compile(
    r'\[\s*-?\d[\d.eE+-]*\s*,\s*-?\d|"(?i:lat|latitude|latitudeE7|latE7|latLng|point)"\s*:'
)


def read(text: str, track: TrackBuilder) -> None:
    track.expect_each(_POSITION.finditer(text))
    parsed = documents(text, track)
    track.unit = "entry"
    if any(map(google_timeline.is_timeline, parsed)):
        google_timeline.read(parsed, track)
    elif found := geojson.geometries_of(parsed, track):
        geojson.add_geometries(found, track)
    elif records := json_records.records_of(parsed):
        json_records.add_records(list(enumerate(records, 1)), track)
    else:
        cause = "is JSON, but holds no GeoJSON geometry, timeline or records with a latitude and a longitude"
        track.fail(cause, "Export it as GeoJSON, GPX or CSV.")
