"""A CSV file with positions: finds its separator, its header and its columns. Node lists use it too."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from device_client.tracks.angles import SEMICIRCLE_DEGREES, angle, from_degrees_and_minutes
from device_client.tracks.builder import TrackBuilder

MOST_LINES_ABOVE_HEADER = 200
_SEPARATORS = (",", ";", "\t", "|", " ")
_LAT = "lat lati latitude latitud latitudine breite breitengrad breedtegraad szerokosc широта 纬度 緯度 위도"
_LON = (
    "lon lng long longi longitude longitud longitudine lange laenge langengrad laengengrad lengtegraad "
    "dlugosc долгота 经度 経度 경도"
)
_FILLER = "gps gnss deg degree degrees decimal dd wgs 84 location position pos n s e w 7 semicircles in"
_NOT_AN_ANGLE = "err error accuracy acc std sd sigma ref dir direction hemisphere hem ns ew delta accel g ms"
_MISSING = frozenset(("", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "?"))
# A quick look, which spares most lines the closer one.
_MAY_NAME_A_LATITUDE = re.compile(r"lat|bre|szer|wkt|geom|y(?![a-z])|[^\0-~]", re.I)
_SUMMARY = re.compile(r"(grand )?totals?:?|summe|gesamt|(sum|average|mean):?", re.I)
_DIGIT = re.compile(r"\d")
_WKT = re.compile(r"POINT ?Z? ?\( ?(\S+) ([^\s)]+)[^)]*\)", re.I)


class Row(NamedTuple):
    line: int
    lat: float
    lon: float
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: list[Row]

    def column(self, *names: str) -> int | None:
        """The column with the first of these names, whatever its case and punctuation."""
        plain = ["".join(words(name)) for name in self.header]
        return next((plain.index(name) for name in names if name in plain), None)


class _Layout(NamedTuple):
    separator: str
    header_line: int
    header: list[str]
    # Every column that fits equally well. One that holds both angles is in both lists.
    lats: list[int]
    lons: list[int]
    hemispheres: tuple[int, int]


def words(name: str) -> list[str]:
    """`GPS_LatitudeDegrees (°)` gives gps, latitude and degrees."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:100])
    bare = "".join(c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFC", bare).lower())


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def named_column(header: list[str], wanted: str) -> int | None:
    names = [name.casefold() for name in header]
    if wanted.strip().casefold() in names:
        return names.index(wanted.strip().casefold())
    return int(wanted) - 1 if wanted.isdecimal() and 1 <= int(wanted) <= len(header) else None


def read_sheet(text: str, track: TrackBuilder) -> Sheet:
    lines = text.replace("\0", "").split("\n")
    layout = _find_layout(lines, track)
    for columns, option in ((layout.lats, "--lat-column"), (layout.lons, "--lon-column")):
        if len(columns) > 1:
            track.at = layout.header_line
            names = " and ".join(f"`{layout.header[index]}`" for index in columns[:2])
            track.fail(f"{names} could both be the position", f"Remove one, or choose with {option}.")
    if words(layout.header[layout.lats[0]]) == ["y"]:
        track.note("`x` is taken as the longitude and `y` as the latitude")
    track.expect(len(lines) - lines.count("") - layout.header_line)
    return Sheet(layout.header, _in_degrees(list(_rows(lines, layout, track)), layout, track))


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    spaces = separator == " "
    source = io.StringIO("\n".join(" ".join(line.split()) if spaces else line for line in lines))
    reader = csv.reader(source, delimiter=separator, skipinitialspace=not spaces)
    for cells in reader:
        yield reader.line_num, [cell.strip().strip("\ufeff\u200b") for cell in cells]


def _find_layout(lines: list[str], track: TrackBuilder) -> _Layout:
    """The line that names a latitude and a longitude and has the most positions beneath it."""
    head = [line[:20_000] for line in lines[: MOST_LINES_ABOVE_HEADER + 50]]
    best, best_count = None, -1
    for separator in _SEPARATORS:
        # Each line alone, since a stray quotation mark in a title must not swallow the header.
        table = [next(_split([line], separator), (0, [""]))[1] for line in head]
        for index, cells in enumerate(table[:MOST_LINES_ABOVE_HEADER]):
            layout = _layout(separator, index + 1, cells, track)
            if layout is None:
                continue
            width = len(layout.header)
            below = [row for row in table[layout.header_line :] if _holds_position(row, layout)]
            count = sum(1 + (len(row) == width) for row in below)
            if count > best_count:
                best, best_count = layout, count
    if best is None:
        first = next((line.strip() for line in head if line.strip()), "")
        cause = f"is in no known format, or has no latitude and longitude columns (it starts {first!r:.60})"
        fix = "Head the columns `lat` and `lon`, or name or number them with --lat-column and --lon-column."
        track.fail(cause, fix)
    return best


def _layout(separator: str, line: int, cells: list[str], track: TrackBuilder) -> _Layout | None:
    options = track.options
    if options.lat_column is None and not _MAY_NAME_A_LATITUDE.search(",".join(cells)):
        return None
    lats = _angle_columns(cells, options.lat_column, _LAT, "y")
    lons = _angle_columns(cells, options.lon_column, _LON, "x") if lats else []
    if not (lats and lons):
        lats = lons = [index for index, cell in enumerate(cells) if cell.lower() in ("wkt", "geometry")]
    if not lats or (lats == lons and any(other in cells[lats[0]] for other in ";\t|")):
        return None
    letters = (
        _hemisphere_column(cells, lats[0], "ns", "lat"),
        _hemisphere_column(cells, lons[0], "ew", "lon"),
    )
    layout = _Layout(separator, line, cells, lats, lons, letters)
    if _holds_position(cells, layout):
        # Columns given by number, in a file with no header.
        return layout._replace(header_line=line - 1, header=[""] * len(cells))
    return layout


def _angle_columns(header: list[str], wanted: str | None, names: str, axis: str) -> list[int]:
    if wanted is not None:
        return [] if (index := named_column(header, wanted)) is None else [index]
    known, filler, other = set(names.split()), set(_FILLER.split()), set(_NOT_AN_ANGLE.split())
    ranks: dict[int, list[int]] = {}
    for index, name in enumerate(header):
        if len(name) > 60:
            continue
        own = {word.removeprefix("gps") or word for word in words(name)} - filler
        if own & known and not own & other:
            ranks.setdefault(0 if len(own) == 1 else 1, []).append(index)
        elif own == {axis}:
            ranks.setdefault(2, []).append(index)
    return ranks[min(ranks)] if ranks else []


def _angle_texts(cells: list[str], layout: _Layout) -> tuple[str, str]:
    lat, lon = (cells[at[0]] if at[0] < len(cells) else "" for at in (layout.lats, layout.lons))
    if layout.lats != layout.lons or is_missing(lat):
        return lat, lon
    if point := _WKT.fullmatch(lat[:200]):
        return point[2], point[1]
    parts = re.split(r"[,;/] ?| ", lat.strip("()[] "))
    if len(parts) != 2:
        return lat, "?!"
    name = layout.header[layout.lats[0]].lower()
    return (parts[0], parts[1]) if name.find("la") <= name.find("n") else (parts[1], parts[0])


def _position(cells: list[str], layout: _Layout) -> tuple[float, float]:
    lat, lon = _angle_texts(cells, layout)
    return (
        angle(lat, "NS", _hemisphere(cells, layout.hemispheres[0], ("N", "S", "NORTH", "SOUTH"))),
        angle(lon, "EW", _hemisphere(cells, layout.hemispheres[1], ("E", "W", "EAST", "WEST"))),
    )


def _hemisphere(cells: list[str], column: int, letters: tuple[str, ...]) -> str:
    letter = cells[column].upper() if 0 <= column < len(cells) else ""
    return letter if letter in letters else ""


def _hemisphere_column(header: list[str], column: int, letters: str, axis: str) -> int:
    """The column named for it; or the next one, if that has no name that says otherwise; or -1."""
    for index, name in enumerate(header):
        plain = "".join(words(name))
        if (
            re.fullmatch(rf"({axis}\w*)?{letters}(ind\w*)?|{axis}\w*(ref|dir|hem)\w*", plain)
            and index != column
        ):
            return index
    following = "".join(header[column + 1 : column + 2]).lower()
    return column + 1 if re.fullmatch(r"|[nsew]|hem.*|(north|east).*", following) else -1


def _holds_position(cells: list[str], layout: _Layout) -> bool:
    try:
        _position(cells, layout)
    except ValueError:
        return False
    return True


def _rows(lines: list[str], layout: _Layout, track: TrackBuilder) -> Iterator[Row]:
    width, last_width = len(layout.header), 0
    # A log of several kinds of record names each in its first column, under a commented header.
    kind = layout.header[0].lstrip("# ") if re.fullmatch(r"# ?Fix", layout.header[0]) else None
    try:
        for line, cells in _split(lines[layout.header_line :], layout.separator):
            track.at = line + layout.header_line
            if not any(cells) or cells == layout.header or (kind and cells[0] != kind):
                continue
            texts = _angle_texts(cells, layout)
            # A last line with no end, and fewer cells than the one before, is where a logger lost power.
            if track.at == len(lines) and len(cells) < last_width:
                track.skip("cut short")
                continue
            last_width = min(width, len(cells))
            if any(map(is_missing, texts)) or not _DIGIT.search(texts[0] + texts[1]):
                track.skip("with no position")
                continue
            if _SUMMARY.fullmatch(cells[0]):
                track.skip("with totals or averages")
                continue
            if any(cells[width:]) and layout.separator == "," and "." not in texts[0]:
                cause = (
                    f"it has {len(cells)} cells under {width} headings, as if commas were decimal marks too"
                )
                track.fail(cause, "Save it with decimal points, or with semicolons between the cells.")
            try:
                yield Row(track.at, *_position(cells, layout), cells + [""] * (width - len(cells)))
            except ValueError as error:
                if not cells[0].startswith("#"):
                    track.fail(str(error), "Write degrees such as -37.8136 or 37°48'49\"S.")
    except csv.Error as error:
        track.fail(f"is not valid CSV ({error})", "Look for a quotation mark that is never closed.")


def _in_degrees(rows: list[Row], layout: _Layout, track: TrackBuilder) -> list[Row]:
    """Converts the units that a header or the values leave in no doubt."""
    name = words(layout.header[layout.lats[0]])
    placed = [row for row in rows if row.lat or row.lon]
    too_large = bool(placed) and all(abs(row.lat) > 90 or abs(row.lon) > 180 for row in placed)
    if name[-2:] == ["e", "7"]:
        return [row._replace(lat=row.lat / 1e7, lon=row.lon / 1e7) for row in rows]
    if "semicircles" in name or (too_large and name[-2:] == ["position", "lat"]):
        return [
            row._replace(lat=row.lat * SEMICIRCLE_DEGREES, lon=row.lon * SEMICIRCLE_DEGREES) for row in rows
        ]
    if too_large and all(_is_packed(row, layout) for row in placed):
        track.note("angles are read as degrees and minutes (ddmm.mmmm)")
        unpack = from_degrees_and_minutes
        return [row._replace(lat=unpack(row.lat), lon=unpack(row.lon)) for row in rows]
    return rows


def _is_packed(row: Row, layout: _Layout) -> bool:
    written = row.cells[layout.lats[0]].upper() + _hemisphere(row.cells, layout.hemispheres[0], ("N", "S"))
    lettered = "N" in written or "S" in written
    return lettered and abs(row.lat) <= 9000 and abs(row.lat) % 100 < 60 and abs(row.lon) % 100 < 60
