"""Garmin's Training Center XML: activities and courses."""

from fogtrail.tables.angles import plain_number
from fogtrail.tables.instants import stamp_s
from fogtrail.tracks.builder import TrackBuilder
from fogtrail.tracks.xml_elements import elements


def read(text: str, track: TrackBuilder) -> None:
    track.expect_tags("trackpoint", text)
    seen: dict[str, str] = {}
    for element in elements(text, track):
        if element.parent in ("trackpoint", "position"):
            seen[element.name] = element.text
        elif element.name == "trackpoint":
            if "latitudedegrees" in seen:
                lat, lon = (seen.get(f"{name}degrees", "") for name in ("latitude", "longitude"))
                time_s = stamp_s(seen.get("time", ""), track)
                track.add(plain_number(lat, track), plain_number(lon, track), time_s)
            else:
                track.skip("with no position")
            seen = {}
        elif element.name in ("activity", "course", "coursepoint"):
            seen = {}
            track.end_segment()
