"""Keeps a scene and a history up to date from a recorder. Both run on this machine's monotonic clock."""

import asyncio
import copy
import logging
import time
from collections.abc import Callable
from pathlib import Path

from fogtrail.errors import InputError
from fogtrail.protocol.control import Presence
from fogtrail.protocol.records import DeviceStatus, Record, TaskDone
from trials.live.dashboard.frames import Moment
from trials.live.dashboard.history import LiveHistory, measured
from trials.live.dashboard.playback import Playback
from trials.live.dashboard.scene import Scene
from trials.live.recording.recorder import Recorder
from trials.results.store.reader import Trial
from trials.results.store.schema import TrialFacts

log = logging.getLogger(__name__)


class SceneUpdater:
    """`on_trial` is called when a new trial is found open."""

    def __init__(self, recorder: Recorder) -> None:
        self.scene, self.history = (
            Scene(recorder.site, time.monotonic()),
            LiveHistory(recorder.site.model.idle_w),
        )
        # The open trial's, or else the last one's.
        self.folder: Path | None = None
        self.facts: TrialFacts | None = None
        self.stopped_at: float | None = None
        self.on_trial: Callable[[TrialFacts], None] = lambda _: None
        self._recorder = recorder
        self._zero_at = self.scene.opened_s
        self._held: list[tuple[Record, Path | None]] | None = None

    async def begin(self) -> None:
        """A trial that is open already is read first, so that a restarted recorder shows all of it."""
        folder = self._recorder.folder
        self._held = []
        self._recorder.listen(self.hear)
        self.follow_trial()
        try:
            if folder:
                past = Playback(folder)
                with past.trial, past.trial.snapshot():
                    await asyncio.to_thread(past.load)
                    self._take_over(past)
        except InputError as error:
            log.warning("the dashboard shows only what is recorded from now on: %s", error)
        held, self._held = self._held, None
        for record, place in held:
            self.hear(record, place)

    def hear(self, record: Record, folder: Path | None) -> None:
        if self._held is not None:
            self._held.append((record, folder))
            return
        if folder is not self.folder and folder is not None:
            self.follow_trial()
        counts = folder is self.folder or folder == self.folder
        t = record.t + self._recorder.zero_at(folder)
        if type(record) is TaskDone:
            self.history.add_task(record, t, counts)
            return
        record = copy.copy(record)
        record.t = t
        if isinstance(record, DeviceStatus):
            walker = self.scene.walkers.get(record.device)
            if sums := measured(walker.status if walker else None, record):
                self.history.add(record.device, t, sums)
        self.scene.add(record, counts=counts)

    def hear_presence(self, name: str, presence: Presence) -> None:
        node, now = self.scene.nodes[name], time.monotonic()
        if presence.state in ("lost", "left"):
            node.gone = now, presence.state
        else:
            node.heard_s = now
            if node.status:
                node.status.draining = presence.state == "draining"

    def follow_trial(self) -> None:
        folder = self._recorder.folder
        if folder is None:
            if self.folder and self.stopped_at is None:
                self.stopped_at = time.monotonic()
            return
        self._zero_at = self._recorder.zero_at(folder)
        if folder != self.folder or self.stopped_at is not None:
            self.folder, self.stopped_at, self.history = (
                folder,
                None,
                LiveHistory(self._recorder.site.model.idle_w),
            )
            self.scene.start_afresh()
            with Trial(folder) as trial:
                self.facts = trial.facts
            self.on_trial(self.facts)

    def moment(self) -> Moment:
        self.follow_trial()
        self.history.settle()
        # While the recorder cannot write, it tells of no record; but the sources are still there.
        for source, at_s in self._recorder.heard_at.items():
            kind, _, name = source.partition("/")
            if kind == "device" and (walker := self.scene.walkers.get(name)):
                walker.heard_s = max(walker.heard_s, at_s)
        return Moment(self.scene, self.history, time.monotonic(), self._zero_at)

    def _take_over(self, past: Playback) -> None:
        self.history.take_over(past.history, past.trial.devices, past.end_s, self._zero_at)
        self.scene.take_over(past.scene_at(past.end_s), self._zero_at)
