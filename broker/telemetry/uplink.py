"""Carries a node's or a device's records to the recorder, through a spool on disk."""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import Raw

from broker.loop import now
from broker.telemetry import batch_format
from broker.telemetry.spool import SYNC_S, Spool
from fogtrail.protocol import topics
from fogtrail.protocol.records import DeviceStatus, Event, Record, TaskDone

log = logging.getLogger(__name__)

BATCH_S = 0.25
_RECEIPT_S, _PROBE_S = 1.5, 0.5
# A backlog goes in deliveries that take about this much longer than the quickest, since tasks wait behind each.
_DELIVERY_S, _SMALLEST_DELIVERY_BYTES = 0.15, 8 << 10
# While records are being dropped, how often their count goes into the spool's reserve.
_TALLY_S = 30.0
# Records wait in memory only while the disk stalls.
_MOST_WAITING = 200_000
_MOST_RECORD_BYTES = batch_format.MOST_BATCH_BYTES - 512

_encode = msgspec.msgpack.Encoder().encode
T = TypeVar("T")


class Uplink:
    """The sender of one source's telemetry.

    Make it inside a running loop. `publish` sends to the hub, and says whether it could.
    """

    def __init__(self, source: str, folder: Path, budget_mb: float, publish: Callable[[bytes], bool]) -> None:
        self.dropped = 0
        self._source, self._folder, self._budget_mb, self._publish = source, folder, budget_mb, publish
        self._spool = Spool(folder, source, int(budget_mb * 1e6))
        self._disk = ThreadPoolExecutor(1, "spool")
        self._stream, self._number = os.urandom(8).hex(), 0
        self._waiting: list[Record] = []
        self._warned: set[str] = set()
        self._tallied, self._tallied_at = 0, -_TALLY_S
        self._dropped_status: DeviceStatus | None = None
        self._stamp: bytes | None = None
        self._stamped_s = 0.0
        # The last batch of the delivery under way, and whether the recorder has it.
        self._awaited: tuple[str, int] | None = None
        self._received = False
        self._delivery_bytes, self._quickest_s = _SMALLEST_DELIVERY_BYTES, _RECEIPT_S
        # A batch with no backlog before it. It is sent from here, and leaves the spool when the next one enters.
        self._prompt: bytes | None = None
        self._recorded, self._spooled, self._answered, self._drained = (asyncio.Event() for _ in range(4))
        self._closing = asyncio.Event()
        self._spooler = asyncio.create_task(self._keep_spooling())
        self._sender = asyncio.create_task(self._keep_sending())

    def record(self, record: Record) -> None:
        """The record is encoded later, so leave it unchanged. Its `t` is from `broker.loop.now()`."""
        if len(self._waiting) < _MOST_WAITING:
            self._waiting.append(record)
            self._recorded.set()
        else:
            self.dropped += 1

    def receive(self, payload: bytes) -> None:
        try:
            receipt = batch_format.decode_receipt(payload)
        except batch_format.MALFORMED:
            return
        self._stamp, self._stamped_s = receipt.stamp, now()
        if (receipt.stream, receipt.number) == self._awaited:
            self._received = True
        # A repeated receipt must not start a second delivery beside the first.
        if self._received or receipt.stream is None:
            self._answered.set()

    async def close(self, timeout_s: float) -> bool:
        """Spools what is left and waits for the recorder. False if records remain in the spool."""
        if not self._closing.is_set():
            self._closing.set()
            self._recorded.set()
            try:
                await self._spooler
                await _wait(self._drained, timeout_s)
            finally:
                self._sender.cancel()
                if self._drained.is_set():
                    await self._on_disk(self._spool.consume_all)
                await self._on_disk(self._spool.close)
                self._disk.shutdown(wait=False)
        return self._drained.is_set()

    async def _on_disk(self, action: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._disk, action, *arguments)

    async def _keep_spooling(self) -> None:
        while self._waiting or not self._closing.is_set():
            if not await _wait(self._recorded, None if self._drained.is_set() else SYNC_S):
                await self._on_disk(self._spool.sync_if_due)
                continue
            await _wait(self._closing, BATCH_S)
            self._recorded.clear()
            records, self._waiting = self._waiting, []
            await self._spool_records(records)
        await self._tally()

    async def _spool_records(self, records: list[Record]) -> None:
        for part, encoded in self._split(records):
            statuses = [record for record in part if isinstance(record, DeviceStatus)]
            if await self._append(encoded):
                self._dropped_status = None if statuses else self._dropped_status
                continue
            self.dropped += len(part)
            self._dropped_status = statuses[-1] if statuses else self._dropped_status
            if "spool-full" not in self._warned:
                self._warned.add("spool-full")
                fix = "Start the recorder, free some space, or raise `limits.spool_mb`."
                log.warning("%s is full, so telemetry is being dropped. %s", self._folder, fix)
        if now() - self._tallied_at >= _TALLY_S:
            await self._tally()
        if self._spool.problem:
            cause = f"{self._folder} cannot be written ({self._spool.problem})"
            self._warn("disk-full", f"{cause}, so telemetry waits in memory. Free some space there.")

    async def _tally(self) -> None:
        """Keeps the count of what was dropped, and the device's own totals, so that the gap shows."""
        status, self._dropped_status = self._dropped_status, None
        if status or self.dropped > self._tallied:
            self._tallied_at = now()
            self.dropped -= bool(status)
            if not await self._append(_encode([status] if status else []), urgent=True):
                self.dropped += bool(status)

    async def _append(self, records: bytes, urgent: bool = False) -> bool:
        wall_s, dropped = time.time() - now(), self.dropped
        batch = batch_format.Batch(
            self._stream, self._number, batch_format.clock_id(), wall_s, dropped, Raw(records)
        )
        entry, is_drained = _encode(batch), self._drained.is_set()
        if not await self._on_disk(self._write, entry, urgent, is_drained):
            return False
        self._prompt = entry if is_drained else None
        self._number, self._tallied = self._number + 1, dropped
        self._drained.clear()
        self._spooled.set()
        return True

    def _write(self, entry: bytes, urgent: bool, is_drained: bool) -> bool:
        if is_drained:
            self._spool.consume_all()
        self._spool.sync_if_due()
        return self._spool.append(entry, urgent=urgent)

    def _split(self, records: list[Record]) -> Iterator[tuple[list[Record], bytes]]:
        """The records in parts that each fit a batch, without those that no batch can hold."""
        if not records:
            return
        with contextlib.suppress(TypeError, ValueError, OverflowError, RecursionError):
            # A part larger than the budget could never be spooled, even with the recorder at hand.
            most_bytes = _MOST_RECORD_BYTES if len(records) == 1 else self._budget_mb * 1e6 / 8
            if len(encoded := _encode(records)) <= min(most_bytes, _MOST_RECORD_BYTES):
                yield records, encoded
                return
        first = records[0]
        if len(records) > 1:
            yield from self._split(records[: len(records) // 2])
            yield from self._split(records[len(records) // 2 :])
        elif isinstance(first, TaskDone) and first.value:
            fix = "Have the last module return less."
            self._warn("value-too-large", f"Results over 250 KiB are recorded without their value. {fix}")
            yield from self._split([msgspec.structs.replace(first, value=b"")])
        else:
            self.dropped += 1
            log.warning("a %s record is too large or cannot be encoded", type(first).__name__)

    def _warn(self, kind: str, text: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            log.warning("%s", text)
            name = topics.id_of(self._source)
            device, node = (name, None) if self._source == topics.device(name) else (None, name)
            self.record(Event(now(), kind, text, "warning", device, node))

    async def _keep_sending(self) -> None:
        while True:
            try:
                await self._send_oldest()
            except OSError as error:
                log.warning("%s cannot be read just now (%s)", self._folder, error.strerror)
                await asyncio.sleep(SYNC_S)

    async def _send_oldest(self) -> None:
        self._spooled.clear()
        prompt, self._prompt = self._prompt, None
        if prompt:
            await self._deliver([prompt])
        elif batches := await self._on_disk(self._spool.peek, self._delivery_bytes):
            began_s = now()
            await self._deliver(batches)
            took_s = max(now() - began_s, 1e-3)
            self._quickest_s = min(self._quickest_s, took_s)
            fitting = sum(map(len, batches)) * (self._quickest_s + _DELIVERY_S) / took_s
            self._delivery_bytes = int(
                min(batch_format.MOST_BATCH_BYTES, max(_SMALLEST_DELIVERY_BYTES, fitting))
            )
            await self._on_disk(self._spool.consume, len(batches))
            return
        if not self._spooled.is_set():
            self._drained.set()
            await self._spooled.wait()

    async def _deliver(self, batches: list[bytes]) -> None:
        last = batch_format.decode_batch(batches[-1])
        self._awaited, self._received = (last.stream, last.number), False
        # While nobody answers, only a few bytes go on the air.
        heard = self._stamp is not None
        while not self._received:
            self._answered.clear()
            load = [Raw(batch) for batch in batches] if heard else []
            delivery = batch_format.Delivery(
                batch_format.VERSION,
                batch_format.clock_id(),
                now(),
                self._stamp,
                self._stamped_s,
                load,
            )
            sent = self._publish(_encode(delivery))
            heard = await _wait(self._answered, (_RECEIPT_S if heard else _PROBE_S) if sent else BATCH_S)
        self._awaited, self._received = None, False


async def _wait(event: asyncio.Event, timeout_s: float | None) -> bool:
    if not event.is_set():
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await event.wait()
    return event.is_set()
