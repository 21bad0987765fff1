"""CSV from logger apps and spreadsheets."""

from itertools import pairwise

from fogtrail.tables.headings import heading, metres, plain
from fogtrail.tables.numbers import is_missing, number_in
from fogtrail.tables.positions import PositionTable, has_positions
from fogtrail.tables.table import Columns, Table
from fogtrail.tables.time_columns import Times, read_times, time_columns
from fogtrail.tracks import track as limits
from fogtrail.tracks.builder import TrackBuilder

_NO_FIX = frozenset(("no fix", "nofix", "no_fix", "none", "v", "void", "invalid", "false", "0"))
_SEGMENT = ("segment", "segmentid", "tracksegid", "trackid", "tracknumber")
_WHO = "user device walker person participant subject pedestrian vehicle agent animal taxi phone tracker"
_USER = (
    *(who + suffix for who in _WHO.split() for suffix in ("", "id", "name", "no")),
    *("individuallocalidentifier", "uid", "imei", "mmsi"),
)
# These name a user in some files, and a row, a place or a segment in others.
_PERHAPS_USER = ("id", "tid", "identifier", "name", "node", "nodeid", "trackid", "trajectoryid", "trajid")
_ACCURACY = frozenset(
    ("accuracy", "acc", "hacc", "eph", "ehpe", "error", "err", "uncertainty", "genauigkeit")
)
_OF_THE_POSITION = frozenset(
    ("horizontal", "horizontale", "horiz", "hor", "h", "gps", "location", "position", "pos", "estimated")
)


def read(text: str, track: TrackBuilder) -> None:
    planar = track.options.origin is not None and not has_positions(text)
    sheet = PositionTable(text, track, planar)
    table = sheet.table
    table.move_units_to_headings(but=sheet.used)
    table.limit_rows(limits.MOST_POINTS, "points")
    valid, segment = table.column("valid", "fix", "fixtype", "fixquality"), table.column(*_SEGMENT)
    valid = None if table.header[0].startswith("#") and valid == 0 else valid
    accuracy = _accuracy_column(table)
    ids = [index for name in (*_USER, *_PERHAPS_USER) if (index := table.column(name)) is not None]

    def has_fix(cells: list[str]) -> bool:
        if valid is None or cells[valid].lower() not in _NO_FIX:
            return True
        track.skip("with no fix")
        return False

    keep = {*time_columns(table), *ids, *(index for index in (segment, accuracy) if index is not None)}
    lats, lons, rows = sheet.read(keep, has_fix)
    times = read_times(table, rows)
    track.dated = times.dated
    user = next((i for i in ids if i not in times.columns and _names_users(rows, i, times.times_s)), None)
    segment = None if segment == user else segment
    roles = {"accuracy": [accuracy], "user": [user], "segment": [segment], "validity": [valid]}
    table.note_columns({"position": sheet.used, "time": times.columns, **roles})
    if lats and not times.columns:
        track.note("no column of times was found; `fogtrail track --time-column` names one")
    read_m = table.numbers(accuracy, metres) if accuracy is not None else float
    segments: dict[str | None, str] = {}
    for row, (track.at, lat, lon, time_s) in enumerate(
        zip(rows.lines, lats, lons, times.times_s, strict=True)
    ):
        who = None if user is None or is_missing(rows.cells[user][row]) else rows.cells[user][row]
        if (
            segment is not None
            and segments.setdefault(who, rows.cells[segment][row]) != rows.cells[segment][row]
        ):
            segments[who] = rows.cells[segment][row]
            track.end_segment(who)
        stated = "" if accuracy is None else rows.cells[accuracy][row]
        # Phones write 0 or -1 where they do not know.
        error_m = read_m(stated) if stated[:1].isdigit() else 0
        if planar or (sheet.has_bare_axes and (abs(lat) > 180 or abs(lon) > 180)):
            track.add_metres(lon, lat, time_s, error_m, who)
        else:
            track.add(lat, lon, time_s, error_m, who)


def _accuracy_column(table: Table) -> int | None:
    """The stated horizontal error. `acc` may be an acceleration, which is often negative."""
    for index, name in enumerate(table.header):
        title = heading(name, metres)
        own = set(title.words) - _OF_THE_POSITION
        if len(own) == 1 and own <= _ACCURACY and (title.scale or not title.unit):
            values = [number_in(cell.rstrip("m ")) for cell in table.sample(index) if not is_missing(cell)]
            if values and all(value is not None and (value >= 0 or value == -1) for value in values):
                return index
    return None


def _names_users(rows: Columns, index: int, times_s: Times) -> bool:
    cells, name = rows.cells[index], plain(rows.header[index])
    users = len(set(cells))
    if name in _USER:
        return not all(map(is_missing, cells))
    if not 1 < users <= len(cells) / 2 or any(map(is_missing, cells)):
        return False
    changes = [row for row, (before, after) in enumerate(pairwise(cells), 1) if before != after]
    starts_again = any((times_s[row] or 0) < (times_s[row - 1] or 0) for row in changes)
    return name in ("id", "tid", "identifier") or starts_again or len(changes) >= 2 * users - 1
