"""Tells a track's format by its content, and reads it."""

import importlib
import io
import re
from pathlib import Path

from device_client.tracks.track import LIMIT_MIB, Track, TrackBuilder, TrackOptions
from fogtrail.errors import InputError
from fogtrail.files.text import decode, read_bytes

_EXPORT = "Export it as GPX, NMEA, CSV, TCX, FIT, KML, KMZ, GeoJSON or PLT."
_XML_ROOTS = {"gpx": "gpx", "trainingcenterdatabase": "tcx", "kml": "kml", "document": "kml", "folder": "kml"}
_TRACK_SUFFIXES = (".kml", ".gpx", ".tcx", ".fit", ".geojson", ".nmea", ".plt", ".csv")
_HEAD = 1 << 16
_NMEA_SENTENCE = re.compile(r"\$[A-Z]{2}(RMC|GGA|GLL|GNS|GSV|GSA),")


def read_track(path: Path | str, options: TrackOptions | None = None) -> Track:
    return parse_track(read_bytes(Path(path), LIMIT_MIB), path, options)


def parse_track(data: bytes, place: object, options: TrackOptions | None = None) -> Track:
    track = TrackBuilder(place, options or TrackOptions())
    data = _unpacked(data, track)
    if data[8:12] == b".FIT":
        from device_client.tracks import fit

        fit.read(data, track)
    else:
        text = _text(data, track)
        # Only the reader that is needed is imported, because a client must start quickly.
        importlib.import_module(f"device_client.tracks.{_reader_name(text, track)}").read(text, track)
    return track.finish()


def _text(data: bytes, track: TrackBuilder) -> str:
    if encoding := track.options.encoding:
        try:
            data = data.decode(encoding).encode()
        except (LookupError, ValueError):
            track.fail(f"cannot be read as {encoding}", "Name another --encoding, or leave it out.")
    # Only numbers are read, so a wrong guess at the code page can do no harm.
    return decode(data, track.place, fallback="cp1252")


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
        return "geojson"
    if _NMEA_SENTENCE.search(head):
        return "nmea"
    if re.match(r"(Geolife trajectory|OziExplorer Track)[^\n]*\n[^,]*\nAltitude", head, re.I):
        return "plt"
    # Some loggers pad their columns with zero bytes, so those alone do not make a file binary.
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", head)) > len(head) / 100:
        track.fail("is not a track in any known format", _EXPORT)
    return "table"


def _unpacked(data: bytes, track: TrackBuilder) -> bytes:
    """The track inside a KMZ, ZIP or gzip file."""
    if not data.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        return data
    import gzip
    import zipfile

    limit = LIMIT_MIB << 20
    try:
        if data.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                member = archive.getinfo(_member_name(archive.namelist(), track))
                # The other methods cannot be stopped at a limit.
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    track.fail("is compressed in an unusual way", "Unpack it first.")
                inner = archive.open(member).read(limit + 1)
        else:
            inner = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
    except InputError:
        raise
    except Exception as error:  # A damaged archive raises any of eight unrelated types.
        track.fail(f"cannot be unpacked ({error})", "Export it again.")
    if len(inner) > limit:
        track.fail(f"unpacks to more than the limit of {LIMIT_MIB} MiB", "Split it or thin it out.")
    return inner


def _member_name(names: list[str], track: TrackBuilder) -> str:
    if "doc.kml" in names:
        return "doc.kml"
    if "xl/workbook.xml" in names or "content.xml" in names:
        track.fail("is a spreadsheet's own file", "Save the sheet as CSV.")
    found = [name for name in names if name.lower().endswith(_TRACK_SUFFIXES) and "__MACOSX" not in name]
    if len(found) != 1:
        track.fail(f"is an archive of {len(found)} tracks", "Unpack it, and name one track.")
    return found[0]
