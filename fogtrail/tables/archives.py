"""Takes a file out of gzip or ZIP, and turns it into text."""

import io
import re
from collections.abc import Callable
from pathlib import Path, PurePosixPath

from fogtrail.errors import InputError
from fogtrail.files.text import decode, read_bytes
from fogtrail.tables.source import SourceFile

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_HEAD = 1 << 16
# What macOS adds to an archive, and what phyphox and Sensor Logger put beside the measurements.
_BESIDE_THE_DATA = re.compile(
    r"(^|/)(__MACOSX/|\.|meta/|(metadata|annotation|readme|licen[cs]e)\.\w+$)", re.I
)

# Given a member's name and its first lines, how well it fits: 0 for not at all.
MemberRank = Callable[[str, str], float]


def read_source(
    source: SourceFile,
    path: Path,
    limit_mib: int,
    rank: MemberRank | None = None,
    fallback: str | None = "cp1252",
) -> str:
    """The text of a file that may be packed."""
    return source_text(unpacked(read_bytes(path, limit_mib), source, limit_mib, rank=rank), source, fallback)


def source_text(data: bytes, source: SourceFile, fallback: str | None = "cp1252") -> str:
    """A wrong guess at the code page harms no number. Where names are read, give no `fallback`."""
    if encoding := source.options.encoding:
        try:
            data = data.decode(encoding).encode()
        except (LookupError, ValueError):
            source.fail(f"cannot be read as {encoding}", "Name another --encoding, or leave it out.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        _refuse_workbook(source)
    return decode(data, source.place, fallback)


def unpacked(
    data: bytes,
    source: SourceFile,
    limit_mib: int,
    suffixes: tuple[str, ...] = TABLE_SUFFIXES,
    rank: MemberRank | None = None,
) -> bytes:
    """The content of a gzip file, or of the member of a ZIP archive that fits best. Others are unchanged."""
    if not data.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        return data
    import gzip

    limit = limit_mib << 20
    try:
        if data.startswith(b"PK"):
            inner = _member(data, source, limit, suffixes, rank)
        else:
            inner = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
    except InputError:
        raise
    except Exception as error:  # A damaged archive raises any of eight unrelated types.
        source.fail(
            f"cannot be unpacked ({error})", "Export it again; or from a workbook, save the sheet as CSV."
        )
    if len(inner) > limit:
        source.fail(f"unpacks to more than the limit of {limit_mib} MiB", "Split it or thin it out.")
    return inner


def _member(
    data: bytes, source: SourceFile, limit: int, suffixes: tuple[str, ...], rank: MemberRank | None
) -> bytes:
    import zipfile

    with zipfile.ZipFile(io.BytesIO(data)) as archive:

        def read(name: str, size: int) -> bytes:
            # The other methods cannot be stopped at a limit.
            if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                source.fail("is compressed in an unusual way", "Unpack it first.")
            return archive.open(name).read(size)

        names = archive.namelist()
        if "xl/workbook.xml" in names or "content.xml" in names:
            _refuse_workbook(source)
        files = [name for name in names if not name.endswith("/") and not _BESIDE_THE_DATA.search(name)]
        found = [name for name in files if name.lower().endswith(suffixes)] or files
        if "doc.kml" in found:
            found = ["doc.kml"]
        if rank and 1 < len(found) <= 100:
            ranks = {name: rank(name, decode(read(name, _HEAD), name, "cp1252")) for name in found}
            found = [name for name in found if ranks[name] == max(ranks.values())]
        if len(found) != 1:
            listed = f" ({', '.join(PurePosixPath(name).name for name in found[:6]):.200})" if found else ""
            source.fail(f"is an archive of {len(found)} files{listed}", "Unpack it, and name one of them.")
        if len(files) > 1 and found != ["doc.kml"]:
            source.note(f"read `{found[0]}`, of the archive's {len(files)} files")
        return read(found[0], limit + 1)


def _refuse_workbook(source: SourceFile) -> None:
    source.fail("is a spreadsheet's own file", "Open it, and save the sheet as CSV.")
