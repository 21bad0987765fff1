"""Tells a track's format by its content, and reads it."""

import contextlib
import importlib
import itertools
import re
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path

from fogtrail.files.text import read_bytes
from fogtrail.tables.archives import TABLE_SUFFIXES, source_text, unpacked
from fogtrail.tracks.bonnmotion import is_bonnmotion
from fogtrail.tracks.builder import TrackBuilder, check_user
from fogtrail.tracks.track import LIMIT_MIB, Track, TrackOptions

FORMATS = "GPX, NMEA, CSV, TCX, FIT, KML, KMZ, GeoJSON, PLT, SUMO, BonnMotion or ns-2"
_EXPORT = f"Export it as {FORMATS}."
_XML_ROOTS = {
    "fcd-export": "sumo",
    "gpx": "gpx",
    "trainingcenterdatabase": "tcx",
    "kml": "kml",
    "document": "kml",
    "folder": "kml",
}
_SUFFIXES = (
    ".kml",
    ".gpx",
    ".tcx",
    ".fit",
    ".geojson",
    ".json",
    ".rec",
    ".nmea",
    ".plt",
    ".movements",
    *TABLE_SUFFIXES,
)
_HEAD, _CHUNK = 1 << 16, 1 << 20
_NMEA_SENTENCE = re.compile(r"\$[A-Z]{2}(RMC|GGA|GLL|GNS|GSV|GSA),")
_WRAPPING = re.compile(r"(?:\s*+(?:```|//)[^\n]*+\n){1,20}(?=\s*+(?:<|\{|\[\s*+[\[{]))")
_REC_LINE = re.compile(r'^\d{4}-\d\d-\d\dT[\d:]+Z[ \t]+\S+[ \t]+\{\s*"', re.M)
_NS2_COMMAND = re.compile(r"^[^#\n]{0,80}\$node_?\(\s*\w+\s*\)\s+set(dest|\s+[XY]_)", re.M)
_POSITION_WORD = re.compile(
    r"\blat|latitude|breiten|<(\w+:)?coord|coordinates|timelinePath|^\$G|^Geolife", re.I
)


def read_tracks(path: Path | str, options: TrackOptions | None = None) -> list[Track]:
    """A track for each user in the file. Their times are on one clock."""
    track = TrackBuilder(path, options or TrackOptions())
    if _read_large_crowd(Path(path), track):
        return track.tracks()
    return parse_tracks(read_bytes(Path(path), LIMIT_MIB), path, options)


def read_track(path: Path | str, options: TrackOptions | None = None) -> Track:
    """The file's only user, or the one that `options` picks."""
    return _only(read_tracks(path, options), path)


def parse_track(data: bytes, place: object, options: TrackOptions | None = None) -> Track:
    return _only(parse_tracks(data, place, options), place)


def _only(tracks: list[Track], place: object) -> Track:
    check_user(place, None, (track.user for track in tracks), "--user")
    return tracks[0]


def parse_tracks(data: bytes, place: object, options: TrackOptions | None = None) -> list[Track]:
    track = TrackBuilder(place, options or TrackOptions())
    data = unpacked(data, track, LIMIT_MIB, _SUFFIXES, _rank_member)
    if data[8:12] == b".FIT":
        from fogtrail.tracks import fit

        fit.read(data, track)
    else:
        text = _without_wrapping(source_text(data, track))
        # Only the reader that is needed is imported, because a client must start quickly.
        importlib.import_module(f"fogtrail.tracks.{_reader_name(text, track)}").read(text, track)
    return track.tracks()


def _read_large_crowd(path: Path, track: TrackBuilder) -> bool:
    """Streams the file if it is a large one of SUMO's, packed or not. Any other is left to be read whole."""
    try:
        if not path.is_file() or (size := path.stat().st_size) < _CHUNK:
            return False
        with contextlib.closing(_chunks(path)) as chunks:
            head = next(chunks, b"")
            if b"<fcd-export" not in head[:_HEAD]:
                return False
            from fogtrail.tracks import sumo

            if size > sumo.LIMIT_MIB << 20:
                _refuse_size(track, sumo.LIMIT_MIB)
            most = (sumo.LIMIT_MIB << 20) // _CHUNK
            sumo.read_chunks(itertools.chain([head.lstrip()], _up_to(chunks, most, track)), track)
            return True
    except (OSError, EOFError, zlib.error) as error:
        track.fail(f"cannot be read ({getattr(error, 'strerror', None) or error})", "Export it again.")


def _chunks(path: Path) -> Generator[bytes, None, None]:
    import gzip

    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        yield from iter(lambda: stream.read(_CHUNK), b"")


def _up_to(chunks: Iterator[bytes], most: int, track: TrackBuilder) -> Iterator[bytes]:
    yield from itertools.islice(chunks, most)
    if next(chunks, None):
        _refuse_size(track, most * _CHUNK >> 20)


def _refuse_size(track: TrackBuilder, limit_mib: int) -> None:
    fix = "Write fewer points, as with `sumo --device.fcd.period 5`."
    track.fail(f"is larger than the limit of {limit_mib} MiB", fix)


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
        root = re.search(
            r"<(?:[\w.-]+:)?(fcd-export|gpx|TrainingCenterDatabase|kml|Document|Folder)\b", head, re.I
        )
        if root:
            return _XML_ROOTS[root[1].lower()]
        if not _NMEA_SENTENCE.search(head):
            track.fail("is XML or a web page, but not GPX, TCX or KML, nor SUMO's floating-car data", _EXPORT)
    if re.match(r'\x1e?(\{\s*["}]|\[\s*[\[{\]])', head):
        return "json_formats"
    if _REC_LINE.search(head):
        return "owntracks_rec"
    if _NMEA_SENTENCE.search(head):
        return "nmea"
    if re.match(r"(Geolife trajectory|OziExplorer Track)[^\n]*\n[^,]*\nAltitude", head, re.I):
        return "plt"
    if _NS2_COMMAND.search(head):
        return "ns2"
    if is_bonnmotion(head, track):
        return "bonnmotion"
    # Some loggers pad their columns with zero bytes, so those alone do not make a file binary.
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", head)) > len(head) / 100:
        track.fail("is not a track in any known format", _EXPORT)
    return "table"
