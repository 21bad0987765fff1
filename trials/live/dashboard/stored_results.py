"""Finds a walker's latest result at any moment of a stored trial, reading only the block that holds it."""

import bisect
import math
from collections import defaultdict

import msgspec
import numpy as np
from numpy.typing import NDArray

from trials.results.store import schema
from trials.results.store.reader import Trial


class StoredResults:
    """An index of a trial's blocks of tasks, by when each one's first result arrived."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial
        self._blocks: dict[str, list[tuple[float, int]]] = defaultdict(list)
        query = f"SELECT device, id, substr(rows, 1, {schema.TASK.itemsize}) FROM blocks WHERE NOT runs"
        for device, block, first in trial.database.execute(query):
            self._blocks[device].append((float(self._arrivals_s(first)[0]), block))
        for blocks in self._blocks.values():
            blocks.sort()

    def latest(self, device: str, now_s: float) -> bytes | None:
        blocks = self._blocks.get(device, [])
        if not (begun := bisect.bisect_right(blocks, (now_s, math.inf))):
            return None
        query = "SELECT rows, results FROM blocks WHERE id = ? AND device = ?"
        with self._trial.snapshot():
            found = self._trial.database.execute(query, (blocks[begun - 1][1], device)).fetchone()
        # The walker may have been erased since.
        if found is None:
            return None
        last = np.flatnonzero(self._arrivals_s(found[0]) <= now_s)[-1]
        values: list[bytes] = msgspec.msgpack.decode(found[1])
        return values[int(last)]

    def _arrivals_s(self, rows: bytes) -> NDArray[np.float64]:
        tasks = np.frombuffer(rows, schema.TASK)
        arrivals_s: NDArray[np.float64] = (
            tasks["due_s"] - self._trial.facts.zero_s + tasks["latency_ms"] / 1000
        )
        return arrivals_s
