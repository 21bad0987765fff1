"""The recorder: takes telemetry from every node's broker, and acknowledges it once it is on disk."""

import asyncio
import contextlib
import copy
import logging
import math
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec

from broker.mqtt.connection import Endpoint
from broker.telemetry import batch_format
from fogtrail.errors import InputError, RunError
from fogtrail.protocol import topics
from fogtrail.protocol.records import Event, Record
from fogtrail.site import Site
from trials.live.recording.brokers import Brokers, TelemetryHandler
from trials.live.recording.clocks import ClockOffsets
from trials.live.recording.influx import Influx
from trials.live.recording.influx_export import InfluxExport
from trials.live.recording.open_trials import OpenTrials
from trials.live.recording.routing import RecordRouter, TrialTarget
from trials.live.recording.validation import is_source
from trials.results.store.schema import Setup
from trials.results.store.summary import write_summary

__all__ = ["RecordListener", "Recorder", "Setup"]

log = logging.getLogger(__name__)

# It hears each new record, in trial time, with that trial's folder; None if it fell outside every trial.
RecordListener = Callable[[Record, Path | None], None]
T = TypeVar("T")

# Deliveries that arrive within this time share one write to the disk.
_GATHER_S = 0.05
_SUMMARY_S = 5.0
# How long a stop waits for the records that were under way, from sources that were heard just before it.
_SETTLE_S = 2.0
_COMPLAINT_S = 60.0
_NO_RECORDS = msgspec.Raw(msgspec.msgpack.encode([]))
_WRITE_FAILURES = (OSError, sqlite3.Error, InputError)


class _Arrival(NamedTuple):
    via: str
    batches: list[batch_format.Batch]


class Recorder:
    """The receiver of a site's telemetry, which stores it in trials.

    Make it inside a running loop.

    With `outside`, it records trials in turn. A record goes to the trial during which it was made, even after
    that has stopped, and to the folder `outside` if there was none; an open trial is resumed after a restart.
    Without it, the one trial takes every record, and until that is open, records wait in their spools.

    `subscriptions` are more topics to hear on `brokers`, as a secured broker allows the hub one connection.
    """

    def __init__(
        self,
        site: Site,
        locate: Callable[[str], Endpoint],
        *,
        outside: Path | None = None,
        influx: Influx | None = None,
        subscriptions: dict[str, TelemetryHandler] | None = None,
    ) -> None:
        self.site = site
        self.malformed = 0
        # When each source last delivered, on the monotonic clock.
        self.heard_at: dict[str, float] = {}
        self._topics, self._clocks = topics.Topics(site.name), ClockOffsets()
        self._intake = RecordRouter(site, self._clocks)
        self._open_trials = OpenTrials(self._intake, site, outside)
        self._disk = ThreadPoolExecutor(1, "recorder")
        self._listeners: list[RecordListener] = []
        self._arrivals: dict[str, _Arrival] = {}
        self._own: list[Record] = []
        self._malformed_stored = 0
        self._blamed: set[str] = set()
        self._unstored: set[str] = set()
        self._disk_problem: str | None = None
        self._complained_at = -math.inf
        self._work, self._storing = asyncio.Event(), asyncio.Lock()
        self._influx_export = InfluxExport(influx) if influx else None
        for target in self._intake.targets:
            self._feed(target)
        inbox = self._topics.mail(topics.HUB, "telemetry")
        self.brokers = Brokers(locate, {**(subscriptions or {}), inbox: self._receive})
        for node in site.nodes:
            self.brokers.add(node.id)
        self._tasks = [asyncio.create_task(job()) for job in (self._keep_storing, self._keep_summary_fresh)]

    @property
    def folder(self) -> Path | None:
        """The open trial's."""
        return self._open_trials.current.folder if self._open_trials.current else None

    @property
    def now_s(self) -> float | None:
        """The open trial's time."""
        current = self._open_trials.current
        return time.monotonic() - current.origin_s - current.facts.zero_s if current else None

    @property
    def problems(self) -> list[str]:
        """What keeps records from the disk or from InfluxDB just now, each with its fix."""
        return [
            text for text in (self._disk_problem, self._influx_export and self._influx_export.problem) if text
        ]

    def zero_at(self, folder: Path | None) -> float:
        """What the monotonic clock read at the start of the trial that a listener was given."""
        return self._open_trials.zero_at(folder)

    def listen(self, listener: RecordListener) -> None:
        self._listeners.append(listener)

    async def start(self, folder: Path, setup: Setup, site: Site | None = None) -> None:
        """Opens a new trial. `site` is the site as it is now run, if its policy has changed, say."""
        await self._on_disk(self._open_trials.start, folder, site or self.site, setup)
        self._work.set()

    async def resume(self, folder: Path) -> None:
        """Goes on with a trial that was never stopped."""
        await self._on_disk(self._open_trials.resume, folder)
        self._feed(self._open_trials.current)
        self._work.set()

    async def begin(self, at_s: float | None = None) -> None:
        """Sets the open trial's time zero to now, or to a reading of `time.monotonic()`."""
        await self._on_disk(self._open_trials.begin, time.monotonic() if at_s is None else at_s)

    async def stop(self, *, interrupted: bool = False) -> dict[str, Any]:
        """Ends the open trial, and returns its summary. Records that come later renew summary.json."""
        at_s, folder = time.monotonic(), self.folder
        await self._store()
        try:
            summary = await self._on_disk(self._open_trials.stop, at_s, interrupted, sorted(self._unstored))
            if self._influx_export and folder:
                # The downtimes of its live moves are known now.
                self._influx_export.watch(folder)
            if self._open_trials.outside:
                await self._settle(at_s)
                return await self._on_disk(self._open_trials.close_stopped, folder) or summary
            return summary
        except (OSError, sqlite3.Error) as error:
            fix = "Free some space, then run `fogtrail report` on it."
            raise RunError(folder, f"the trial could not be closed ({error})", fix) from None

    def record(self, record: Record) -> None:
        """Adds a record of the operator's own. Its `t` is from `time.monotonic()`."""
        # One that cannot be stored must fail here, not hold up every other.
        self._own.append(msgspec.msgpack.decode(msgspec.msgpack.encode(record), type=type(record)))
        self._work.set()

    def note(self, text: str) -> None:
        self.record(Event(time.monotonic(), "note", text.encode(errors="replace").decode()))

    async def close(self, influx_timeout_s: float = 30.0) -> bool:
        """Leaves an open trial ready to be resumed. False if InfluxDB still lacks some of it."""
        await self._store()
        async with self._storing:
            for task in self._tasks:
                task.cancel()
        self.brokers.close()
        caught_up = (
            await asyncio.to_thread(self._influx_export.close, influx_timeout_s)
            if self._influx_export
            else True
        )
        try:
            await self._on_disk(self._open_trials.close)
        except _WRITE_FAILURES as error:
            log.error("a trial could not be closed (%s). Free some space, then run `fogtrail report`.", error)
        self._disk.shutdown(wait=False)
        return caught_up

    async def _on_disk(self, action: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._disk, action, *arguments)

    async def _settle(self, stopped_at: float) -> None:
        busy = [source for source, at_s in self.heard_at.items() if at_s > stopped_at - _SETTLE_S]
        while time.monotonic() < stopped_at + _SETTLE_S:
            if all(self.heard_at[source] > stopped_at + _SETTLE_S / 4 for source in busy):
                break
            await asyncio.sleep(_GATHER_S)
        await self._store()

    def _receive(self, via: str, topic: str, payload: bytes) -> None:
        now_s, source = time.monotonic(), topics.Topics.sender(topic)
        delivery = self._decode(source, payload)
        if delivery is None or not self._intake.targets:
            return
        self.heard_at[source] = now_s
        timed = delivery.clock == batch_format.clock_id() or self._clocks.observe(source, delivery, now_s)
        batches = []
        for encoded in delivery.batches if timed else ():
            try:
                batches.append(batch_format.decode_batch(encoded))
            except batch_format.MALFORMED:
                self._blame(source, "a malformed batch", "Check its version of fogtrail.")
                # It is acknowledged all the same, or the source would send nothing else ever again.
                with contextlib.suppress(*batch_format.MALFORMED):
                    name = msgspec.msgpack.decode(encoded, type=batch_format.BatchName)
                    batches.append(
                        batch_format.Batch(name.stream, name.number, delivery.clock, 0, 0, _NO_RECORDS)
                    )
        if batches:
            self._arrivals[source] = _Arrival(via, batches)
            self._work.set()
        elif not (timed and delivery.batches):
            self._reply(via, source)

    def _decode(self, source: str, payload: bytes) -> batch_format.Delivery | None:
        if not is_source(source):
            self.malformed += 1
            return None
        cause, fix = "a malformed or oversized message", "Check its version of fogtrail."
        with contextlib.suppress(*batch_format.MALFORMED):
            if msgspec.msgpack.decode(payload, type=batch_format.Versioned).version > batch_format.VERSION:
                cause, fix = "telemetry in a newer format, which stays in its spool", "Upgrade the recorder."
            elif len(payload) <= batch_format.MOST_MESSAGE_BYTES:
                return batch_format.decode_delivery(payload)
        self._blame(source, cause, fix)
        return None

    def _blame(self, source: str, cause: str, fix: str) -> None:
        self.malformed += 1
        if source not in self._blamed and len(self._blamed) < 1000:
            self._blamed.add(source)
            name = topics.id_of(source)
            device, node = (name, None) if source == topics.device(name) else (None, name)
            text = f"{name} sent {cause}. {fix}"
            self.record(Event(time.monotonic(), "telemetry-malformed", text, "warning", device, node))

    def _reply(self, via: str, source: str, last: batch_format.Batch | None = None) -> None:
        stored = (last.stream, last.number) if last else (None, 0)
        receipt = batch_format.Receipt(batch_format.VERSION, self._clocks.stamp(time.monotonic()), *stored)
        topic = self._topics.mail(source, "telemetry", topics.HUB)
        self.brokers.publish(via, topic, msgspec.msgpack.encode(receipt))

    async def _keep_storing(self) -> None:
        while True:
            await self._work.wait()
            self._work.clear()
            await self._store()
            await asyncio.sleep(_GATHER_S)

    async def _store(self) -> None:
        async with self._storing:
            arrivals, own, malformed = self._arrivals, self._own, self.malformed
            self._arrivals, self._own = {}, []
            try:
                stored = await self._on_disk(self._write, arrivals, own, malformed - self._malformed_stored)
            except Exception as error:
                self._complain(error)
                stored = None
            if stored is None:
                self._own[:0] = own
                self._unstored.update(arrivals)
                return
            self._malformed_stored, self._disk_problem = malformed, None
            self._unstored.difference_update(arrivals)
            for source, arrival in arrivals.items():
                self._reply(arrival.via, source, arrival.batches[-1])
            for target, records in stored:
                self._feed(target)
                self._tell(records, None if target is self._open_trials.outside else target.folder)

    def _write(
        self, arrivals: dict[str, _Arrival], own: list[Record], malformed: int
    ) -> list[tuple[TrialTarget, list[Record]]] | None:
        if not self._intake.targets:
            return None
        try:
            for source, arrival in arrivals.items():
                for batch in arrival.batches:
                    self._intake.take(source, batch)
            for record in own:
                self._intake.take_own(copy.copy(record))
            self._intake.count_malformed(malformed)
            return self._intake.commit()
        except Exception:
            self._intake.abandon()
            raise

    def _complain(self, error: Exception) -> None:
        fix = "Records wait in their spools meanwhile; free some space on the recorder's disk."
        text = f"The recorder cannot write ({error}). {fix}"
        if self._disk_problem is None and time.monotonic() - self._complained_at > _COMPLAINT_S:
            self._complained_at = time.monotonic()
            log.error("%s", text, exc_info=not isinstance(error, _WRITE_FAILURES))
            self._own.append(Event(time.monotonic(), "disk-full", text, "error"))
        self._disk_problem = text

    def _feed(self, target: TrialTarget | None) -> None:
        if self._influx_export and target and target is not self._open_trials.outside:
            self._influx_export.watch(target.folder)

    def _tell(self, records: list[Record], folder: Path | None) -> None:
        for listener in self._listeners:
            try:
                for record in records:
                    listener(record, folder)
            except Exception:
                log.exception("a listener failed")

    async def _keep_summary_fresh(self) -> None:
        """So that a killed recorder leaves a recent summary.json. It takes 2% of a core at most."""
        due_at = time.monotonic() + _SUMMARY_S
        while True:
            await asyncio.sleep(1)
            with contextlib.suppress(*_WRITE_FAILURES):
                await self._on_disk(self._open_trials.close_idle)
                if self.folder and (started := time.monotonic()) >= due_at:
                    due_at = started + _SUMMARY_S
                    await asyncio.to_thread(write_summary, self.folder)
                    due_at = max(due_at, started + 50 * (time.monotonic() - started))
