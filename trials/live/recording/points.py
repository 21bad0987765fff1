"""A trial's rows as InfluxDB's line protocol.

A point's time is its row's stored time, to the microsecond, plus up to 999 ns taken from the row's number. So
two rows never overwrite each other, and a row that is sent again overwrites only itself.
"""

import functools
import math
import re
from collections.abc import Iterator
from typing import Any

import msgspec

from fogtrail.modules import values
from fogtrail.protocol import records
from trials.results.store.downtime import is_timed, measured_moves
from trials.results.store.reader import Trial
from trials.results.store.schema import TrialFacts
from trials.results.store.tables import record_schema

# For each kind of record, its measurement and the fields that are tags.
MEASUREMENTS: dict[type[records.Record], tuple[str, tuple[str, ...]]] = {
    records.NodeStatus: ("node", ("node",)),
    records.DeviceStatus: ("device", ("device",)),
    records.Position: ("position", ("device",)),
    records.Handover: ("handover", ("device",)),
    records.PlacementChange: ("placement", ("device", "module")),
    records.Migration: ("migration", ("device", "mode", "module")),
    records.RadioStatus: ("signal", ("device",)),
    records.LinkStatus: ("link", ("device", "kind", "node", "peer")),
    records.TasksLost: ("loss", ("device",)),
    records.TasksSkipped: ("skip", ("device",)),
    records.Event: ("event", ("device", "kind", "level", "node")),
}
_MOST_TEXT = 16_000  # InfluxDB takes 64 KiB in a field, and a character can take four bytes.
_LATEST_US = 9 * 10**15
_decode = msgspec.msgpack.Decoder(records.AnyRecord).decode
_schema = functools.cache(record_schema)


def trial_line(facts: TrialFacts) -> str:
    about = {"name": facts.name, "site": facts.site, "policy": facts.policy, "migration": facts.migration}
    fields = ",".join(f"{name}={_text(value)}" for name, value in {**about, "mode": facts.setup.mode}.items())
    return f"trial,trial={facts.id} {fields} {_stamp(facts, 0.0, 0)}"


def task_lines(trial: Trial, after_block: int, last_block: int) -> Iterator[str]:
    """`trial.facts.zero_s` must be 0: a point's time must not move when the trial's start is set."""
    facts = trial.facts
    names = ("device", "controller", "seq", "due_s", "latency_ms", "energy_j", "queue_ms", "module_ms")
    series = [f"task,device={_tag(device)},trial={facts.id}" for device in trial.devices]
    controllers = [_text(name or "") for name in trial.names]
    for tasks in trial.tasks(after_block, last_block):
        columns = [tasks[name].tolist() for name in (*names, "interrupted")]
        for device, controller, seq, due_s, latency, energy, queue, module, waited in zip(
            *columns, strict=True
        ):
            yield (
                f"{series[device]} latency_ms={latency!r},energy_j={energy!r},queue_ms={queue!r},"
                f"module_ms={module!r},seq={seq}i,interrupted={int(waited)}i,"
                f"controller={controllers[controller]} {_stamp(facts, due_s, seq)}"
            )


def record_lines(
    trial: Trial, after_id: int, last_id: int, only: type[records.Record] | None = None
) -> Iterator[str]:
    query = "SELECT id, body FROM records WHERE id > ? AND id <= ? AND kind = coalesce(?, kind)"
    downtimes_ms = functools.cache(lambda: _downtimes_ms(trial))
    for number, body in trial.database.execute(
        query, (after_id, last_id, only.stored_kind() if only else None)
    ).fetchall():
        record = _decode(body)
        if isinstance(record, records.Migration) and not is_timed(record):
            record.downtime_ms = downtimes_ms().get((record.device, record.module, record.t), math.nan)
        measurement, tag_names = MEASUREMENTS[type(record)]
        found = {name: value for name, value in msgspec.structs.asdict(record).items() if value is not None}
        tags = "".join(f",{name}={_tag(found[name])}" for name in tag_names if found.get(name))
        fields = ",".join(
            f"{name}={text}"
            for name, kind in _schema(type(record)).items()
            if name in found and name not in tag_names and (text := _field(found[name], kind))
        )
        yield f"{measurement}{tags},trial={trial.facts.id} {fields} {_stamp(trial.facts, record.t, number)}"


def _downtimes_ms(trial: Trial) -> dict[tuple[str, str, float], float]:
    """None are known while a trial is recorded, since the results that measure them may still be under way."""
    moves = measured_moves(trial) if trial.facts.status != "recording" else []
    return {(move.device, move.module, move.t): move.downtime_ms for move in moves}


def _stamp(facts: TrialFacts, stored_s: float, number: int) -> int:
    microseconds = round(facts.opened_unix_s * 1e6) + round(stored_s * 1e6)
    return max(-_LATEST_US, min(microseconds, _LATEST_US)) * 1000 + number % 1000


def _field(value: Any, kind: type) -> str | None:
    """By the declared type, as 0 and 0.0 are two types to InfluxDB. A flag is 0 or 1, to be summed."""
    if kind is float:
        return repr(float(value)) if math.isfinite(value) else None
    if kind in (int, bool):
        return f"{int(value)}i"
    return _text(value if kind is str else values.to_json(values.encode(value)))


def _text(text: str) -> str:
    return '"' + text[:_MOST_TEXT].replace("\\", "\\\\").replace('"', '\\"') + '"'


def _tag(text: str) -> str:
    """The protocol has no way to write a line end in a tag, nor a backslash safely."""
    return re.sub(r"[ ,=]", r"\\\g<0>", re.sub(r'[\\"\x00-\x1f]', "_", text[:200]))
