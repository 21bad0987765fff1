"""`fogtrail track`: the fixes of a GPS track, as CSV."""

import argparse
import re
import sys
from datetime import tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from device_client.positions.pacing import duration_text, paced
from fogtrail.errors import InputError
from fogtrail.geo import Point
from fogtrail.site import Walker
from fogtrail.tables.instants import iso_text
from fogtrail.tables.writing import csv_text
from fogtrail.tables.written_times import zone_of
from fogtrail.tracks.builder import listed_users
from fogtrail.tracks.reading import FORMATS, read_tracks
from fogtrail.tracks.track import Track, TrackOptions

_MOST_NOTES = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help=f"{FORMATS}; or a phone app's export")
    parser.add_argument("--user", metavar="ID", help="whose fixes to print, of a file that has several users")
    parser.add_argument(
        "--origin", metavar="LAT,LON", help="where (0, 0) is, for a file in metres with x east and y north"
    )
    # Otherwise argparse takes a southern origin, such as -37.8,144.9, for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    column = "a heading, or a number from 1"
    parser.add_argument("--lat-column", metavar="COLUMN", help=f"the latitude in a CSV file: {column}")
    parser.add_argument("--lon-column", metavar="COLUMN", help="the longitude, likewise")
    parser.add_argument("--time-column", metavar="COLUMN", help="the time: one column, DATE+TIME, or none")
    parser.add_argument("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read 01/02/2024")
    parser.add_argument(
        "--zone", help="of times that name none, such as Europe/Berlin or +10:00 (default: UTC)"
    )
    parser.add_argument("--encoding", help="of a file with headings in an old code page, such as cp1251")
    parser.add_argument(
        "--salvage", action="store_true", help="keep what comes before a cut or a damaged place"
    )


def run(args: argparse.Namespace) -> int:
    zone = _zone(args.zone) if args.zone else None
    columns = (args.lat_column, args.lon_column, args.time_column)
    origin = None if args.origin is None else _origin(args.origin)
    options = TrackOptions(
        *columns, args.date_order, zone, args.encoding, salvage=args.salvage, user=args.user, origin=origin
    )
    tracks = read_tracks(args.file, options)
    _write(tracks, names_users=len(tracks) > 1 or args.user is not None)
    _describe(tracks)
    return 0


def _describe(tracks: list[Track]) -> None:
    users_by_note: dict[str, list[str | None]] = {}
    longest_s = 0.0
    for track in tracks:
        waypoints, walk_notes = paced(track, Walker("").pace_mps)
        longest_s = max(longest_s, waypoints[-1][0])
        for note in [*track.notes, *(f"as a walk, {note}" for note in walk_notes)]:
            users_by_note.setdefault(note, []).append(track.user)
    for note, users in list(users_by_note.items())[:_MOST_NOTES]:
        whose = "" if len(users) == len(tracks) else f"{listed_users(users)}: "
        print(f"note: {whose}{note}", file=sys.stderr)
    if len(users_by_note) > _MOST_NOTES:
        print(f"note: {len(users_by_note) - _MOST_NOTES} more; --user shows one user's", file=sys.stderr)
    segments = [segment for track in tracks for segment in track.segments]
    counts = f"fixes: {sum(map(len, segments))}, segments: {len(segments)}"
    if len(tracks) > 1:
        counts = f"users: {len(tracks)} ({listed_users(track.user for track in tracks)}), {counts}"
    print(f"{counts}, time to walk: {duration_text(longest_s)}", file=sys.stderr)


def _origin(text: str) -> Point:
    try:
        lat, lon = map(float, text.split(","))
        if abs(lat) < 85 and abs(lon) <= 180:
            return Point(lat, lon)
    except ValueError:
        pass
    fix = "Give degrees, with a latitude within 85 of the equator, such as -37.7983,144.9610."
    raise InputError("--origin", f"{text!r} is not a latitude and a longitude", fix)


def _zone(name: str) -> tzinfo | None:
    try:
        return zone_of(name.lower())
    except ValueError:
        pass
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        fix = "Give a name such as Europe/Berlin, or an offset such as UTC-05:00."
        raise InputError("--zone", f"{name!r} is not a zone that this machine knows", fix) from None


def _write(tracks: list[Track], *, names_users: bool) -> None:
    """`elapsed_s` counts from the earliest user's start, so that they keep their places in time."""
    firsts_s = (next((p.time_s for p in track.points if p.time_s is not None), None) for track in tracks)
    start_s = min((first_s for first_s in firsts_s if first_s is not None), default=0.0)
    print("time,lat,lon,segment,elapsed_s" + (",user" if names_users else ""))
    for track in tracks:
        user = f",{csv_text(track.user or '')}" if names_users else ""
        for number, segment in enumerate(track.segments, 1):
            for lat, lon, time_s, _ in segment:
                when = iso_text(time_s) if time_s is not None and track.dated else ""
                elapsed = "" if time_s is None else _decimal(time_s - start_s, 3)
                sys.stdout.write(f"{when},{_decimal(lat, 9)},{_decimal(lon, 9)},{number},{elapsed}{user}\n")


def _decimal(number: float, places: int) -> str:
    return f"{number:.{places}f}".rstrip("0").rstrip(".")
