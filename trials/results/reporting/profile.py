"""Boils a trial's tasks down to what its figures need, in one pass and in memory of a fixed size."""

import array
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fogtrail.protocol.records import Position
from trials.results.store.reader import Trial
from trials.results.store.totals import Totals
from trials.results.store.waits import Columns

Floats = NDArray[np.float64]

MOST_CURVES = 6
MOST_WALKS = 80
_MOST_STEPS = 2400
_TIME_BINS, _LATENCY_BINS = 300, 2000
# Runs are cut at the edges of time bins, this many at once.
_RUNS_AT_ONCE = 2048
PARTS = ("link", "queue", "module")


@dataclass
class WalkProfile:
    """A device's fixes, thinned, with the tasks that started on each step between two of them."""

    times_s: Floats
    lats: Floats
    lons: Floats
    tasks: Floats
    latency_sums_ms: Floats


class Profile:
    """A trial's latency histograms, for its figures. Needs a trial with at least one task."""

    def __init__(self, trial: Trial, totals: Totals) -> None:
        self.devices = trial.devices
        self.low_ms, self.high_ms = float(totals.latencies_ms[0]), float(totals.latencies_ms[-1])
        floor_ms = max(self.low_ms, 1e-3)
        self.edges_ms = np.geomspace(floor_ms, max(self.high_ms, floor_ms) * 1.0001, _LATENCY_BINS + 1)
        bins = int(np.clip(totals.rows // (5 * len(self.devices)), 1, _TIME_BINS))
        self.edges_s = np.linspace(totals.first_due_s, totals.last_due_s + 1e-6, bins + 1)
        self.over_time = np.zeros((bins, _LATENCY_BINS))
        self.worst_over_time_ms = np.full(bins, -np.inf)
        self.worst_ms = np.full(len(self.devices), -np.inf)
        self.by_device = np.zeros((len(self.devices) * (len(self.devices) <= MOST_CURVES), _LATENCY_BINS))
        # For each group of tasks: how many, then the milliseconds in each of `PARTS`.
        self.parts: dict[str, Floats] = defaultdict(lambda: np.zeros(1 + len(PARTS)))
        # For each bin of predicted latency: tasks, then sums of prediction, latency and absolute error.
        self.predictions = np.zeros((4, 1200))
        self.walks = read_walks(trial)
        self._median_ms, self._slow_ms = totals.quantiles_ms([0.5, 0.99])
        for runs in trial.runs():
            self._add(runs)

    def over_time_ms(self, share: float) -> Floats:
        """A quantile in each bin of time, to the width of a latency bin; NaN where no task was due."""
        below = self.over_time.cumsum(axis=1)
        found = self.edges_ms[1:][(below >= below[:, -1:] * share).argmax(axis=1)]
        return np.where(below[:, -1] > 0, np.minimum(found, self.worst_over_time_ms), np.nan)

    def _add(self, runs: Columns) -> None:
        latency_ms = runs["latency_ms"]
        steps = np.log(np.maximum(latency_ms, self.edges_ms[0]) / self.edges_ms[0])
        steps *= _LATENCY_BINS / np.log(self.edges_ms[-1] / self.edges_ms[0])
        runs["bin"] = np.minimum(steps.astype(np.int64), _LATENCY_BINS - 1)
        runs["weight"] = runs["count"].astype(float)
        np.maximum.at(self.worst_ms, runs["device"], latency_ms)
        if len(self.by_device):
            np.add.at(
                self.by_device.reshape(-1), runs["device"] * _LATENCY_BINS + runs["bin"], runs["weight"]
            )
        self._add_over_time(runs)
        self._add_parts(runs)
        self._add_predictions(runs)
        self._add_walks(runs)

    def _time_bin(self, times_s: Floats) -> NDArray[np.int64]:
        bins = ((times_s - self.edges_s[0]) / (self.edges_s[1] - self.edges_s[0])).astype(np.int64)
        return np.asarray(bins.clip(0, len(self.edges_s) - 2))

    def _add_over_time(self, runs: Columns) -> None:
        first = self._time_bin(runs["due_s"])
        last = self._time_bin(runs["due_s"] + (runs["count"] - 1) * runs["interval_s"])
        whole = first == last
        self._tally(first[whole], runs["bin"][whole], runs["latency_ms"][whole], runs["weight"][whole])
        spanning = np.flatnonzero(~whole)
        for start in range(0, len(spanning), _RUNS_AT_ONCE):
            chosen = spanning[start : start + _RUNS_AT_ONCE]
            pieces = last[chosen] - first[chosen] + 1
            run = np.repeat(chosen, pieces)
            bins = first[run] + np.arange(len(run)) - np.repeat(pieces.cumsum() - pieces, pieces)
            edges_s = self.edges_s[np.array([bins, bins + 1])]
            before = np.ceil((edges_s - runs["due_s"][run]) / runs["interval_s"][run]).clip(
                0, runs["count"][run]
            )
            some = before[1] > before[0]
            run = run[some]
            self._tally(bins[some], runs["bin"][run], runs["latency_ms"][run], (before[1] - before[0])[some])

    def _tally(self, time_bins: Any, latency_bins: Any, latency_ms: Floats, weights: Floats) -> None:
        np.add.at(self.over_time.reshape(-1), time_bins * _LATENCY_BINS + latency_bins, weights)
        np.maximum.at(self.worst_over_time_ms, time_bins, latency_ms)

    def _add_parts(self, runs: Columns) -> None:
        latency_ms = runs["latency_ms"]
        link_ms = np.maximum(0, latency_ms - runs["module_ms"] - runs["queue_ms"])
        weighted = (
            np.array([np.ones(len(link_ms)), link_ms, runs["queue_ms"], runs["module_ms"]]) * runs["weight"]
        )
        self.parts["all tasks"] += weighted.sum(axis=1)
        groups = {
            "up to the median": latency_ms <= self._median_ms,
            "from the 99th percentile": latency_ms >= self._slow_ms,
            "interrupted": runs["interrupted"],
        }
        for name, chosen in groups.items():
            self.parts[name] += weighted[:, chosen].sum(axis=1)

    def _add_predictions(self, runs: Columns) -> None:
        known = runs["predicted_ms"] > 0
        predicted_ms, latency_ms = runs["predicted_ms"][known], runs["latency_ms"][known]
        size = self.predictions.shape[1]
        # A hundred bins a decade, from a microsecond.
        bins = ((np.log10(predicted_ms) + 3) * 100).astype(np.int64).clip(0, size - 1)
        figures = (1, predicted_ms, latency_ms, np.abs(latency_ms - predicted_ms))
        self.predictions += [np.bincount(bins, figure * runs["weight"][known], size) for figure in figures]

    def _add_walks(self, runs: Columns) -> None:
        indexes, starts = np.unique(runs["device"], return_index=True)
        for index, start, end in zip(indexes, starts, [*starts[1:], None], strict=True):
            if walk := self.walks.get(self.devices[index]):
                due_s, tasks = runs["due_s"][start:end], runs["weight"][start:end]
                order = due_s.argsort(kind="stable")
                ends_s = due_s + tasks * runs["interval_s"][start:end]
                # A running total rises evenly through each run, and is read off at each fix.
                knots_s = np.maximum.accumulate(np.column_stack([due_s, ends_s])[order].ravel())
                latencies_ms = tasks * runs["latency_ms"][start:end]
                for total, amounts in ((walk.tasks, tasks), (walk.latency_sums_ms, latencies_ms)):
                    rising = np.append(0, amounts[order].cumsum()).repeat(2)[1:-1]
                    total += np.diff(np.interp(walk.times_s, knots_s, rising))


def read_walks(trial: Trial) -> dict[str, WalkProfile]:
    """Those of the first `MOST_WALKS` devices to report a position."""
    fixes: dict[str, array.array[float]] = {}
    for fix in trial.records(Position):
        if fix.device in fixes or len(fixes) < MOST_WALKS:
            fixes.setdefault(fix.device, array.array("d")).extend((fix.t, fix.lat, fix.lon))
    walks = {}
    for device, flat in fixes.items():
        rows = np.array(flat).reshape(-1, 3)
        kept = (
            np.linspace(0, len(rows) - 1, min(len(rows), _MOST_STEPS // len(fixes), 400)).round().astype(int)
        )
        times_s, lats, lons = rows[kept].T
        walks[device] = WalkProfile(times_s, lats, lons, np.zeros(len(kept) - 1), np.zeros(len(kept) - 1))
    return walks
