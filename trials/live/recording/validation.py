"""Decodes a batch's records, and holds back those that are malformed or not the sender's to make."""

import math

import msgspec

from broker.telemetry.batch_format import MALFORMED
from fogtrail.files.toml import is_id
from fogtrail.modules.values import to_json
from fogtrail.protocol import topics
from fogtrail.protocol.records import AnyRecord, Event, NodeStatus, Position, Record, TaskDone

_decode_all = msgspec.msgpack.Decoder(list[AnyRecord], strict=False).decode
_decode_one = msgspec.msgpack.Decoder(AnyRecord, strict=False).decode
_split = msgspec.msgpack.Decoder(list[msgspec.Raw]).decode
_LARGEST = 1e15
_COUNTS = ("seq", "count", "sent", "completed", "lost", "skipped", "bytes")


def is_source(address: str) -> bool:
    kind, _, name = address.partition("/")
    return kind in ("node", "device") and is_id(name)


def screen(source: str, encoded: msgspec.Raw) -> tuple[list[Record], int]:
    """The good records, and how many were not. One bad record does not cost its neighbours."""
    candidates: list[Record | None]
    try:
        candidates = [*_decode_all(encoded)]
    except MALFORMED:
        try:
            candidates = [_one(raw) for raw in _split(encoded)]
        except MALFORMED:
            return [], 1
    good = [record for record in candidates if record and _is_sane(record) and _belongs(source, record)]
    impossible = [record for record in good if isinstance(record, TaskDone) and record.latency_ms <= 0]
    if not impossible:
        return good, len(candidates) - len(good)
    good = [record for record in good if not (isinstance(record, TaskDone) and record.latency_ms <= 0)]
    return [*good, _impossible_latencies(impossible)], len(candidates) - len(good)


def _impossible_latencies(tasks: list[TaskDone]) -> Event:
    """Their results are kept in its data, though no table of tasks will have them."""
    device = tasks[0].device
    text = (
        f"{device} timed {len(tasks):,} tasks at zero or less, so they are left out. Its clock is too coarse: "
        "upgrade fogtrail on it."
    )
    rows = [[task.session, task.seq, task.latency_ms, _readable(task.value)] for task in tasks]
    return Event(tasks[-1].t, "impossible-latency", text, "warning", device, data={"tasks": rows})


def _readable(value: bytes) -> str | bytes:
    try:
        return to_json(value)
    except MALFORMED:
        return value


def _one(raw: msgspec.Raw) -> Record | None:
    try:
        record: Record = _decode_one(raw)
    except MALFORMED:
        return None
    return record


def _is_sane(record: Record) -> bool:
    """NaN fails every comparison here. A missing reading that came as NaN becomes None."""
    if not abs(record.t) < 1e11:
        return False
    if isinstance(record, TaskDone):
        figures = (record.latency_ms, record.energy_j, record.module_ms, record.queue_ms)
        if record.predicted_ms is not None and not abs(record.predicted_ms) < _LARGEST:
            record.predicted_ms = None
        if not (sum(map(abs, figures)) < _LARGEST and min(figures[1:]) >= 0):
            return False
        if record.latency_ms > 0:
            # A client of the first release left its own modules' time out of the latency.
            record.latency_ms = max(record.latency_ms, record.module_ms + record.queue_ms)
        return 0 <= record.seq < _LARGEST and abs(record.session) < 2**63
    if isinstance(record, Position | NodeStatus) and not (abs(record.lat) <= 90 and abs(record.lon) <= 180):
        return False
    optional = record.__struct_fields__[::-1][: len(record.__struct_defaults__)]
    for name, default in zip(optional, record.__struct_defaults__[::-1], strict=True):
        value = getattr(record, name)
        if default is None and isinstance(value, float) and math.isnan(value):
            setattr(record, name, None)
    for name, value in msgspec.structs.asdict(record).items():
        if name in _COUNTS and not 0 <= value < _LARGEST:
            return False
        numbers = value.values() if isinstance(value, dict) and name != "data" else [value]
        if not all(
            abs(n) < (2**63 if isinstance(n, int) else _LARGEST)
            for n in numbers
            if isinstance(n, int | float)
        ):
            return False
    return True


def _belongs(source: str, record: Record) -> bool:
    name = topics.id_of(source)
    if source != topics.device(name):
        device = getattr(record, "device", None)
        return record.node == name if isinstance(record, NodeStatus) else device is None or is_id(device)
    if isinstance(record, Event) and record.device is None:
        record.device = name
    return getattr(record, "device", None) == name
