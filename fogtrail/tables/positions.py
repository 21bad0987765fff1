"""The positions in a table: which columns hold them, and in what form. Tracks and node lists use it."""

import math
import re
import struct
from array import array
from collections.abc import Callable, Collection
from typing import NamedTuple

from fogtrail.tables.angles import SEMICIRCLE_DEGREES, angle, from_degrees_and_minutes
from fogtrail.tables.headings import heading, metres, named_column, plain, words
from fogtrail.tables.layout import RowTest
from fogtrail.tables.numbers import is_missing, number_in
from fogtrail.tables.source import SourceFile, TableOptions
from fogtrail.tables.table import Columns, Table, open_table

_LAT = "lat trilat lati latitude latitud latitudine breite breitengrad breedtegraad szerokosc широта 纬度 緯度 위도"
_LON = (
    "lon trilong lng long longi longitude longitud longitudine lange laenge langengrad laengengrad lengtegraad "
    "dlugosc долгота 经度 経度 경도"
)
_FILLER = (
    "gps gnss deg degree degrees decimal dd wgs 84 location position pos n s e w 7 semicircles in rad radians"
)
_NOT_AN_ANGLE = "err error accuracy acc std sd sigma ref dir direction hemisphere hem ns ew delta accel g ms"
# A quick look, which spares most lines the closer one.
_MAY_NAME_A_LATITUDE = re.compile(
    r"lat|bre|szer|wkt|geo|loc|pos|coor|point|shape|north|y(?![a-z])|[^\0-~]", re.I
)
_DIGIT = re.compile(r"\d")
_WKT = re.compile(r"(?:SRID=4326; ?)?POINT ?Z?M? ?\( ?(\S+) ([^\s)]+)[^)]*\)", re.I)
# A point as PostGIS exports it: in hexadecimal, perhaps with the number of WGS 84 or with a height.
_WKB = re.compile(r"01010000(?:[08]0|[2A]0E6100000)([0-9A-F]{32})(?:[0-9A-F]{16})?", re.I)
_GEOMETRY = re.compile(
    r"(the|wkt)?(wkt|geom|geometry|geog|geography)(wkt)?|shape|point|location|position|coord(inate)?s?"
)


class PositionColumns(NamedTuple):
    # Every column that fits equally well. One that holds both angles is in both lists.
    lats: list[int]
    lons: list[int]
    hemispheres: tuple[int, int]
    header: list[str]


class Positions(NamedTuple):
    """The rows that have a position. On a plane, `lats` are metres north and `lons` metres east."""

    lats: "array[float]"
    lons: "array[float]"
    rows: Columns


class PositionTable:
    """A table with a position in each row. `planar` asks for `x` and `y` in metres instead of degrees."""

    def __init__(self, text: str, source: SourceFile, planar: bool = False) -> None:
        self._source, self._planar = source, planar
        table = open_table(text, source, lambda cells: _row_test(cells, source.options, planar))
        layout = _columns(table.header, source.options, planar) if table else None
        if table is None or layout is None:
            first = text.lstrip()[:100].partition("\n")[0]
            wanted = "`x` and `y`" if planar else "latitude and longitude"
            cause = f"is in no known format, or has no {wanted} columns (it starts {first!r:.60})"
            fix = (
                "Head the columns `lat` and `lon`, or name or number them with --lat-column and --lon-column."
            )
            source.fail(cause, f"{fix} A track in metres needs --origin.")
        self.table: Table = table
        self._layout: PositionColumns = layout
        for columns, option in ((layout.lats, "--lat-column"), (layout.lons, "--lon-column")):
            if len(columns) > 1:
                names = " and ".join(map(table.name, columns[:2]))
                fix = f"Remove one, or choose with {option}."
                source.fail_at(table.header_line, f"{names} could both be the position", fix)
        self.has_bare_axes = words(table.header[layout.lats[0]]) == ["y"]
        if self.has_bare_axes and not planar:
            source.note("`x` is taken as the longitude and `y` as the latitude")
        self.used = list(
            dict.fromkeys(
                at for at in (*layout.lats, *layout.lons, *layout.hemispheres) if 0 <= at < table.width
            )
        )

    def read(self, keep: Collection[int], wanted: Callable[[list[str]], bool] | None = None) -> Positions:
        """The positions, with the columns to `keep`, of the rows that are `wanted`."""
        table, layout, source = self.table, self._layout, self._source
        found = Positions(array("d"), array("d"), Columns(table.header, {index: [] for index in keep}))
        # A log of several kinds of record names each in its first column, under a commented header.
        kind = "Fix" if re.fullmatch(r"# ?Fix", table.header[0]) else None
        east, north = (table.numbers(at[0], metres) for at in (layout.lons, layout.lats))
        lettered = True
        for cells in table.rows(needed=self.used):
            if (kind and cells[0] != kind) or (wanted and not wanted(cells)):
                continue
            texts = _angle_texts(cells, layout)
            if is_missing(texts[0]) or is_missing(texts[1]) or not _DIGIT.search(texts[0] + texts[1]):
                source.skip("with no position")
                continue
            self._check_width(cells, texts[0])
            try:
                lat, lon = (north(texts[0]), east(texts[1])) if self._planar else _position(cells, layout)
            except ValueError as error:
                source.fail(str(error), "Write degrees such as -37.8136 or 37°48'49\"S.")
            lettered = lettered and (not (lat or lon) or _has_letter(cells, layout))
            found.lats.append(lat)
            found.lons.append(lon)
            found.rows.append(source.at, cells)
        convert = None if self._planar else self._to_degrees(found, lettered)
        if convert is None:
            return found
        return Positions(
            array("d", map(convert, found.lats)), array("d", map(convert, found.lons)), found.rows
        )

    def _check_width(self, cells: list[str], lat: str) -> None:
        """Cells beyond the headings are harmless, unless the position has moved along with them."""
        table = self.table
        if len(cells) <= table.width or not any(cells[table.width :]):
            return
        cause = f"it has {len(cells)} cells under {table.width} headings"
        if table.separator == "," and "." not in lat:
            fix = "Save it with decimal points, or with semicolons between the cells."
            self._source.fail(f"{cause}, as if commas were decimal marks too", fix)
        usual = sum(not any(row[table.width :]) for row in table.top_rows)
        if 2 * usual >= len(table.top_rows) and number_in(cells[table.width]) is not None:
            self._source.fail(
                cause, "Put quotation marks around text that holds the separator, or fix the line."
            )

    def _to_degrees(self, found: Positions, lettered: bool) -> Callable[[float], float] | None:
        """Converts the units that a header or the values leave in no doubt."""
        name = words(self.table.header[self._layout.lats[0]])
        pairs = zip(found.lats, found.lons, strict=True)
        too_large = any(found.lats) and all(
            abs(lat) > 90 or abs(lon) > 180 for lat, lon in pairs if lat or lon
        )
        if name[-2:] == ["e", "7"]:
            return lambda value: value / 1e7
        if "semicircles" in name or (too_large and name[-2:] == ["position", "lat"]):
            return lambda value: value * SEMICIRCLE_DEGREES
        if {"rad", "radians"} & set(name):
            return math.degrees
        packed = too_large and lettered and max(map(abs, found.lats)) <= 9000
        if packed and all(abs(value) % 100 < 60 for value in (*found.lats, *found.lons)):
            self._source.note("angles are read as degrees and minutes (ddmm.mmmm)")
            return from_degrees_and_minutes
        return None


def has_positions(head: str) -> bool:
    """Whether a text starts as a table of positions does."""
    table = open_table(head, SourceFile(""), lambda cells: _row_test(cells, TableOptions(), False))
    layout = _columns(table.header, TableOptions(), False) if table and table.top_rows else None
    return layout is not None and "y" not in words(layout.header[layout.lats[0]])


def _row_test(header: list[str], options: TableOptions, planar: bool) -> RowTest | None:
    layout = _columns(header, options, planar)
    return layout and (lambda cells: _holds_position(cells, layout))


def _columns(header: list[str], options: TableOptions, planar: bool) -> PositionColumns | None:
    if options.lat_column is None and not _MAY_NAME_A_LATITUDE.search(",".join(header)):
        return None
    if planar:
        lats = _axis_columns(header, options.lat_column, {"y", "north", "northing"})
        lons = _axis_columns(header, options.lon_column, {"x", "east", "easting"})
        return PositionColumns(lats, lons, (-1, -1), header) if lats and lons and lats != lons else None
    lats = _angle_columns(header, options.lat_column, _LAT, "y")
    lons = _angle_columns(header, options.lon_column, _LON, "x") if lats else []
    if not (lats and lons):
        found = [index for index, cell in enumerate(header) if _GEOMETRY.fullmatch(plain(cell))]
        # `location` may hold the name of a place.
        lats = lons = sorted(found, key=lambda index: not re.search("(?i)wkt|geo", header[index]))[:1]
    if not lats or (lats == lons and any(other in header[lats[0]] for other in ";\t|")):
        return None
    letters = (
        _hemisphere_column(header, lats[0], "ns", "lat"),
        _hemisphere_column(header, lons[0], "ew", "lon"),
    )
    return PositionColumns(lats, lons, letters, header)


def _axis_columns(header: list[str], wanted: str | None, names: set[str]) -> list[int]:
    if wanted is not None:
        return [] if (index := named_column(header, wanted)) is None else [index]
    filler = {"pos", "position", "coord", "vehicle", "person"}
    stems = [set(heading(name, metres).words) - filler for name in header]
    return [index for index, own in enumerate(stems) if len(own) == 1 and own <= names]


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


def _angle_texts(cells: list[str], layout: PositionColumns) -> tuple[str, str]:
    lat, lon = (cells[at[0]] if at[0] < len(cells) else "" for at in (layout.lats, layout.lons))
    if layout.lats != layout.lons or is_missing(lat):
        return lat, lon
    if point := _WKT.fullmatch(lat[:200]):
        return point[2], point[1]
    if point := _WKB.fullmatch(lat):
        x, y = struct.unpack("<2d", bytes.fromhex(point[1]))
        return repr(y), repr(x)
    parts = re.split(r"[,;/] ?| ", lat.strip("()[] "))
    name = layout.header[layout.lats[0]].lower()
    # Under a heading such as `location`, a pair could be in either order.
    if len(parts) != 2 or (_GEOMETRY.fullmatch(plain(name)) and abs(number_in(parts[1]) or 0) <= 90):
        return lat, "?!"
    if _GEOMETRY.fullmatch(plain(name)):
        return parts[0], parts[1]
    return (parts[0], parts[1]) if name.find("la") <= name.find("n") else (parts[1], parts[0])


def _position(cells: list[str], layout: PositionColumns) -> tuple[float, float]:
    lat, lon = _angle_texts(cells, layout)
    if lon == "?!":
        raise ValueError(f"{lat!r:.40} is not `POINT (lon lat)`, or a pair under a heading such as `lat lon`")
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
        if (
            re.fullmatch(rf"({axis}\w*)?{letters}(ind\w*)?|{axis}\w*(ref|dir|hem)\w*", plain(name))
            and index != column
        ):
            return index
    following = "".join(header[column + 1 : column + 2]).lower()
    return column + 1 if re.fullmatch(r"|[nsew]|hem.*|(north|east).*", following) else -1


def _holds_position(cells: list[str], layout: PositionColumns) -> bool:
    try:
        _position(cells, layout)
    except ValueError:
        return False
    return True


def _has_letter(cells: list[str], layout: PositionColumns) -> bool:
    written = cells[layout.lats[0]].upper() + _hemisphere(cells, layout.hemispheres[0], ("N", "S"))
    return "N" in written or "S" in written
