"""A trial as it happens, and its summary, in lines for a terminal."""

import logging
from pathlib import Path
from typing import Any

from fogtrail.protocol.records import Event, Handover, Migration, PlacementChange, Record
from trials.results.store.downtime import is_timed

log = logging.getLogger(__name__)

# Each node says these of its neighbours, so one failure would fill the screen.
_CHATTER = ("parent", "node-up", "node-left", "node-lost", "migration-refused")


def comment(record: Record, _folder: Path | None) -> None:
    if isinstance(record, Handover):
        text = f"{record.device} handed over: {record.source} -> {record.destination} ({record.reason})"
    elif isinstance(record, Migration):
        stop = (
            f"stopped {record.downtime_ms:.0f} ms" if is_timed(record) else f"took {record.total_ms:.0f} ms"
        )
        text = (
            f"{record.device}/{record.module} moved: {record.source} -> {record.destination} "
            f"({record.mode}, {record.bytes / 1000:,.1f} kB, {stop})"
        )
    elif isinstance(record, PlacementChange) and record.reason == "restored":
        text = f"{record.device}/{record.module} restored on {record.node}"
    elif isinstance(record, Event) and record.kind in ("fault", "fault-ended"):
        text = f"fault: {record.text}"
    elif isinstance(record, Event) and record.kind not in _CHATTER:
        text = record.text if record.level == "info" else f"{record.level}: {record.text}"
    else:
        return
    # A device's own words must not be able to drive the terminal.
    log.info("%s", "".join(c if c.isprintable() or c == "\n" else "?" for c in text))


def summary_lines(summary: dict[str, Any]) -> list[str]:
    tasks, latency, energy = summary["tasks"], summary["latency_ms"], summary["energy_j"]
    setup = ", ".join(
        str(summary[key]) for key in ("mode", "runtime", "broker", "policy", "migration") if summary[key]
    )
    rows = {
        "trial": f"{setup}; {summary['status']}",
        "tasks": ", ".join(
            f"{'unknown' if n is None else f'{n:,}'} {what}"
            for what, n in tasks.items()
            if n or what != "skipped"
        ),
        "moves": f"{summary['handovers']:,} handovers, {summary['migrations']:,} migrations",
    }
    if tasks["completed"]:
        # With a task that never had its result, there is no maximum.
        keys = ("p50", "mean", "p99") if tasks["lost"] else ("p50", "mean", "p99", "max")
        rows["latency"] = ", ".join(f"{key} {latency[key]:.1f} ms" for key in keys)
        if tasks["lost"]:
            rows["latency"] += (
                f", of the completed tasks only; {tasks['lost']:,} lost tasks never had a result"
            )
        if tasks.get("skipped") and (fresh := summary["freshness"])["delivered_hz"]:
            rows["results"] = (
                f"{fresh['delivered_hz']:.1f} per second per user, mean age {fresh['mean_age_ms']:.1f} ms"
            )
        rows["energy"] = f"{energy['per_task'] * 1000:.2f} mJ per task ({energy['kind']})"
    if summary["states_lost"]:
        rows["state"] = f"{summary['states_lost']:,} lost; later results differ from an undisturbed run's"
    if not summary["telemetry"]["complete"]:
        rows["records"] = "incomplete, so counts may be too low; the report says what is missing"
    return [f"{name:<10}{text}" for name, text in rows.items()]
