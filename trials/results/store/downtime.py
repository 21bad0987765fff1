"""The downtime of moves that never stop their instance, measured from the device's results."""

import math
from collections import defaultdict

import numpy as np

from fogtrail.protocol.records import Migration
from trials.results.store.stored_trial import StoredTrial

# The device hears of a switch, and its tasks take the new route, within this time of the move's end.
_AFTERMATH_S = 0.5


def is_timed(move: Migration) -> bool:
    """Whether the record's own `downtime_ms` is a measurement. A mode with no `stop` phase reports 0."""
    return "stop" in move.phases_ms or move.downtime_ms > 0


def measured_moves(trial: StoredTrial) -> list[Migration]:
    """The trial's moves. Where no node timed a stop, the downtime is the longest stall that the device saw.

    A stall is how much longer a task took than the one before it. With no task in flight during the move,
    the downtime is not known, and is NaN.
    """
    moves = list(trial.records(Migration))
    untimed: dict[str, list[Migration]] = defaultdict(list)
    for move in moves:
        if not is_timed(move) and trial.facts.idle_w is not None:
            move.downtime_ms = math.nan
            untimed[move.device].append(move)
    for runs in trial.runs() if untimed else ():
        first_ends_s = runs["due_s"] + runs["latency_ms"] / 1000
        last_ends_s = first_ends_s + (runs["count"] - 1) * runs["interval_s"]
        devices, starts = np.unique(runs["device"], return_index=True)
        for device, start, stop in zip(devices, starts, [*starts[1:], None], strict=True):
            rows = slice(start, stop)
            for move in untimed.get(trial.devices[device], ()):
                began_s = move.t - move.total_ms / 1000
                during = (last_ends_s[rows] >= began_s) & (runs["due_s"][rows] <= move.t + _AFTERMATH_S)
                if during.any():
                    stalls_ms = runs["stall_ms"][rows][during & (first_ends_s[rows] >= began_s)]
                    move.downtime_ms = float(np.fmax.reduce([0.0, move.downtime_ms, *stalls_ms]))
    return moves
