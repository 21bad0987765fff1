"""Makes a site's nodes from a list in CSV or GeoJSON."""

import re
from collections import Counter
from pathlib import Path
from typing import Any, Literal

import msgspec

from fogtrail.files.toml import is_id
from fogtrail.site import Node
from fogtrail.tables.angles import check_position
from fogtrail.tables.headings import Units, column_called, columns_note, heading, mebibytes, metres, plain
from fogtrail.tables.numbers import NumberColumn, is_missing, number_in
from fogtrail.tables.source import SourceFile, TableOptions
from trials.planning.layout import usual_size, with_hierarchy
from trials.planning.node_rows import ID, MAC, NodeRows, read_node_rows

# Whether a file's levels count up from the walkers, as ours do, or down from the cloud.
Direction = Literal["up", "down"]

_LABEL = ("label", "name", "ssid", "details", "description")
# OpenCelliD numbers a cell within its area and network.
_CELL = ("radio", "mcc", "net", "area", "cell")
_NUMBERS: dict[str, tuple[tuple[str, ...], Units]] = {
    "range_m": (("range", "radius", "coverage", "coverageradius", "coveragerange"), metres),
    "mips": (("mips", "cpumips", "cpu", ""), lambda unit: {"mips": 1.0, "gips": 1000.0}.get(unit.lower())),
    "slots": (("slots",), lambda _: None),
    "ram_mb": (("ram", "memory", "mem"), mebibytes),
}
_LEVEL_NUMBER = re.compile(r"(?:l|level|tier)? ?(\d\d?)([.,]0*)?", re.I)


def import_nodes(
    path: Path | str,
    range_m: float | None = None,
    direction: Direction | None = None,
    options: TableOptions | None = None,
) -> tuple[list[Node], list[str]]:
    """The nodes, and notes on what was assumed. `range_m` is for level-1 nodes that have none."""
    file = SourceFile(path, options)
    listed = _NodeList(read_node_rows(Path(path), file), file)
    nodes = listed.nodes(range_m, direction)
    notes = [*file.notes(), *filter(None, [columns_note(listed.header, listed.used)])]
    if column_called(listed.header, "parent") is not None:
        notes.append("the file's parents are not kept, since each node joins the nearest one a level up")
    if all(node.level == 1 for node in nodes):
        count, nodes = len(nodes), with_hierarchy(nodes)
        notes.append(f"all {count} nodes are at level 1, so {len(nodes) - count} were added above them")
    return nodes, notes


class _NodeList:
    """A file's rows, and which of their columns have been `used` for what."""

    def __init__(self, listed: NodeRows, file: SourceFile) -> None:
        self.header, self._rows, self.used, self._decimal_mark = listed
        self._file = file

    def nodes(self, range_m: float | None, direction: Direction | None) -> list[Node]:
        given, labels = self._given_ids(), self._texts("label", *_LABEL)
        names = self._texts("id", "name") if not all(given) else given
        levels = self._levels([own or name for own, name in zip(given, names, strict=True)], direction)
        hosts = self._texts("host", "host", "hostname")
        numbers = {key: self._numbers(key) for key in _NUMBERS}
        ids, namesakes = self._ids(given, names), Counter(labels)
        nodes = []
        for index, (at, lat, lon, _) in enumerate(self._rows):
            self._file.at = at
            if lat == lon == 0:
                self._file.fail("the node stands at (0, 0)", "Give its position, or remove it.")
            check_position(lat, lon, self._file)
            name, label, level = ids[index], labels[index], levels[index]
            fields: dict[str, Any] = {
                "id": name,
                "level": level,
                "lat": lat,
                "lon": lon,
                "host": hosts[index],
            }
            fields["label"] = None if label == name and namesakes[label] == 1 else label
            fields["cloud"] = level > 1 and bool(re.fullmatch(r"(?i)cloud|data ?cent(er|re)", label or name))
            fields |= usual_size(level, fields["cloud"])
            fields["range_m"] = range_m if level == 1 else None
            fields |= {key: values[index] for key, values in numbers.items() if values[index] is not None}
            try:
                nodes.append(msgspec.convert(fields, Node))
            except msgspec.ValidationError as error:
                self._file.fail(str(error).replace("`$.", "`"), "Fix that value.")
        return nodes

    def _texts(self, role: str | None, *names: str) -> list[str | None]:
        """Each row's first value in the columns with these names."""
        columns = [index for name in names if (index := column_called(self.header, name)) is not None]
        found = [next((at for at in columns if not is_missing(row.cells[at])), None) for row in self._rows]
        if role:
            self.used.setdefault(role, []).extend(at for at in columns if at in found)
        return [
            None if at is None else _printable(row.cells[at])
            for row, at in zip(self._rows, found, strict=True)
        ]

    def _given_ids(self) -> list[str | None]:
        if column_called(self.header, *ID) is not None:
            return self._texts("id", *ID)
        if all(column_called(self.header, name) is not None for name in _CELL[1:]):
            parts = zip(*(self._texts("id", name) for name in _CELL), strict=True)
            return ["-".join(filter(None, each)) for each in parts]
        if column_called(self.header, "name") is not None:
            return [None] * len(self._rows)
        return [mac and mac.replace(":", "-") for mac in self._texts("id", *MAC)]

    def _ids(self, given: list[str | None], names: list[str | None]) -> list[str]:
        """The file's ids must differ. Names need not, and are numbered."""
        file, ids, repeats = self._file, [], Counter[str]()
        seen, taken = set[str | None](), set[str]()
        reserved = {own.casefold() for own in given if own}
        for number, (row, own, name) in enumerate(zip(self._rows, given, names, strict=True), 1):
            if own is not None and own.casefold() in seen:
                file.fail_at(row.at, f"duplicate id `{own}`", "Rename one of them.")
            seen.add(own and own.casefold())
            wanted = own or name or f"n{number}"
            stem = wanted if is_id(wanted) else re.sub(r"[^\w.-]+", "-", wanted).strip("-._")[:56]
            safe = stem = stem if is_id(stem) else f"n{number}"
            if safe != wanted:
                file.note("some ids were changed to letters, digits, `_`, `.` and `-`")
            while safe.casefold() in taken or (safe != own and safe.casefold() in reserved):
                repeats[stem.casefold()] += 1
                safe = f"{stem[:56]}-{repeats[stem.casefold()] + 1}"
                file.note("nodes that share a name have numbered ids")
            taken.add(safe.casefold())
            ids.append(safe)
        return ids

    def _levels(self, ids: list[str | None], direction: Direction | None) -> list[int]:
        file, names = self._file, ["level", "tier"]
        # A GIS names the layer that a point came from, and a Wi-Fi scan gives the signal's level.
        if all(_LEVEL_NUMBER.fullmatch(text or "") for text in self._texts(None, "layer")):
            names.append("layer")
        if all((number_in(text or "") or 0) < -10 for text in self._texts(None, "level")):
            names.remove("level")
        texts = self._texts("level", *names)
        if not any(texts):
            return [1] * len(texts)
        levels = []
        for row, text in zip(self._rows, texts, strict=True):
            if not (found := _LEVEL_NUMBER.fullmatch(text or "")):
                file.fail_at(row.at, f"the level is {text or ''!r:.30}", "Give every node a whole number.")
            levels.append(int(found[1]))
        low, high = min(levels), max(levels)
        if (direction or _direction(ids, self._texts(None, "parent"), levels)) == "down":
            file.note(
                f"its levels count down from the cloud, so {high} became 1 (--levels up keeps their order)"
            )
            return [high + 1 - level for level in levels]
        if low != 1:
            file.note(f"its level {low} became level 1")
        return [level + 1 - low for level in levels]

    def _numbers(self, key: str) -> list[float | None]:
        file, units = self._file, _NUMBERS[key][1]
        index = next((i for i, name in enumerate(self.header) if _is_heading_of(name, key)), None)
        if index is None:
            return [None] * len(self._rows)
        title, cells = heading(self.header[index], units), [row.cells[index] for row in self._rows]
        if title.unit and title.scale is None and key in ("range_m", "ram_mb"):
            fix = f"Convert it, and head the column `{key}`."
            file.fail_at(0, f"the unit of `{self.header[index]}` is not known", fix)
        self.used[key] = [index]
        read = NumberColumn(file, cells[:300], self._decimal_mark, units, title.scale or 1.0)
        values: list[float | None] = []
        for row, cell in zip(self._rows, cells, strict=True):
            file.at = row.at
            # A fraction of a metre or a MIPS is as unlikely as a spreadsheet's point between thousands.
            if (title.scale or 1) == 1 and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) and read(cell) < 20:
                file.fail(
                    f"`{key}` is {cell}, which may be thousands or a fraction",
                    "Write it without a separator.",
                )
            if key == "ram_mb" and title.scale is None and (number_in(cell) or 128) < 128:
                file.fail(f"the memory is {cell}, with no unit", "Head the column `RAM (GB)` or `RAM (MB)`.")
            value = round(read(cell), 0 if key == "ram_mb" else 6)
            # OpenCelliD writes a range of 0 for a cell that was heard once.
            unknown = is_missing(cell) or (key == "range_m" and value == 0)
            values.append(None if unknown else int(value) if value.is_integer() else value)
        return values


def _printable(text: str) -> str:
    """On one line, with no codes for a terminal."""
    return " ".join(re.sub(r"\x1b\[[\d;]*m|[\0-\x08\x0e-\x1f\x7f]", "", text).split())


def _is_heading_of(name: str, key: str) -> bool:
    stems, units = _NUMBERS[key]
    title = heading(name, units)
    # `cpu` may count cores, and `coverage` may be a word.
    needs_unit = title.stem in ("cpu", "coverage", "")
    return plain(name) == plain(key) or (title.stem in stems and (title.scale is not None or not needs_unit))


def _direction(ids: list[str | None], parents: list[str | None], levels: list[int]) -> Direction:
    """By where parents stand, if the file names them. Otherwise the root is at the end with fewer nodes."""
    level_of = dict(zip(ids, levels, strict=True))
    rise = sum(level_of.get(parent, own) - own for parent, own in zip(parents, levels, strict=True) if parent)
    counts = Counter(levels)
    return "down" if (rise or counts[min(levels)] - counts[max(levels)]) < 0 else "up"
