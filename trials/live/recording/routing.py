"""Puts each record of each batch into the trial during which it was made, exactly once.

All of it blocks, and runs on one thread. Times here are on the recorder's monotonic clock.
"""

import math
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from broker.telemetry import batch_format
from broker.telemetry.batch_format import Batch
from fogtrail.protocol import topics
from fogtrail.protocol.records import DeviceStatus, Event, Record, TaskDone, TasksLost, TasksSkipped
from fogtrail.site import Site
from trials.live.recording.clocks import ClockOffsets
from trials.live.recording.pictures import withhold_pictures, withholds_pictures
from trials.live.recording.validation import screen
from trials.results.store.reader import Trial
from trials.results.store.schema import TABLES_FILE, StoredStream, TrialFacts
from trials.results.store.writer import TrialWriter

# A wall clock further out than this is worth a line in the trial.
_WRONG_CLOCK_S = 5.0


class BatchTiming(NamedTuple):
    offset_s: float
    error_ms: float | None
    method: Literal["same clock", "round trips", "wall clock"]


@dataclass(eq=False)
class TrialTarget:
    """A trial that may still receive records. A stopped one is opened only while late ones arrive."""

    folder: Path
    facts: TrialFacts
    opened: TrialWriter | None = None
    # Records added since the last commit.
    fresh: list[Record] = field(default_factory=list)
    touched_at: float = 0.0

    def __post_init__(self) -> None:
        self.bounded, self.origin_s = self.facts.bounded, self.facts.opened_monotonic_s
        if self.facts.clock != batch_format.clock_id():
            self.origin_s = self.facts.opened_unix_s - (time.time() - time.monotonic())

    @classmethod
    def of(cls, writer: TrialWriter) -> "TrialTarget":
        return cls(writer.folder, writer.facts, writer)

    @classmethod
    def closed(cls, folder: Path) -> "TrialTarget":
        with Trial(folder) as trial:
            return cls(folder, trial.facts)

    @property
    def writer(self) -> TrialWriter:
        if self.opened is None:
            self.opened = TrialWriter(self.folder)
        self.facts, self.touched_at = self.opened.facts, time.monotonic()
        return self.opened

    @property
    def window_s(self) -> tuple[float, float]:
        if not self.bounded:
            return -math.inf, math.inf
        return self.origin_s, self.origin_s + (
            math.inf if self.facts.stopped_s is None else self.facts.stopped_s
        )

    def has_erased(self, device: str | None) -> bool:
        return bool(self.facts.erased and device and self.facts.digest(device) in self.facts.erased)

    def add(self, record: Record) -> None:
        if not self.has_erased(getattr(record, "device", None)):
            record.t -= self.origin_s
            self.writer.add(record)
            self.fresh.append(record)


@dataclass
class Taken:
    times_s: list[float]
    method: str
    added: int = 0
    repeated: int = 0


class RecordRouter:
    """A router of records to the trials in which they were made. `targets` are tried from last to first."""

    def __init__(self, site: Site, clocks: ClockOffsets, wall_shift_s: float = 0.0) -> None:
        self._withholds_pictures = withholds_pictures(site)
        self.targets: list[TrialTarget] = []
        self._clocks, self._wall_shift_s = clocks, wall_shift_s
        self._dropped: dict[tuple[str, str], int] = {}

    def take(self, source: str, batch: Batch) -> Taken:
        records, refused = screen(source, batch.records)
        if self._withholds_pictures:
            withhold_pictures(records)
        timing = self._timing(source, batch, records[-1].t if records else math.inf)
        for record in records:
            record.t += timing.offset_s
        taken = Taken([record.t for record in records], timing.method)
        shares = self._share_out(records)
        if not records and (target := self._last_to_hear(source, batch)):
            shares[target] = []
        for target, share in shares.items():
            writer = target.writer
            stream = writer.streams.get((source, batch.stream))
            if source.startswith("device/") and target.has_erased(topics.id_of(source)):
                continue
            if stream is None:
                joined = batch.number > 0 or min(taken.times_s, default=math.inf) < target.window_s[0]
                stream = StoredStream(batch.clock, joined=joined)
                self._remark_on_clock(target, source, batch, timing, share)
            elif batch.number <= stream.number:
                taken.repeated += len(share)
                continue
            self._remark_on_drops(target, source, batch, stream, share)
            writer.facts.malformed, refused = writer.facts.malformed + refused, 0
            _store(target, source, batch, stream, timing, share)
            taken.added += len(share)
        return taken

    def take_own(self, record: Record) -> None:
        for target in self._share_out([record]):
            target.add(record)

    def count_malformed(self, count: int) -> None:
        if count and (target := self._holder(time.monotonic())):
            target.writer.facts.malformed += count

    def commit(self) -> list[tuple[TrialTarget, list[Record]]]:
        """Makes it all durable, and gives what was new, in each trial's own time."""
        stored = []
        for target in self.targets:
            if target.opened:
                target.opened.commit()
        for target in self.targets:
            for record in target.fresh:
                record.t -= target.facts.zero_s
            if target.fresh:
                stored.append((target, target.fresh))
                target.fresh = []
        return stored

    def abandon(self) -> None:
        """After a failed write. Nothing was acknowledged, so it will all come again."""
        self._dropped.clear()
        for target in self.targets:
            target.fresh = []
            if target.opened:
                target.opened.forget()
                target.facts = target.opened.facts

    def _holder(self, at_s: float) -> TrialTarget | None:
        for target in reversed(self.targets):
            start_s, end_s = target.window_s
            if start_s <= at_s < end_s and (target.opened or (target.folder / TABLES_FILE).exists()):
                return target
        return None

    def _share_out(self, records: list[Record]) -> dict[TrialTarget, list[Record]]:
        newest = self.targets[-1]
        start_s, end_s = newest.window_s
        shares: dict[TrialTarget, list[Record]] = {}
        for record in records:
            if target := (
                newest if newest.opened and start_s <= record.t < end_s else self._holder(record.t)
            ):
                shares.setdefault(target, []).append(record)
        return shares

    def _last_to_hear(self, source: str, batch: Batch) -> TrialTarget | None:
        knowing = (
            t for t in reversed(self.targets) if t.opened and (source, batch.stream) in t.opened.streams
        )
        return next(knowing, None) or self._holder(time.monotonic())

    def _timing(self, source: str, batch: Batch, source_s: float) -> BatchTiming:
        if batch.clock == batch_format.clock_id():
            return BatchTiming(0.0, 0.0, "same clock")
        if sample := self._clocks.estimate(source, batch.clock, source_s):
            return BatchTiming(sample.offset_s, sample.error_s * 1000, "round trips")
        # The source has rebooted since, or its spool came on a card; a trial may have met that clock before.
        for target in reversed(self.targets):
            for (other, _), stream in reversed(target.opened.streams.items() if target.opened else ()):
                if other == source and stream.clock == batch.clock and stream.method != "wall clock":
                    return BatchTiming(stream.offset_s + target.origin_s, stream.error_ms, stream.method)
        for target in reversed(self.targets):
            if target.facts.clock == batch.clock:
                return BatchTiming(target.origin_s - target.facts.opened_monotonic_s, 0.0, "same clock")
        return BatchTiming(
            batch.wall_s + self._wall_shift_s - (time.time() - time.monotonic()), None, "wall clock"
        )

    def _remark_on_clock(
        self, target: TrialTarget, source: str, batch: Batch, timing: BatchTiming, share: list[Record]
    ) -> None:
        ahead_s = batch.wall_s - timing.offset_s - (time.time() - time.monotonic())
        if timing.method == "wall clock":
            text = "Some records of {} are timed by its wall clock, because the recorder never met the clock "
            text += "that made them. Their latencies hold, but their place in time may be out."
            target.add(_event(source, share, "clock-unknown", text, "warning", {}))
        elif timing.method == "round trips" and abs(ahead_s) > _WRONG_CLOCK_S:
            text = f"The wall clock of {{}} is {abs(ahead_s):,.0f} s {'fast' if ahead_s > 0 else 'slow'}. "
            text += "Its records are put in order by round trips."
            target.add(_event(source, share, "clock-wrong", text, "info", {"ahead_s": ahead_s}))

    def _remark_on_drops(
        self, target: TrialTarget, source: str, batch: Batch, stream: StoredStream, share: list[Record]
    ) -> None:
        count = batch.dropped - max(stream.dropped, self._dropped.get((source, batch.stream), 0))
        stream.dropped = batch.dropped
        if count > 0:
            self._dropped[source, batch.stream] = batch.dropped
            stream.dropped_here += count
            text = f"{{}} dropped {count:,} records because its spool or its disk was full. "
            text += "Keep the recorder in reach, free some space, or raise `limits.spool_mb`."
            target.add(_event(source, share, "telemetry-dropped", text, "error", {"records": count}))


def _store(
    target: TrialTarget,
    source: str,
    batch: Batch,
    stream: StoredStream,
    timing: BatchTiming,
    share: list[Record],
) -> None:
    sessions = {
        record.session
        for record in share
        if isinstance(record, TaskDone | TasksLost | TasksSkipped | DeviceStatus)
    }
    stream.number, stream.sessions = batch.number, sorted({*stream.sessions, *sessions})
    stream.offset_s, stream.error_ms, stream.method = timing
    stream.offset_s -= target.origin_s
    target.writer.note_stream(source, batch.stream, stream)
    for record in share:
        target.add(record)


def _event(
    source: str,
    share: list[Record],
    kind: str,
    text: str,
    level: Literal["info", "warning", "error"],
    data: dict[str, float],
) -> Event:
    name = topics.id_of(source)
    device, node = (name, None) if source == topics.device(name) else (None, name)
    return Event(
        share[0].t if share else time.monotonic(), kind, text.format(name), level, device, node, data
    )
