"""Reads a list of nodes from CSV or GeoJSON."""

import re
from collections import Counter
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgspec

from device_client.tracks.geojson import geometries, lat_lon
from device_client.tracks.sheet import is_missing, read_sheet, words
from device_client.tracks.track import TrackBuilder, TrackOptions
from fogtrail.files.text import read_text
from fogtrail.files.toml import is_id
from fogtrail.site import Node
from trials.planning.layout import usual_size, with_hierarchy

LIMIT_MIB = 8
MOST_NODES = 10_000
# Whether a file's levels count up from the walkers, as ours do, or down from the cloud.
Direction = Literal["up", "down"]

_ID = ("id", "nodeid", "siteid", "node", "name")
_LABEL = ("label", "name", "details", "description")
_LEVEL = ("level", "tier", "layer")
_NUMBERS = {
    "range_m": ("rangem", "range", "radiusm", "radius"),
    "mips": ("mips",),
    "slots": ("slots",),
    "ram_mb": ("rammb",),
}


class _Entry(NamedTuple):
    at: int
    lat: float
    lon: float
    # By each column's name in lower case, without punctuation.
    cells: dict[str, str]

    def get(self, names: tuple[str, ...]) -> str | None:
        return next((self.cells[name] for name in names if not is_missing(self.cells.get(name, ""))), None)


def import_nodes(
    path: Path | str,
    range_m: float | None = None,
    direction: Direction | None = None,
    options: TrackOptions | None = None,
) -> tuple[list[Node], list[str]]:
    """The nodes, and notes on what was assumed. `range_m` is for level-1 nodes that have none."""
    file = TrackBuilder(path, options or TrackOptions())
    entries = _entries(read_text(Path(path), LIMIT_MIB), file)
    file.at = 0
    if not entries:
        file.fail("holds no positions", "Give each node a row, or a GeoJSON point.")
    if len(entries) > MOST_NODES:
        file.fail(f"lists more than the limit of {MOST_NODES:,} nodes", "Keep those of one site.")
    nodes: dict[str, Node] = {}
    for entry, level in zip(entries, _levels(entries, direction, file), strict=True):
        file.at = entry.at
        if entry.lat == entry.lon == 0:
            file.fail("the node stands at (0, 0)", "Give its position, or remove it.")
        file.add(entry.lat, entry.lon, None)
        node = _node(entry, level, f"n{len(nodes) + 1}", range_m, file)
        if node.id.casefold() in nodes:
            file.fail(f"duplicate id `{node.id}`", "Rename one of them.")
        nodes[node.id.casefold()] = node
    notes, listed = file.finish().notes, list(nodes.values())
    if any("parent" in entry.cells for entry in entries):
        notes.append("the file's parents are not kept, since each node joins the nearest one a level up")
    if all(node.level == 1 for node in listed):
        listed = with_hierarchy(listed)
        notes.append(
            f"all {len(nodes)} nodes are at level 1, so {len(listed) - len(nodes)} were added above them"
        )
    return listed, notes


def _entries(text: str, file: TrackBuilder) -> list[_Entry]:
    if not re.match(r"\s*(\{|\[\s*\{)", text):
        sheet = read_sheet(text, file)
        names = ["".join(words(name)) for name in sheet.header]
        return [_Entry(*row[:3], dict(zip(names, row.cells, strict=False))) for row in sheet.rows]
    entries = []
    for number, (kind, coordinates, properties) in enumerate(geometries(text, file), 1):
        file.at = number
        if kind == "Point":
            cells = {"".join(words(key)): str(value).strip() for key, value in properties.items()}
            entries.append(_Entry(file.at, *lat_lon(coordinates, file), cells))
        else:
            file.skip("that are not points")
    return entries


def _levels(entries: list[_Entry], direction: Direction | None, file: TrackBuilder) -> list[int]:
    if not any(entry.get(_LEVEL) for entry in entries):
        return [1] * len(entries)
    levels = []
    for entry in entries:
        file.at = entry.at
        if not (found := re.fullmatch(r"(\d\d?)([.,]0*)?", entry.get(_LEVEL) or "")):
            file.fail(f"the level is {entry.get(_LEVEL) or ''!r:.30}", "Give every node a whole number.")
        levels.append(int(found[1]))
    low, high = min(levels), max(levels)
    if (direction or _direction(entries, levels)) == "down":
        file.note(f"its levels count down from the cloud, so {high} became 1 (--levels up keeps their order)")
        return [high + 1 - level for level in levels]
    if low != 1:
        file.note(f"its level {low} became level 1")
    return [level + 1 - low for level in levels]


def _direction(entries: list[_Entry], levels: list[int]) -> Direction:
    """By where parents stand, if the file names them. Otherwise the root is at the end with fewer nodes."""
    level_of = {entry.get(_ID): level for entry, level in zip(entries, levels, strict=True)}
    parents = [entry.get(("parent",)) for entry in entries]
    rise = sum(level_of.get(parent, own) - own for parent, own in zip(parents, levels, strict=True) if parent)
    counts = Counter(levels)
    return "down" if (rise or counts[min(levels)] - counts[max(levels)]) < 0 else "up"


def _node(entry: _Entry, level: int, spare_id: str, range_m: float | None, file: TrackBuilder) -> Node:
    given = entry.get(_ID) or spare_id
    name = given if is_id(given) else re.sub(r"[^\w.-]+", "-", given).strip("-.")[:63] or spare_id
    if name != given:
        file.note("some ids were changed to letters, digits, `_`, `.` and `-`")
    label = entry.get(_LABEL)
    fields: dict[str, Any] = {"id": name, "level": level, "lat": entry.lat, "lon": entry.lon}
    fields |= {"label": None if label == name else label, "host": entry.get(("host", "hostname"))}
    fields["cloud"] = level > 1 and bool(re.fullmatch(r"(?i)cloud|data ?cent(er|re)", label or name))
    fields |= usual_size(level, fields["cloud"])
    fields["range_m"] = range_m if level == 1 else None
    for key, names in _NUMBERS.items():
        if (text := entry.get(names)) is not None:
            fields[key] = _number(text, key, file)
    try:
        return msgspec.convert(fields, Node)
    except msgspec.ValidationError as error:
        file.fail(str(error).replace("`$.", "`"), "Mend that value.")


def _number(text: str, key: str, file: TrackBuilder) -> float:
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
        file.fail(f"`{key}` is {text}, which may be thousands or a fraction", "Write it without a separator.")
    if not re.fullmatch(r"\d{1,12}([.,]\d*)?", text):
        file.fail(f"`{key}` is {text!r:.30}", "Give a plain number, with no unit.")
    number = float(text.replace(",", "."))
    return int(number) if number.is_integer() else number
