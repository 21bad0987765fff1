"""A trial's folder, made ready to be shown at any moment of it.

One pass leaves a snapshot of the scene every so often. A moment is then the snapshot before it and the few
records since, so a seek takes about as long at the end of a long trial as at its start.
"""

import bisect
import logging
import math
import pickle
import threading
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import msgspec

from fogtrail.protocol.records import AnyRecord, DeviceStatus, Event, Record
from trials.live.dashboard import frames
from trials.live.dashboard.frames import Focus, Moment, PageFrame
from trials.live.dashboard.history import measured
from trials.live.dashboard.scene import TRAIL_POINTS, TRAIL_STEP_S, Scene
from trials.live.dashboard.stored_history import StoredHistory, last_task_s
from trials.results.store.reader import Trial
from trials.results.store.tables import RECORDS

log = logging.getLogger(__name__)

_MOST_SNAPSHOTS, _LEAST_STEP_S = 400, 10.0
_MOST_MARKS = 200
_PROGRESS_S = 2.0
_KINDS = [kind.stored_kind() for kind in RECORDS.values() if kind.stored_kind() != "Position"]
_decode = msgspec.msgpack.Decoder(AnyRecord).decode


class Playback:
    """A stored trial, as the dashboard replays it.

    Everything here blocks. Until `load`, nothing is read but the trial's facts.
    """

    def __init__(self, folder: Path) -> None:
        self.trial = Trial(folder)
        self._lock = threading.Lock()
        self._times_s: list[float] = []
        self._snapshots: list[bytes] = []
        self._marks: list[Event] = []

    def load(self) -> None:
        trial = self.trial
        with trial.snapshot():
            self.end_s = max(last_task_s(trial), self._last_record_s(), 1.0)
            self.history = StoredHistory(trial, self.end_s)
            self._scene = Scene(trial.site, 0.0, is_simulated=trial.facts.setup.mode == "simulated")
            self._at_s, told_at = -math.inf, time.monotonic()
            steps = min(_MOST_SNAPSHOTS, math.ceil(self.end_s / _LEAST_STEP_S))
            for step in range(steps + 1):
                self._index_until(self.end_s * (step / steps))
                if time.monotonic() - told_at > _PROGRESS_S:
                    told_at = time.monotonic()
                    log.info("reading %s: %d%%", trial.folder, 100 * step // steps)

    def scene_at(self, at_s: float) -> Scene:
        """It is good until the next call."""
        index = bisect.bisect_right(self._times_s, at_s) - 1
        if not self._times_s[index] <= self._at_s <= at_s:
            self._scene = pickle.loads(zlib.decompress(self._snapshots[index]))
            self._at_s = self._times_s[index]
        with self.trial.snapshot():
            for record in self._records(self._at_s, at_s, TRAIL_POINTS * TRAIL_STEP_S):
                self._scene.add(record)
        self._at_s = at_s
        return self._scene

    def frame(self, at_s: float, focus: Focus) -> PageFrame:
        at_s, facts = min(max(at_s, 0.0), self.end_s), self.trial.facts
        marks = sorted(self._marks, key=lambda event: event.kind != "note")[:_MOST_MARKS]
        trial = {
            "state": "replay",
            "name": facts.name,
            "mode": facts.setup.mode,
            "policy": facts.policy,
            "migration": facts.migration,
            "end_s": self.end_s,
            "marks": [{"t": event.t, "kind": event.kind, "text": event.text[:200]} for event in marks],
        }
        with self._lock:
            moment = Moment(self.scene_at(at_s), self.history, at_s, 0.0)
            shown = {**frames.positions(moment, focus), **frames.figures(moment, focus)}
        return {"site": frames.site_section(self.trial.site), "trial": trial, "controls": [], **shown}

    def _index_until(self, at_s: float) -> None:
        scene = self._scene
        for record in self._records(self._at_s, at_s, 0.0):
            if isinstance(record, DeviceStatus):
                walker = scene.walkers.get(record.device)
                if sums := measured(walker.status if walker else None, record):
                    self.history.add_measured(record.device, record.t, sums)
            elif isinstance(record, Event) and record.kind in ("note", "fault"):
                self._marks.append(record)
            scene.add(record)
        self._at_s = at_s
        self._times_s.append(at_s)
        self._snapshots.append(zlib.compress(pickle.dumps(scene), 1))

    def _last_record_s(self) -> float:
        query = "SELECT max(t) FROM records WHERE kind = ?"
        lasts = (self.trial.database.execute(query, [kind]).fetchone()[0] for kind in (*_KINDS, "Position"))
        last_s = max((t - self.trial.facts.zero_s for t in lasts if t is not None), default=0.0)
        # Rounding must not leave the last record out.
        return math.ceil(last_s * 1000 + 1e-3) / 1000 if last_s % 1 else float(last_s)

    def _records(self, after_s: float, until_s: float, trail_s: float) -> Iterator[Record]:
        """In order. Of the positions before the last `trail_s`, only each walker's last is needed."""
        zero_s = self.trial.facts.zero_s
        bounds = {
            "after": after_s + zero_s,
            "trail": max(after_s, until_s - trail_s) + zero_s,
            "until": until_s + zero_s,
        }
        query = f"""
            SELECT max(t), body FROM records WHERE kind = 'Position' AND t > :after AND t <= :trail GROUP BY device
            UNION ALL SELECT t, body FROM records WHERE kind = 'Position' AND t > :trail AND t <= :until
            UNION ALL SELECT t, body FROM records WHERE kind IN {tuple(_KINDS)} AND t > :after AND t <= :until
            ORDER BY 1"""
        for _, body in self.trial.database.execute(query, bounds):
            record: Record = _decode(body)
            record.t -= zero_s
            yield record
