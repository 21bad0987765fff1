"""GPX 1.0 and 1.1: its tracks, or else its routes, or else its waypoints."""

from fogtrail.tables.angles import plain_number
from fogtrail.tables.instants import stamp_s
from fogtrail.tracks.builder import TrackBuilder
from fogtrail.tracks.json_documents import number_of
from fogtrail.tracks.xml_elements import elements

_KINDS = (("trkpt", "track"), ("rtept", "route"), ("wpt", "waypoints"))
# In the extensions of logger apps.
_ACCURACY_TAGS = ("accuracy", "hacc", "horizontalaccuracy", "horizontal_accuracy", "accuracy_horizontal")
# The usual error of a receiver whose dilution of precision is 1.
_HDOP_M = 5.0


def read(text: str, track: TrackBuilder) -> None:
    for tag, _ in _KINDS:
        track.expect_tags(tag, text)
    for tag, kind in _KINDS:
        _read_points(text, tag, track)
        if track.count:
            if kind != "track":
                track.note(f"there is no track, so this follows its {kind}")
            return


def _read_points(text: str, tag: str, track: TrackBuilder) -> None:
    time_s, fixed, accuracy_m, name = None, True, None, ""
    for element in elements(text, track):
        if element.name == tag:
            if fixed:
                lat, lon = (element.attributes.get(name) for name in ("lat", "lon"))
                if lat is None or lon is None:
                    track.fail("a point lacks `lat` or `lon`", "Fix or remove it.")
                track.add(plain_number(lat, track), plain_number(lon, track), time_s, accuracy_m)
            else:
                track.skip("with no fix")
        elif element.parent == tag and element.name == "time":
            time_s = stamp_s(element.text, track)
        elif element.parent == tag and element.name == "fix":
            fixed = element.text != "none"
        elif element.parent == tag and element.name == "hdop":
            accuracy_m = accuracy_m or _HDOP_M * (number_of(element.text) or 0)
        elif element.name in _ACCURACY_TAGS:
            accuracy_m = number_of(element.text)
        elif element.name == "name" and element.parent in ("trk", "rte"):
            name = element.text
        elif element.name == "trkseg":
            track.end_segment()
        elif element.name in ("trk", "rte"):
            track.end_part(name)
            name = ""
        if element.name in ("trkpt", "rtept", "wpt"):
            time_s, fixed, accuracy_m = None, True, None
