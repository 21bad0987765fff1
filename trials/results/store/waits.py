"""Figures that depend on the tasks before: energy with each second counted once, and outages.

A task is stored as its device or the simulator costed it: alone, by the paper's formula, which charges idle
power for the whole of its wait. Results arrive in order, so the part of a wait that no earlier task shares is
what lies after the previous result.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# The fields of `schema.RUN`, with `session`, `device` (an index into `Trial.devices`) and what `Waits` adds.
Columns = dict[str, NDArray[Any]]

# Service was interrupted if a device waited this long with no result at all, beyond its modules' own time.
OUTAGE_S = 1.0


class _Carry(NamedTuple):
    """Where one session's rows have got to."""

    seq: int = -1
    latency_ms: float = math.nan
    waited_until_s: float = -math.inf
    outage_until_s: float = -math.inf


class Waits:
    """One pass over a trial's runs, which come session by session in the order of delivery.

    It adds the columns `alone_j` and `paused` (the stored energy and flag), `waited_until_s` (when the previous
    result came) and `stall_ms` (how much slower than the previous task a run's first was). With `idle_w` None,
    as for a trial of the first release, energy and `interrupted` stay as they were recorded.
    """

    def __init__(self, idle_w: float | None) -> None:
        self._idle_w = idle_w
        self._carried: dict[tuple[int, int], _Carry] = {}

    def apply(self, runs: Columns) -> Columns:
        runs |= {"alone_j": runs["energy_j"], "paused": runs["interrupted"].copy()}
        runs |= {name: np.empty(len(runs["seq"])) for name in ("waited_until_s", "stall_ms")}
        device, session, seq = runs["device"], runs["session"], runs["seq"]
        breaks = (device[1:] != device[:-1]) | (session[1:] != session[:-1]) | (seq[1:] < seq[:-1])
        for start, stop in pairwise([0, *(np.flatnonzero(breaks) + 1).tolist(), len(seq)]):
            self._follow({name: column[start:stop] for name, column in runs.items()})
        if self._idle_w is None:
            runs["interrupted"] = runs["paused"]
        runs["energy_j"] = self.energy_j(runs)
        return runs

    def energy_j(self, runs: Columns) -> NDArray[np.float64]:
        """The mean for a task of each run."""
        if self._idle_w is None:
            return runs["alone_j"]
        shared_s = runs["latency_ms"] / 1000 - _own_wait_s(runs) / runs["count"]
        # Rounded, so that a task that overlaps none keeps exactly its stored figure.
        return np.maximum(0.0, runs["alone_j"] - self._idle_w * shared_s.round(9))

    def _follow(self, runs: Columns) -> None:
        """Fills in views of one session's rows."""
        key = int(runs["device"][0]), int(runs["session"][0])
        carry = self._carried.get(key, _Carry())
        if runs["seq"][0] < carry.seq:  # Older rows that were imported later.
            carry = _Carry()
        latency_s, module_s = runs["latency_ms"] / 1000, runs["module_ms"] / 1000
        last_due_s = runs["due_s"] + (runs["count"] - 1) * runs["interval_s"]
        ends_s = np.maximum.accumulate(np.append(carry.waited_until_s, last_due_s + latency_s))
        runs["waited_until_s"][:] = ends_s[:-1]
        runs["stall_ms"][:] = np.diff(runs["latency_ms"], prepend=carry.latency_ms)
        first_end_s = runs["due_s"] + latency_s
        is_outage = first_end_s - np.maximum(runs["due_s"], ends_s[:-1]) - module_s > OUTAGE_S
        outages_s = np.where(is_outage, first_end_s, -np.inf)
        outages_s = np.maximum.accumulate(np.append(carry.outage_until_s, outages_s))
        each_waits = np.minimum(latency_s, runs["interval_s"]) - module_s > OUTAGE_S
        runs["interrupted"] |= (last_due_s < outages_s[1:]) | each_waits
        self._carried[key] = _Carry(runs["seq"][-1], runs["latency_ms"][-1], ends_s[-1], outages_s[-1])


def _own_wait_s(runs: Columns) -> NDArray[np.float64]:
    """How much of each run's waiting lies after the previous result."""
    latency_s, count = runs["latency_ms"] / 1000, runs["count"]
    period_s = np.where(count > 1, runs["interval_s"], latency_s).clip(1e-12)
    each_s = np.minimum(latency_s, period_s)
    whole_s = (count - 1) * each_s + latency_s
    periods, rest_s = np.divmod(np.maximum(0.0, runs["waited_until_s"] - runs["due_s"]), period_s)
    return np.asarray(np.maximum(0.0, whole_s - periods * each_s - np.minimum(rest_s, each_s)))


class RunningEnergy:
    """The same energy for tasks that come one at a time, as on a live dashboard."""

    def __init__(self, idle_w: float) -> None:
        self._idle_w, self._waited_until_s = idle_w, dict[str, float]()

    def of(self, device: str, due_s: float, latency_ms: float, alone_j: float) -> float:
        before_s, end_s = self._waited_until_s.get(device, -math.inf), due_s + latency_ms / 1000
        self._waited_until_s[device] = end_s
        return max(0.0, alone_j - self._idle_w * max(0.0, min(before_s, end_s) - due_s))
