"""summary.json: a trial's headline figures. A figure that is not known is null, never zero."""

import json
import math
import threading
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from fogtrail.files.stored import replace_file
from fogtrail.protocol.records import Event, Handover, Migration, NodeStatus
from trials.results.store import schema
from trials.results.store.freshness import freshness_figures
from trials.results.store.paper_metrics import paper_metrics, schedule_numbers
from trials.results.store.servers import server_figures
from trials.results.store.standbys import backup_figures, standby_figures
from trials.results.store.stored_trial import StoredTrial
from trials.results.store.totals import Totals, count

QUANTILES = {"min": 0.0, "p50": 0.5, "p95": 0.95, "p99": 0.99, "max": 1.0}
_one_at_a_time = threading.Lock()


def write_summary(folder: Path) -> dict[str, Any]:
    # A slow reading of an open trial must not land on top of the final one.
    with _one_at_a_time, StoredTrial(folder) as trial, trial.snapshot():
        summary = summarise(trial)
        save_summary(folder, summary)
    return summary


def save_summary(folder: Path, summary: dict[str, Any]) -> None:
    replace_file(folder / schema.SUMMARY_FILE, json.dumps(summary, indent=2).encode() + b"\n")


def summarise(trial: StoredTrial, totals: Totals | None = None) -> dict[str, Any]:
    facts, totals = trial.facts, totals or count(trial)
    devices = totals.devices.values()
    events = list(trial.records(Event))
    moves = list(trial.records(Migration))
    handovers = sum(1 for _ in trial.records(Handover))
    summary = {
        "format": schema.FORMAT,
        "trial": facts.id,
        "site": facts.site,
        "status": facts.status,
        "mode": facts.setup.mode,
        "runtime": facts.setup.runtime,
        "broker": facts.setup.broker,
        "policy": facts.policy,
        "migration": facts.migration,
        "seed": facts.seed,
        "started": datetime.fromtimestamp(facts.opened_unix_s + facts.zero_s, UTC).isoformat("T", "seconds"),
        "seconds": facts.setup.seconds,
        "duration_s": totals.last_due_s - totals.first_due_s,
        "devices": len(devices),
        "tasks": {
            "sent": sum(device.sent for device in devices) if devices or not _is_cut_short(facts) else None,
            "completed": sum(device.completed for device in devices),
            "lost": totals.lost,
            "skipped": sum(device.skipped for device in devices),
            "duplicated": sum(device.rows - device.completed for device in devices),
            "interrupted": round(totals.sum("interrupted")),
        },
        "latency_ms": _latency(totals),
        "latency_with_lost_ms": _latency_with_lost(totals),
        "freshness": freshness_figures([age for device in devices for age in device.ages]),
        "deadline": _deadline(trial, totals),
        "energy_j": _energy(trial, totals),
        "energy_counts_overlap": facts.idle_w is None,
        "traffic_bytes": _traffic(trial),
        "handovers": handovers,
        "migrations": len(moves),
        "failed_migrations": sum(event.kind == "migration-failed" for event in events),
        "standbys": standby_figures(events),
        "backups": backup_figures(trial),
        "servers": server_figures(trial),
        "overloaded": any(event.kind == "overloaded" for event in events),
        "states_lost": sum(event.kind == "state-lost" for event in events),
        "sensor_gaps": sum(event.kind == "gap" for event in events),
        "slow_sensors": sorted({e.device for e in events if e.kind == "slow-sensor" and e.device}),
        "paper": _paper(trial, totals, events, moves),
        "telemetry": _telemetry(trial, totals),
        "unstored_sources": sorted(facts.unstored),
        "versions": facts.versions,
        "details": {key: value for key, value in facts.setup.details.items() if key != "paper"},
    }
    return {key: _finite(value) for key, value in summary.items()}


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, float):
        # Beyond twelve digits there is only the noise of adding up.
        return float(f"{value:.12g}") if math.isfinite(value) else None
    return value


def _mean(totals: Totals, name: str) -> float:
    return totals.sum(name) / totals.rows if totals.rows else math.nan


def _traffic(trial: StoredTrial) -> dict[str, int | None]:
    """All that nodes sent to other nodes on each lane. Unknown if any node is too old to count it."""
    counts = [status.sent_bytes for status in trial.records(NodeStatus)]
    known = [sent for sent in counts if sent is not None]
    is_whole = bool(known) and len(known) == len(counts)
    return {
        lane: sum(sent.get(lane, 0) for sent in known) if is_whole else None for lane in ("tasks", "state")
    }


def _latency(totals: Totals) -> dict[str, float]:
    found = (
        totals.quantiles_ms([*QUANTILES.values()]).tolist() if totals.rows else [math.nan] * len(QUANTILES)
    )
    return {"mean": _mean(totals, "latency_ms"), **dict(zip(QUANTILES, found, strict=True))}


def _latency_with_lost(totals: Totals) -> dict[str, float]:
    """A lost task is slower than any other, so a quantile that falls among the lost has no value."""
    last = totals.rows - 1
    ranks = {name: share * (last + totals.lost) for name, share in QUANTILES.items()}
    return {
        name: float(totals.quantiles_ms(rank / max(last, 1))) if 0 <= rank <= last else math.nan
        for name, rank in ranks.items()
    }


def _is_cut_short(facts: schema.TrialFacts) -> bool:
    """Whether records may exist that the tables have yet to take, or could not."""
    return facts.status == "recording" or bool(facts.unstored)


def _deadline(trial: StoredTrial, totals: Totals) -> dict[str, Any] | None:
    """A task that was lost has missed its deadline too."""
    bound = [device for device in totals.devices.values() if device.app in trial.facts.deadlines_ms]
    if not bound:
        return None
    tasks = sum(device.rows + device.lost for device in bound)
    missed = sum(device.deadline_missed + device.lost for device in bound)
    share = missed / tasks if tasks else None
    return {"ms": trial.facts.deadlines_ms, "tasks": tasks, "missed": missed, "share": share}


def _energy(trial: StoredTrial, totals: Totals) -> dict[str, Any]:
    metered = [device for device in totals.devices.values() if device.measured_j is not None]
    joules, tasks = sum(d.measured_j or 0.0 for d in metered), sum(d.measured_tasks for d in metered)
    on_devices = {
        "total": joules,
        "per_task": joules / tasks if tasks else None,
        "kind": "measured",
        "devices": len(metered),
        "sensors": sorted({device.energy_sensor or "unnamed" for device in metered}),
    }
    nodes: dict[str, float] = {}
    for status in trial.records(NodeStatus):
        if status.measured_j is not None and status.t >= 0:
            nodes[status.node] = nodes.get(status.node, 0.0) + status.measured_j
    return {
        "per_task": _mean(totals, "energy_j"),
        "kind": "modelled",
        "total": totals.sum("energy_j") if totals.rows else None,
        "measured": on_devices if metered else None,
        "measured_on_nodes": nodes or None,
    }


def _paper(trial: StoredTrial, totals: Totals, events: list[Event], moves: list[Migration]) -> dict[str, Any]:
    """From the paper's schedule-by-schedule model where the simulator gave it, or else as measured."""
    modelled = math.isfinite(_mean(totals, "paper_ms"))
    time_ms = _mean(totals, "paper_ms" if modelled else "latency_ms")
    energy_j = _mean(totals, "paper_j" if modelled else "alone_j")
    numbers = {app: schedule_numbers(schedules) for app, schedules in trial.facts.schedules.items()}
    by_device = {name: numbers.get(device.app or "", {}) for name, device in totals.devices.items()}
    return {
        "basis": "schedules" if modelled else "latency",
        **paper_metrics(trial.facts, time_ms, energy_j, events, moves, by_device),
        "tit": round(totals.sum("paused")),
        **trial.facts.setup.details.get("paper", {}),
    }


def _telemetry(trial: StoredTrial, totals: Totals) -> dict[str, Any]:
    streams = schema.read_streams(trial.database)
    gaps = {
        "unrecorded_tasks": sum(device.unrecorded for device in totals.devices.values()),
        "dropped_records": sum(stream.dropped_here for stream in streams.values()),
        "malformed": trial.facts.malformed,
        "unfinished_devices": [name for name, device in totals.devices.items() if not device.ended],
        "absent_devices": [
            name
            for name in trial.facts.apps
            if name not in totals.devices and trial.facts.setup.mode != "field"
        ],
    }
    guessed = sorted({source for (source, _), stream in streams.items() if stream.method == "wall clock"})
    is_complete = not (any(gaps.values()) or _is_cut_short(trial.facts))
    return {"complete": is_complete, **gaps, "timed_by_wall_clock": guessed}
