"""A trial's tables, as users see them: their columns, and their rows."""

import json
import math
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np
from msgspec import inspect
from numpy.typing import NDArray

from fogtrail.errors import InputError
from fogtrail.files.toml import suggestion
from fogtrail.modules import values
from fogtrail.protocol import records
from trials.results.store.downtime import measured_moves
from trials.results.store.stored_trial import StoredTrial

Row = dict[str, Any]
# A column's type: str, int, float, bool, or object for one that holds any JSON value.
Schema = dict[str, type]

_TASKS: Schema = {
    "device": str,
    "seq": int,
    "due_s": float,
    "latency_ms": float,
    "energy_j": float,
    "controller": str,
    "interrupted": bool,
    "link_ms": float,
    "queue_ms": float,
    "module_ms": float,
    "predicted_ms": float,
    "paper_ms": float,
    "paper_j": float,
    "paper_cost": float,
    "session": int,
}
_RESULTS: Schema = {"device": str, "seq": int, "value": object, "session": int}
RECORDS: dict[str, type[records.Record]] = {
    "migrations": records.Migration,
    "handovers": records.Handover,
    "placements": records.PlacementChange,
    "positions": records.Position,
    "nodes": records.NodeStatus,
    "devices": records.DeviceStatus,
    "signals": records.RadioStatus,
    "links": records.LinkStatus,
    "losses": records.TasksLost,
    "skipped": records.TasksSkipped,
    "events": records.Event,
}
TABLES = ["tasks", "results", *RECORDS]
_TYPES = {inspect.IntType: int, inspect.FloatType: float, inspect.BoolType: bool}
_TYPES |= {inspect.StrType: str, inspect.LiteralType: str}  # type: ignore[dict-item]


def schema(table: str) -> Schema:
    if table not in TABLES:
        raise InputError(f"--table {table}", "a trial has no such table", suggestion(table, TABLES))
    if table not in RECORDS:
        return _TASKS if table == "tasks" else _RESULTS
    columns = record_schema(RECORDS[table])
    if table != "migrations":
        return {"time_s": float, **columns}
    first = {name: columns[name] for name in ("device", "module", "source", "destination", "mode")}
    return {**first, "start_s": float, "end_s": float, "downtime_ms": float, "bytes": int, **columns}


def record_schema(kind: type[records.Record]) -> Schema:
    info = inspect.type_info(kind)
    assert isinstance(info, inspect.StructType)
    columns = {}
    for field in info.fields[1:]:
        inner = field.type.types[0] if isinstance(field.type, inspect.UnionType) else field.type
        columns[field.name] = _TYPES.get(type(inner), object)
    return columns


def rows(trial: StoredTrial, table: str) -> Iterator[Row]:
    # Not a generator itself, so that a wrong name fails at once.
    return _rows(trial, table, schema(table))


def _rows(trial: StoredTrial, table: str, columns: Schema) -> Iterator[Row]:
    with trial.snapshot():
        if table == "tasks":
            for chunk in task_columns(trial):
                for row in zip(*map(_plain, chunk.values()), strict=True):
                    yield dict(zip(chunk, row, strict=True))
        elif table == "results":
            for device, session, seq, value in trial.results():
                yield {
                    "device": device,
                    "seq": seq,
                    "value": json.loads(values.to_json(value)),
                    "session": session,
                }
        else:
            for record in measured_moves(trial) if table == "migrations" else trial.records(RECORDS[table]):
                yield _record_row(record, columns)


def task_columns(trial: StoredTrial) -> Iterator[dict[str, NDArray[Any]]]:
    """The table `tasks` in chunks, with NaN for what is not known."""
    devices = np.array(trial.devices, object)
    for tasks in trial.tasks():
        tasks |= {"device": devices[tasks["device"]], "controller": trial.names[tasks["controller"]]}
        tasks["link_ms"] = np.maximum(0, tasks["latency_ms"] - tasks["module_ms"] - tasks["queue_ms"]).round(
            6
        )
        tasks["due_s"] = tasks["due_s"].round(6) + 0.0
        yield {name: tasks[name] for name in _TASKS}


def _plain(column: NDArray[Any]) -> list[Any]:
    if column.dtype.kind == "f" and not (known := np.isfinite(column)).all():
        column = np.where(known, column.astype(object), None)  # type: ignore[call-overload]
    return list(column.tolist())


def _record_row(record: records.Record, columns: Schema) -> Row:
    found = msgspec.structs.asdict(record)
    found["time_s"] = found["end_s"] = round(record.t, 6) + 0.0
    if isinstance(record, records.Migration):
        found["start_s"] = round(record.t - record.total_ms / 1000, 6) + 0.0
        found["downtime_ms"] = None if math.isnan(record.downtime_ms) else record.downtime_ms
    return {name: _as_json(found[name]) if kind is object else found[name] for name, kind in columns.items()}


def _as_json(value: Any) -> Any:
    return json.loads(values.to_json(values.encode(value))) if value else value
