"""Writes a table's rows as CSV, JSON Lines, GPX or GeoJSON, always in UTF-8."""

import itertools
import json
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from typing import Any, BinaryIO
from xml.sax.saxutils import escape

import msgspec

from fogtrail.tables.writing import csv_text as csv_text
from trials.results.store.schema import TrialFacts
from trials.results.store.tables import Row, Schema

# A walk is cut where its fixes are further apart than this, so that no line is drawn where nobody went.
GAP_S = 10.0

_CELLS: dict[type, Callable[[Any], str]] = {
    int: str,
    float: repr,
    bool: lambda flag: "true" if flag else "false",
    str: csv_text,
    object: lambda value: csv_text(json.dumps(value, ensure_ascii=False)),
}


def write_csv(columns: Schema, rows: Iterable[Row], out: BinaryIO) -> None:
    cells = [(name, _CELLS[kind]) for name, kind in columns.items()]
    out.write(",".join(columns).encode() + b"\n")
    for row in rows:
        line = ",".join(["" if row[name] is None else cell(row[name]) for name, cell in cells])
        out.write(line.encode() + b"\n")


def write_jsonl(rows: Iterable[Row], out: BinaryIO) -> None:
    encode, remaining = msgspec.json.Encoder().encode_lines, iter(rows)
    while chunk := list(itertools.islice(remaining, 1000)):
        out.write(encode(chunk))


def write_gpx(facts: TrialFacts, positions: Iterable[Row], out: BinaryIO) -> None:
    out.write(b'<?xml version="1.0" encoding="UTF-8"?>\n')
    out.write(b'<gpx version="1.1" creator="fogtrail" xmlns="http://www.topografix.com/GPX/1/1">\n')
    for device, segments in _walks(positions).items():
        out.write(f"<trk><name>{escape(device)}</name>\n".encode())
        for segment in segments:
            out.write(b"<trkseg>\n")
            for time_s, lat, lon in segment:
                point = (
                    f'<trkpt lat="{lat:.8f}" lon="{lon:.8f}"><time>{_time(facts, time_s)}</time></trkpt>\n'
                )
                out.write(point.encode())
            out.write(b"</trkseg>\n")
        out.write(b"</trk>\n")
    out.write(b"</gpx>\n")


def write_geojson_walks(facts: TrialFacts, positions: Iterable[Row], out: BinaryIO) -> None:
    features = []
    for device, segments in _walks(positions).items():
        for segment in segments:
            spots = [[lon, lat] for _, lat, lon in segment]
            times = [_time(facts, time_s) for time_s, _, _ in segment]
            about = {"device": device, "start_s": segment[0][0], "end_s": segment[-1][0], "coordTimes": times}
            line = _feature("LineString", spots, about)
            features.append(line if spots[1:] else _feature("Point", spots[0], about))
    _write_features(features, out)


def write_geojson_nodes(statuses: Iterable[Row], out: BinaryIO) -> None:
    """Each node where it last stood."""
    latest = {row["node"]: row for row in statuses}.values()
    about = ("node", "level", "parent", "members", "slots")
    _write_features([_feature("Point", [r["lon"], r["lat"]], {k: r[k] for k in about}) for r in latest], out)


def _feature(kind: str, coordinates: object, about: Row) -> Row:
    return {"type": "Feature", "geometry": {"type": kind, "coordinates": coordinates}, "properties": about}


def _write_features(features: list[Row], out: BinaryIO) -> None:
    out.write(msgspec.json.encode({"type": "FeatureCollection", "features": features}) + b"\n")


def _walks(positions: Iterable[Row]) -> dict[str, list[list[tuple[float, float, float]]]]:
    fixes = defaultdict(list)
    for row in positions:
        fixes[row["device"]].append((row["time_s"], row["lat"], row["lon"]))
    walks = {}
    for device, walk in sorted(fixes.items()):
        steps_s = [b[0] - a[0] for a, b in itertools.pairwise(walk)]
        # A source that always reports seldom has no gaps.
        gap_s = max(GAP_S, 3 * sorted(steps_s)[(len(steps_s) - 1) // 2]) if steps_s else GAP_S
        cuts = [0, *(index for index, step_s in enumerate(steps_s, 1) if step_s > gap_s), len(walk)]
        walks[device] = [walk[start:end] for start, end in itertools.pairwise(cuts)]
    return walks


def _time(facts: TrialFacts, time_s: float) -> str:
    moment = datetime.fromtimestamp(facts.opened_unix_s + facts.zero_s, UTC) + timedelta(seconds=time_s)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
