"""The rows of a node list, from CSV or GeoJSON, with one row for each node."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fogtrail.files.text import read_bytes
from fogtrail.tables.archives import TABLE_SUFFIXES, source_text, unpacked
from fogtrail.tables.headings import column_called
from fogtrail.tables.numbers import is_missing, number_in
from fogtrail.tables.positions import PositionTable, has_positions
from fogtrail.tables.source import SourceFile
from fogtrail.tracks.geojson import geometries, lat_lon

LIMIT_MIB = 8
MOST_NODES = 10_000
MOST_SIGHTINGS = 200_000
ID = ("id", "nodeid", "siteid", "node")
MAC = ("mac", "bssid", "macaddress", "netid")
_MOST_PROPERTIES = 200
# OpenCelliD's files for one country have no header.
_OPENCELLID = "radio mcc net area cell unit lon lat range samples changeable created updated averageSignal"
_OPENCELLID_ROW = re.compile(r"(GSM|UMTS|LTE|NR|CDMA|NBIOT)(,-?[\d.]*){13}$", re.M)


class NodeRow(NamedTuple):
    at: int
    lat: float
    lon: float
    cells: list[str]


class NodeRows(NamedTuple):
    header: list[str]
    rows: list[NodeRow]
    # The columns that have already served, by what for.
    used: dict[str, list[int]]
    decimal_mark: str | None


def read_node_rows(path: Path, file: SourceFile) -> NodeRows:
    suffixes = (*TABLE_SUFFIXES, ".json", ".geojson")
    data = unpacked(
        read_bytes(path, LIMIT_MIB), file, LIMIT_MIB, suffixes, lambda _, head: has_positions(head)
    )
    text = source_text(data, file)
    if b"\0" not in data[:200] and not text.isascii() and "\ufffd" in data.decode(errors="replace"):
        file.note("it is not UTF-8, and is read as Windows-1252; if its names look wrong, save it as UTF-8")
    listed = _from_geojson(text, file) if re.match(r"\s*(\{|\[\s*\{)", text) else _from_table(text, file)
    if (mac := _sighted_by(listed.header)) is not None:
        listed = _one_for_each_address(listed, mac, file)
    if not listed.rows:
        file.fail_at(0, "holds no positions", "Give each node a row, or a GeoJSON point.")
    _check_count(len(listed.rows), file)
    return listed


def _check_count(nodes: int, file: SourceFile) -> None:
    if nodes > MOST_NODES:
        file.fail_at(0, f"lists more than the limit of {MOST_NODES:,} nodes", "Keep those of one site.")


def _from_table(text: str, file: SourceFile) -> NodeRows:
    is_bare_opencellid = _OPENCELLID_ROW.match(text) and file.options.lat_column is None
    if is_bare_opencellid:
        file.options = replace(file.options, lat_column="8", lon_column="7")
    sheet = PositionTable(text, file)
    table = sheet.table
    if is_bare_opencellid:
        table.header[:] = _OPENCELLID.split()
    if _sighted_by(table.header) is None:
        table.limit_rows(MOST_NODES, "nodes")
    table.limit_rows(MOST_SIGHTINGS, "sightings")
    lats, lons, found = sheet.read(range(table.width))
    cells = map(list, zip(*found.cells.values(), strict=True))
    rows = [NodeRow(*row) for row in zip(found.lines, lats, lons, cells, strict=True)]
    return NodeRows(table.header, rows, {"position": sheet.used}, table.decimal_mark)


def _from_geojson(text: str, file: SourceFile) -> NodeRows:
    points: list[tuple[int, float, float, dict[str, Any]]] = []
    for number, (kind, coordinates, properties) in enumerate(geometries(text, file), 1):
        file.at = number
        if kind != "Point":
            file.skip("that are not points")
        elif len(points) <= MOST_NODES:
            points.append((file.at, *lat_lon(coordinates, file), properties))
    header = list(dict.fromkeys(key for *_, properties in points for key in properties))[:_MOST_PROPERTIES]
    rows = [NodeRow(at, lat, lon, [_cell(own.get(key)) for key in header]) for at, lat, lon, own in points]
    return NodeRows(header, rows, {}, ".")


def _cell(value: object) -> str:
    # A fourth place, since 1.234 in a table may be thousands.
    text = "" if value is None else str(value).strip()
    return f"{text}0" if isinstance(value, float) and re.fullmatch(r"\d+\.\d{3}", text) else text


def _sighted_by(header: list[str]) -> int | None:
    """The column of addresses, in a survey such as WiGLE's that has a row for each time a node was heard."""
    return column_called(header, *MAC) if column_called(header, *ID) is None else None


def _one_for_each_address(listed: NodeRows, mac: int, file: SourceFile) -> NodeRows:
    kind, signal = (
        column_called(listed.header, *names) for names in (["type"], ["rssi", "rssidbm", "signal"])
    )
    accuracy = column_called(listed.header, "accuracymeters", "accuracy")
    sightings: dict[str | int, list[NodeRow]] = {}
    for row in listed.rows:
        file.at = row.at
        if kind is not None and row.cells[kind].upper() in ("BT", "BLE"):
            file.skip("that are Bluetooth devices")
        elif row.lat == row.lon == 0 and signal is not None:
            file.skip("at (0, 0), which loggers write when they have no fix")
        else:
            sightings.setdefault(row.at if is_missing(row.cells[mac]) else row.cells[mac].lower(), []).append(
                row
            )

    _check_count(len(sightings), file)

    def weight(row: NodeRow) -> float:
        """The received power, since a node is near where it was loud; less where the fix was vague."""
        dbm = (signal is not None and number_in(row.cells[signal])) or -100
        error_m = (accuracy is not None and number_in(row.cells[accuracy])) or 0
        return float(10 ** (max(-150, min(dbm, 0)) / 10)) / max(10, error_m) ** 2

    rows = []
    for group in sightings.values():
        best, total = max(group, key=weight), sum(map(weight, group))
        north = sum(weight(row) * (row.lat - best.lat) for row in group) / total
        east = sum(weight(row) * ((row.lon - best.lon + 180) % 360 - 180) for row in group) / total
        rows.append(best._replace(lat=round(best.lat + north, 9), lon=round(best.lon + east, 9)))
    if (count := sum(map(len, sightings.values()))) > len(rows):
        file.note(
            f"its {count:,} sightings are of {len(rows):,} addresses, each placed where it was heard best"
        )
    weights = [index for index in (signal, accuracy) if index is not None]
    return listed._replace(rows=rows, used={**listed.used, "weights": weights if count > len(rows) else []})
