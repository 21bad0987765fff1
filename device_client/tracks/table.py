"""CSV from logger apps and spreadsheets."""

from device_client.tracks.builder import TrackBuilder
from device_client.tracks.sheet import read_sheet
from device_client.tracks.table_times import sheet_times_s

_NO_FIX = frozenset(("no fix", "nofix", "no_fix", "none", "v", "void", "invalid", "false", "0"))


def read(text: str, track: TrackBuilder) -> None:
    sheet = read_sheet(text, track)
    if (valid := sheet.column("valid", "fix", "fixtype", "fixquality")) is not None:
        for track.at, _, _, cells in sheet.rows:
            if cells[valid].lower() in _NO_FIX:
                track.skip("with no fix")
        sheet.rows[:] = [row for row in sheet.rows if row.cells[valid].lower() not in _NO_FIX]
    segment = sheet.column("segment", "segmentid", "tracksegid", "trackid", "tracknumber")
    current = None
    for row, time_s in zip(sheet.rows, sheet_times_s(sheet, track), strict=True):
        track.at = row.line
        if segment is not None and row.cells[segment] != current:
            current = row.cells[segment]
            track.end_segment()
        track.add(row.lat, row.lon, time_s)
