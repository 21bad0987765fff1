"""What sending state ahead, and keeping backups, cost in one trial."""

from collections import Counter
from typing import Any

from fogtrail.protocol.records import Event, NodeStatus
from trials.results.store.stored_trial import StoredTrial

_OUTCOMES = ("used", "unused", "gave-way", "ended")


def standby_figures(events: list[Event]) -> dict[str, Any] | None:
    """Of the standbys that have ended; None if there was none. Bytes are wasted unless the standby took over."""
    accounts = [event.data for event in events if event.kind == "standby" and _is_whole(event.data)]
    if not accounts:
        return None
    counts = Counter(each["outcome"] for each in accounts)
    return {
        **{outcome.replace("-", "_"): counts[outcome] for outcome in _OUTCOMES},
        "bytes": sum(each["bytes"] for each in accounts),
        "wasted_bytes": sum(each["bytes"] for each in accounts if each["outcome"] != "used"),
        "cpu_s": sum(each["cpu_s"] for each in accounts),
        "largest_state_bytes": max(each["state_bytes"] for each in accounts),
    }


def backup_figures(trial: StoredTrial) -> dict[str, float | None]:
    """Standbys included. A figure is unknown if any node does not report it."""
    pairs = [(status.backup_mb, status.replay_ms) for status in trial.records(NodeStatus)]
    held_mb = [mb for mb, _ in pairs if mb is not None]
    replays_ms = [ms for _, ms in pairs if ms is not None]
    return {
        "most_mb_on_a_node": max(held_mb) if pairs and len(held_mb) == len(pairs) else None,
        "replay_cpu_s": sum(replays_ms) / 1000 if pairs and len(replays_ms) == len(pairs) else None,
    }


def _is_whole(data: dict[str, Any]) -> bool:
    """Erasing a participant empties their events."""
    figures = (data.get(key) for key in ("bytes", "cpu_s", "state_bytes"))
    return data.get("outcome") in _OUTCOMES and all(isinstance(figure, int | float) for figure in figures)
