"""The history of a trial's folder, as one array of a bounded size."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trials.live.dashboard.history import LATELY_S, MOST_POINTS, RECENT_S, Buckets, Sums
from trials.live.dashboard.stored_results import StoredResults
from trials.results.store.reader import Trial
from trials.results.store.waits import Columns

_FIELDS = Sums.__struct_fields__
_TASKS, _LATENCY, _WORST, _MODELLED = map(_FIELDS.index, ("tasks", "latency_ms", "worst_ms", "modelled_j"))
# Walkers times buckets: 48 MB.
_MOST_CELLS = 1_000_000
# A simulated run of tasks may span every bucket, so only so many are split at once.
_MOST_PIECES = 200_000


class StoredHistory:
    """A bucket shows once it has ended, so that a replay shows nothing of the future."""

    def __init__(self, trial: Trial, end_s: float) -> None:
        self._rows: dict[str | None, int] = {name: row for row, name in enumerate(trial.devices)}
        self._rows[None] = len(trial.devices)
        self._end_s, self._results = end_s, StoredResults(trial)
        self._width_s = max(1, math.ceil(end_s * len(self._rows) / _MOST_CELLS))
        self._cells = np.zeros((len(self._rows), int(end_s // self._width_s) + 1, len(_FIELDS)))
        for runs in trial.runs():
            last_s = runs["due_s"] + (runs["count"] - 1) * runs["interval_s"]
            spans = self._bucket(last_s) - self._bucket(runs["due_s"]) + 1
            step = max(1, _MOST_PIECES // int(spans.max()))
            for at in range(0, len(spans), step):
                self._add_runs(
                    {name: column[at : at + step] for name, column in runs.items()}, spans[at : at + step]
                )
        self._cells[-1] = _merged(self._cells[:-1], 0)
        self._completed = self._cells[:, :, _TASKS].cumsum(axis=1)

    def add_measured(self, device: str, t: float, sums: Sums) -> None:
        if device in self._rows and 0 <= t <= self._end_s:
            rows = [self._rows[device], -1]
            self._cells[rows, int(t // self._width_s), -2:] += sums.measured_j, sums.measured_tasks

    def buckets(self, device: str | None, now_s: float, *, whole: bool) -> Buckets:
        if device not in self._rows:
            return Buckets(self._width_s, [])
        stop = self._ended(now_s)
        start = 0 if whole else max(0, stop - math.ceil(RECENT_S / self._width_s))
        step = max(1, math.ceil((stop - start) / MOST_POINTS))
        cells = self._cells[self._rows[device]]
        merged = ((at, _merged(cells[at : min(at + step, stop)], 0)) for at in range(start, stop, step))
        sums = [(float(at * self._width_s), Sums(*cell.tolist())) for at, cell in merged if cell.any()]
        return Buckets(step * self._width_s, sums)

    def lately(self, device: str | None, now_s: float) -> Sums:
        if device not in self._rows:
            return Sums()
        stop = self._ended(now_s)
        start = max(0, stop - math.ceil(LATELY_S / self._width_s))
        return Sums(*_merged(self._cells[self._rows[device], start:stop], 0).tolist())

    def completed(self, device: str | None, now_s: float) -> int:
        stop = self._ended(now_s)
        return int(self._completed[self._rows[device], stop - 1]) if stop and device in self._rows else 0

    def latest_result(self, device: str, now_s: float) -> bytes | None:
        return self._results.latest(device, math.inf if now_s >= self._end_s else now_s)

    def _ended(self, now_s: float) -> int:
        return self._cells.shape[1] if now_s >= self._end_s else max(0, int(now_s // self._width_s))

    def _bucket(self, times_s: NDArray[Any]) -> NDArray[np.int64]:
        return np.array(np.clip((times_s + 1e-9) // self._width_s, 0, self._cells.shape[1] - 1), np.int64)

    def _add_runs(self, runs: Columns, spans: NDArray[np.int64]) -> None:
        """Splits each run at the buckets' edges, without ever listing its tasks."""
        run = np.repeat(np.arange(len(spans)), spans)
        nth = np.arange(len(run)) - np.repeat(spans.cumsum() - spans, spans)
        due_s, count = runs["due_s"][run], runs["count"][run]
        bucket = self._bucket(due_s) + nth
        steps = ((bucket + 1) * self._width_s - due_s - 1e-9) / np.maximum(runs["interval_s"][run], 1e-12)
        so_far = np.where(nth == spans[run] - 1, count, np.clip(np.ceil(steps), 0, count))
        tasks = so_far - np.where(nth == 0, 0, np.roll(so_far, 1))
        device, latency_ms = runs["device"][run], runs["latency_ms"][run]
        np.add.at(self._cells[:, :, _TASKS], (device, bucket), tasks)
        np.add.at(self._cells[:, :, _LATENCY], (device, bucket), tasks * latency_ms)
        np.add.at(self._cells[:, :, _MODELLED], (device, bucket), tasks * runs["energy_j"][run])
        np.maximum.at(self._cells[:, :, _WORST], (device, bucket), latency_ms * (tasks > 0))


def last_task_s(trial: Trial) -> float:
    lasts = ((runs["due_s"] + (runs["count"] - 1) * runs["interval_s"]).max() for runs in trial.runs())
    return float(max(lasts, default=0.0))


def _merged(cells: NDArray[np.float64], axis: int) -> NDArray[np.float64]:
    merged: NDArray[np.float64] = cells.sum(axis)
    merged[..., _WORST] = cells[..., _WORST].max(axis, initial=0.0)
    return merged
