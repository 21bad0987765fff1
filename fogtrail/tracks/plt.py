"""GeoLife's PLT, which is OziExplorer's track format: six lines of heading, then a point on each line."""

import re
from itertools import islice

from fogtrail.tables.angles import plain_number
from fogtrail.tables.instants import serial_day_s, stamp_s
from fogtrail.tracks.builder import TrackBuilder

_HEADING_LINES = 6


def read(text: str, track: TrackBuilder) -> None:
    track.expect_each(islice(re.finditer(r"\S[^\n]*", text), _HEADING_LINES, None))
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    geolife = "geolife" in lines[0][1].lower()
    datum = lines[1][1].strip() if len(lines) > 1 else ""
    if datum.replace(" ", "").upper() != "WGS84":
        track.fail(f"its datum is {datum!r:.40}", "Export it in WGS 84.")
    for track.at, line in lines[_HEADING_LINES:]:
        cells = [cell.strip() for cell in line.split(",")]
        if len(cells) < (7 if geolife else 5) or (geolife and len(cells[6]) < 7):
            track.damaged("is cut short")
            return
        if cells[2] == "1":
            track.end_segment()
        if geolife:
            time_s = stamp_s(f"{cells[5]}T{cells[6]}Z", track)
        else:
            days = plain_number(cells[4] or "0", track)
            time_s = serial_day_s(days) if days else None
        track.add(plain_number(cells[0], track), plain_number(cells[1], track), time_s)
