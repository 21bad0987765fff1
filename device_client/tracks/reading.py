"""Tells a track's format by its content, and reads it."""

import importlib
import re
from pathlib import Path

from device_client.tracks.builder import TrackBuilder, check_user
from device_client.tracks.track import LIMIT_MIB, Track, TrackOptions
from fogtrail.files.text import read_bytes
from fogtrail.tables.archives import TABLE_SUFFIXES, source_text, unpacked

FORMATS = "GPX, NMEA, CSV, TCX, FIT, KML, KMZ, GeoJSON or PLT"
_EXPORT = f"Export it as {FORMATS}."
_XML_ROOTS = {"gpx": "gpx", "trainingcenterdatabase": "tcx", "kml": "kml", "document": "kml", "folder": "kml"}
_SUFFIXES = (".kml", ".gpx", ".tcx", ".fit", ".geojson", ".json", ".rec", ".nmea", ".plt", *TABLE_SUFFIXES)
_HEAD = 1 << 16
_NMEA_SENTENCE = re.compile(r"\$[A-Z]{2}(RMC|GGA|GLL|GNS|GSV|GSA),")
_WRAPPING = re.compile(r"(?:\s*+(?:```|//)[^\n]*+\n){1,20}(?=\s*+(?:<|\{|\[\s*+[\[{]))")
_REC_LINE = re.compile(r'^\d{4}-\d\d-\d\dT[\d:]+Z[ \t]+\S+[ \t]+\{\s*"', re.M)
_POSITION_WORD = re.compile(
    r"\blat|latitude|breiten|<(\w+:)?coord|coordinates|timelinePath|^\$G|^Geolife", re.I
)


def read_tracks(path: Path | str, options: TrackOptions | None = None) -> list[Track]:
    """A track for each user in the file. Their times are on one clock."""
    return parse_tracks(read_bytes(Path(path), LIMIT_MIB), path, options)


def read_track(path: Path | str, options: TrackOptions | None = None) -> Track:
    """The file's only user, or the one that `options` picks."""
    return parse_track(read_bytes(Path(path), LIMIT_MIB), path, options)


def parse_track(data: bytes, place: object, options: TrackOptions | None = None) -> Track:
    tracks = parse_tracks(data, place, options)
    check_user(place, None, (track.user for track in tracks), "--user")
    return tracks[0]


def parse_tracks(data: bytes, place: object, options: TrackOptions | None = None) -> list[Track]:
    track = TrackBuilder(place, options or TrackOptions())
    data = unpacked(data, track, LIMIT_MIB, _SUFFIXES, _rank_member)
    if data[8:12] == b".FIT":
        from device_client.tracks import fit

        fit.read(data, track)
    else:
        text = _without_wrapping(source_text(data, track))
        # Only the reader that is needed is imported, because a client must start quickly.
        importlib.import_module(f"device_client.tracks.{_reader_name(text, track)}").read(text, track)
    return track.tracks()


def _rank_member(name: str, head: str) -> float:
    """Phone apps export a file for each sensor, and only some have positions."""
    if not (name.lower().endswith((".fit", ".gpx", ".tcx", ".kml")) or _POSITION_WORD.search(head)):
        return 0
    # Beside these two, apps put the parts that they were made from, or a summary.
    return 2 if Path(name).name.lower() in ("location.csv", "records.json") else 1


def _without_wrapping(text: str) -> str:
    """JSON or XML that was pasted with a code fence or a comment above it. Its lines keep their numbers."""
    if not (found := _WRAPPING.match(text)):
        return text
    return "\n" * found[0].count("\n") + text[found.end() :].rstrip().removesuffix("```")


def _reader_name(text: str, track: TrackBuilder) -> str:
    head = text.lstrip()[:_HEAD]
    if not head:
        track.fail("is empty", _EXPORT)
    if head.startswith("<"):
        root = re.search(r"<(?:[\w.-]+:)?(gpx|TrainingCenterDatabase|kml|Document|Folder)\b", head, re.I)
        if root:
            return _XML_ROOTS[root[1].lower()]
        if not _NMEA_SENTENCE.search(head):
            track.fail("is XML or a web page, but not GPX, TCX or KML", _EXPORT)
    if re.match(r'\x1e?(\{\s*["}]|\[\s*[\[{\]])', head):
        return "json_formats"
    if _REC_LINE.search(head):
        return "owntracks_rec"
    if _NMEA_SENTENCE.search(head):
        return "nmea"
    if re.match(r"(Geolife trajectory|OziExplorer Track)[^\n]*\n[^,]*\nAltitude", head, re.I):
        return "plt"
    # Some loggers pad their columns with zero bytes, so those alone do not make a file binary.
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", head)) > len(head) / 100:
        track.fail("is not a track in any known format", _EXPORT)
    return "table"
