"""Reads a trial's folder. Every time that it gives counts from the trial's start."""

import contextlib
import sqlite3
import weakref
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from fogtrail.protocol.records import Record
from fogtrail.site import Site
from fogtrail.site_file import load_site
from trials.results.store import schema
from trials.results.store.waits import Columns, Waits

R = TypeVar("R", bound=Record)
# A block's device, session, whether it holds runs, and its rows.
_Block = tuple[str, int, bool, bytes]

CHUNK_ROWS = 1 << 16


class StoredTrial:
    """A trial's records and tasks as they are stored. Its tables and its summary are worked out from these."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.database = schema.connect(folder)
        self.close = weakref.finalize(self, self.database.close)
        self.facts = schema.read_facts(self.database)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @cached_property
    def site(self) -> Site:
        """The site as it was run."""
        return load_site(self.folder / schema.SITE_FILE)

    @contextlib.contextmanager
    def snapshot(self) -> Iterator[None]:
        """Within it, a trial that is still being recorded stands still."""
        if self.database.in_transaction:
            yield
            return
        try:
            self.database.execute("BEGIN")
            self.facts = schema.read_facts(self.database)
            vars(self).pop("devices", None)
            vars(self).pop("names", None)
            yield
        except (sqlite3.DatabaseError, msgspec.DecodeError) as error:
            raise schema.damaged(self.folder, error) from None
        finally:
            with contextlib.suppress(sqlite3.Error):
                self.database.rollback()

    @cached_property
    def devices(self) -> list[str]:
        """Those with at least one task."""
        return [
            name for (name,) in self.database.execute("SELECT DISTINCT device FROM blocks ORDER BY device")
        ]

    @cached_property
    def names(self) -> NDArray[np.object_]:
        """What the numbers in the column `controller` stand for."""
        known = dict(self.database.execute("SELECT id, name FROM names"))
        return np.array([known.get(number) for number in range(max(known, default=0) + 1)], object)

    def records(self, kind: type[R]) -> Iterator[R]:
        """In order of time. Any kind but `TaskDone`, for which there are `runs` and `tasks`."""
        decode = msgspec.msgpack.Decoder(kind).decode
        query = "SELECT body FROM records WHERE kind = ? ORDER BY t, id"
        for (body,) in self.database.execute(query, [kind.stored_kind()]):
            record = decode(body)
            record.t -= self.facts.zero_s
            yield record

    def runs(self, after_block: int | None = None, last_block: int = 0) -> Iterator[Columns]:
        """Runs of consecutive tasks that cost the same, in chunks; a measured task is a run of one.

        They come device by device in the order of delivery.
        """
        query, waits = "SELECT device, session, runs, rows FROM blocks", Waits(self.facts.idle_w)
        if after_block is None:
            blocks = self.database.execute(f"{query} ORDER BY device, id")
        else:
            for earlier in self._chunks(self._still_waiting(after_block, last_block)):
                waits.apply(earlier)
            chosen = f"{query} NOT INDEXED WHERE id > ? AND id <= ? ORDER BY device, id"
            blocks = self.database.execute(chosen, (after_block, last_block))
        return map(waits.apply, self._chunks(blocks))

    def _still_waiting(self, after_block: int, last_block: int) -> Iterator[_Block]:
        """The blocks before a range that hold a task whose wait reaches into it, and one more for each session."""
        firsts = (
            "SELECT device, session, runs, rows, min(id) FROM blocks NOT INDEXED WHERE id > ? AND id <= ?"
        )
        earlier = (
            "SELECT device, session, runs, rows FROM blocks WHERE device = ? AND id <= ? ORDER BY id DESC"
        )
        found = self.database.execute(f"{firsts} GROUP BY device, session", (after_block, last_block))
        for device, session, runs, rows, _ in found.fetchall():
            due_s, blocks = _rows(runs, rows)["due_s"][0], []
            for block in self.database.execute(earlier, (device, after_block)):
                if block[1] == session:
                    blocks.append(block)
                    tasks = _rows(*block[2:])
                    if (tasks["due_s"] + tasks["latency_ms"] / 1000).max() <= due_s:
                        break
            yield from reversed(blocks)

    def _chunks(self, blocks: Iterable[_Block]) -> Iterator[Columns]:
        index = {name: number for number, name in enumerate(self.devices)}
        chunk: list[tuple[int, int, bytes]] = []
        size, dtype = 0, schema.TASK
        for device, session, runs, rows in blocks:
            if chunk and (size >= CHUNK_ROWS * dtype.itemsize or bool(runs) != (dtype is schema.RUN)):
                yield self._columns(chunk, dtype)
                chunk, size = [], 0
            chunk.append((index[device], session, rows))
            size, dtype = size + len(rows), schema.RUN if runs else schema.TASK
        if chunk:
            yield self._columns(chunk, dtype)

    def tasks(self, after_block: int | None = None, last_block: int = 0) -> Iterator[Columns]:
        """As `runs`, with a row for each task."""
        for runs in self.runs(after_block, last_block):
            ends = np.cumsum(runs["count"])
            if ends[-1] == len(ends):
                yield runs
                continue
            for start in range(0, int(ends[-1]), CHUNK_ROWS):
                numbers = np.arange(start, min(start + CHUNK_ROWS, ends[-1]))
                run = np.searchsorted(ends, numbers, side="right")
                tasks = {name: column[run] for name, column in runs.items()}
                step = numbers - (ends[run] - tasks["count"])
                tasks["seq"] += step
                tasks["due_s"] += step * tasks["interval_s"]
                tasks["count"][:] = 1
                previous_s = tasks["due_s"] - tasks["interval_s"] + tasks["latency_ms"] / 1000
                tasks["waited_until_s"] = np.maximum(
                    tasks["waited_until_s"], np.where(step > 0, previous_s, -np.inf)
                )
                tasks["stall_ms"][step > 0] = 0.0
                tasks["energy_j"] = Waits(self.facts.idle_w).energy_j(tasks)
                yield tasks

    def results(self) -> Iterator[tuple[str, int, int, bytes]]:
        """Each result's device, session, sequence number and encoded value. Simulated tasks have none."""
        query = "SELECT device, session, rows, results FROM blocks WHERE NOT runs ORDER BY device, id"
        for device, session, rows, results in self.database.execute(query):
            numbers = np.frombuffer(rows, schema.TASK)["seq"].tolist()
            for seq, value in zip(numbers, msgspec.msgpack.decode(results), strict=True):
                yield device, session, seq, value

    def _columns(self, chunk: list[tuple[int, int, bytes]], dtype: np.dtype[Any]) -> Columns:
        devices, sessions, blobs = zip(*chunk, strict=True)
        rows = np.frombuffer(b"".join(blobs), dtype)
        lengths = [len(blob) // dtype.itemsize for blob in blobs]
        columns = {name: rows[name].copy() for name in dtype.names or ()}
        columns["due_s"] -= self.facts.zero_s
        columns |= {"device": np.repeat(devices, lengths), "session": np.repeat(sessions, lengths)}
        if dtype is schema.TASK:
            columns |= {"count": np.ones(len(rows), np.int64), "interval_s": np.zeros(len(rows))}
            columns |= dict.fromkeys(schema.PAPER_FIELDS, np.full(len(rows), np.nan))
        return columns


def _rows(runs: bool, rows: bytes) -> NDArray[Any]:
    return np.frombuffer(rows, schema.RUN if runs else schema.TASK)
