"""Counts a trial's tasks in one pass, and holds them against what the devices say that they sent."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fogtrail.protocol import topics
from fogtrail.protocol.records import DeviceStatus, TasksLost, TasksSkipped
from trials.results.store import schema
from trials.results.store.freshness import ResultAge, add_ages
from trials.results.store.stored_trial import StoredTrial
from trials.results.store.waits import Columns

SessionKey = tuple[str, int]
Spans = list[tuple[int, int]]
_SUMMED = ("latency_ms", "energy_j", "interrupted", "alone_j", "paused", *schema.PAPER_FIELDS)


@dataclass
class DeviceTotals:
    app: str | None = None
    sent: int = 0
    # Readings that `max_in_flight` held back. They are neither sent nor lost.
    skipped: int = 0
    # A task whose result came twice has two rows.
    rows: int = 0
    # The device had an outcome for these, but no record of it reached the trial.
    unrecorded: int = 0
    # Whether the trial has the last word of each of its sessions.
    ended: bool = True
    # The tasks with no result: each stretch's session, its first task, and the task after its last.
    holes: list[tuple[int, int, int]] = field(default_factory=list)
    deadline_missed: int = 0
    # One for each session that had a result.
    ages: list[ResultAge] = field(default_factory=list)
    # What a sensor measured, and how many tasks were sent while it did.
    measured_j: float | None = None
    measured_tasks: int = 0
    energy_sensor: str | None = None
    # Over `rows`; NaN where a figure is unknown for any of them.
    sums: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_SUMMED, 0.0))

    @property
    def lost(self) -> int:
        return sum(stop - start for _, start, stop in self.holes)

    @property
    def completed(self) -> int:
        return self.sent - self.lost


@dataclass
class Totals:
    devices: dict[str, DeviceTotals]
    # Every latency in rising order, and how many tasks lie at or below each; None if each stands for one.
    latencies_ms: NDArray[np.float64]
    ranks: NDArray[np.int64] | None
    first_due_s: float
    last_due_s: float

    @property
    def rows(self) -> int:
        return len(self.latencies_ms) if self.ranks is None else int(self.ranks[-1])

    def sum(self, name: str) -> float:
        return sum(device.sums[name] for device in self.devices.values())

    @property
    def lost(self) -> int:
        return sum(device.lost for device in self.devices.values())

    def quantiles_ms(self, shares: Any) -> NDArray[np.float64]:
        """Exact, with linear interpolation between neighbouring tasks."""
        rank = np.asarray(shares, float) * (self.rows - 1)
        around = np.array([np.floor(rank), np.ceil(rank)], np.int64)
        low, high = self.latencies_ms[
            around if self.ranks is None else self.ranks.searchsorted(around, "right")
        ]
        return np.asarray(low + (high - low) * (rank - around[0]))


def count(trial: StoredTrial) -> Totals:
    devices: dict[str, DeviceTotals] = defaultdict(DeviceTotals)
    joined = _joined_sessions(trial)
    statuses = _read_statuses(trial, devices, joined)
    for name in trial.devices:
        devices[name].app = devices[name].app or trial.facts.apps.get(name)
    deadlines_ms = np.array(
        [trial.facts.deadlines_ms.get(devices[d].app or "", np.inf) for d in trial.devices]
    )
    sums = {name: np.zeros(len(trial.devices)) for name in (*_SUMMED, "rows", "late")}
    spans: dict[SessionKey, Spans] = defaultdict(list)
    ages: dict[SessionKey, ResultAge] = {}
    latencies, weights, due_s = [], [], []
    for runs in trial.runs():
        figures = {**runs, "rows": 1, "late": runs["latency_ms"] > deadlines_ms[runs["device"]]}
        for name, total in sums.items():
            total += np.bincount(runs["device"], figures[name] * runs["count"], len(total))
        _add_spans(runs, trial.devices, spans)
        add_ages(runs, trial.devices, ages)
        latencies.append(runs["latency_ms"])
        weights.append(runs["count"] if runs["count"].max() > 1 else None)
        due_s += [runs["due_s"].min(), (runs["due_s"] + (runs["count"] - 1) * runs["interval_s"]).max()]
    for index, name in enumerate(trial.devices):
        device = devices[name]
        device.rows, device.deadline_missed = int(sums["rows"][index]), int(sums["late"][index])
        device.sums = {figure: float(sums[figure][index]) for figure in _SUMMED}
    _balance(trial, devices, spans, statuses, joined)
    for key, age in ages.items():
        device = devices[key[0]]
        device.ages.append(age)
        end = max(stop for _, stop in spans[key])
        if key in statuses and any(hole[0] == key[1] and hole[1] >= end for hole in device.holes):
            age.wait_until(statuses[key][1].t)
    first_s, last_s = float(min(due_s, default=0.0)), float(max(due_s, default=0.0))
    return Totals(dict(sorted(devices.items())), *_in_order(latencies, weights), first_s, last_s)


def _joined_sessions(trial: StoredTrial) -> set[SessionKey]:
    """Those that began before the trial did."""
    streams = schema.read_streams(trial.database)
    return {(topics.id_of(source), n) for (source, _), s in streams.items() if s.joined for n in s.sessions}


def _read_statuses(
    trial: StoredTrial, devices: dict[str, DeviceTotals], joined: set[SessionKey]
) -> dict[SessionKey, list[DeviceStatus]]:
    """The first and the last status of each session."""
    statuses: dict[SessionKey, list[DeviceStatus]] = {}
    for status in trial.records(DeviceStatus):
        key = status.device, status.session
        sent_before = statuses[key][1].sent if key in statuses else None if key in joined else 0
        ends = statuses.setdefault(key, [status, status])
        # By the counts, which only rise, and not by time, which is estimated.
        ends[1] = max(status, ends[1], key=lambda s: (s.sent + s.skipped, s.completed + s.lost, s.final))
        device = devices[status.device]
        device.app = status.app
        # As on the nodes, what was spent before the trial's start is left out.
        if status.measured_j is not None and sent_before is not None and status.t >= 0:
            device.measured_tasks += max(0, status.sent - sent_before)
            device.measured_j = (device.measured_j or 0.0) + status.measured_j
            device.energy_sensor = status.energy_sensor
    return statuses


def _add_spans(runs: Columns, names: list[str], spans: dict[SessionKey, Spans]) -> None:
    device, session, seq = runs["device"], runs["session"], runs["seq"]
    end = seq + runs["count"]
    breaks = (device[1:] != device[:-1]) | (session[1:] != session[:-1]) | (seq[1:] != end[:-1])
    firsts = np.append(0, np.flatnonzero(breaks) + 1)
    lasts = np.append(firsts[1:], len(seq)) - 1
    columns = (device[firsts], session[firsts], seq[firsts], end[lasts])
    for index, number, start, stop in zip(*(column.tolist() for column in columns), strict=True):
        spans[names[index], number].append((start, stop))


def _holes(spans: Spans, start: int, end: int) -> Spans:
    """What the spans leave uncovered of the numbers from `start` up to `end`."""
    holes, reached = [], start
    for first, stop in [*sorted(spans), (end, end)]:
        if reached < min(first, end):
            holes.append((reached, min(first, end)))
        reached = max(reached, stop)
    return holes


def _balance(
    trial: StoredTrial,
    devices: dict[str, DeviceTotals],
    done: dict[SessionKey, Spans],
    statuses: dict[SessionKey, list[DeviceStatus]],
    joined: set[SessionKey],
) -> None:
    given_up: dict[SessionKey, Spans] = defaultdict(list)
    for loss in trial.records(TasksLost):
        given_up[loss.device, loss.session].append((loss.seq, loss.seq + loss.count))
    skipped: dict[SessionKey, Spans] = defaultdict(list)
    for skip in trial.records(TasksSkipped):
        skipped[skip.device, skip.session].append((skip.seq, skip.seq + skip.count))
    # A device that walks on after the stop has no last word to give.
    stopped_s = trial.facts.stopped_s if trial.facts.bounded else None
    for key in sorted({*done, *given_up, *skipped, *statuses}):
        device, settled = devices[key[0]], done[key] + given_up[key] + skipped[key]
        first, last = statuses.get(key, (None, None))
        start = 0
        if key in joined:
            start = min((start for start, _ in settled), default=first.sent + first.skipped if first else 0)
        end = max([start, last.sent + last.skipped if last else 0, *(stop for _, stop in settled)])
        sent = sum(stop - first for first, stop in _holes(skipped[key], start, end))
        device.sent, device.skipped = device.sent + sent, device.skipped + end - start - sent
        device.holes += [(key[1], *hole) for hole in _holes(done[key] + skipped[key], start, end)]
        decided = max([last.completed + last.lost if last else 0, *(stop for _, stop in done[key])])
        device.unrecorded += sum(stop - first for first, stop in _holes(settled, start, decided))
        if trial.facts.setup.mode != "simulated" and not (last and last.final):
            device.ended &= bool(
                last and stopped_s is not None and last.t + trial.facts.zero_s > stopped_s - 3
            )


def _in_order(
    latencies: list[NDArray[np.float64]], weights: list[NDArray[np.int64] | None]
) -> tuple[NDArray[np.float64], NDArray[np.int64] | None]:
    values = np.concatenate([np.empty(0), *latencies])
    if all(weight is None for weight in weights):
        values.sort()
        return values, None
    pairs = zip(latencies, weights, strict=True)
    counts = np.concatenate(
        [np.ones(len(part), np.int64) if given is None else given for part, given in pairs]
    )
    order = values.argsort()
    return values[order], counts[order].cumsum()
