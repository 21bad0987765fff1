"""Writes a trial's folder, for the recorder and for the simulator."""

import contextlib
import math
import os
import platform
import re
import sqlite3
import time
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO, Self

import msgspec
import numpy as np

from broker.telemetry.batch_format import clock_id
from fogtrail import __version__
from fogtrail.errors import InputError
from fogtrail.files.large_files import copy_once
from fogtrail.files.lock import lock
from fogtrail.protocol.records import Record, TaskDone
from fogtrail.site import Site
from fogtrail.site_copy import save_site
from trials.results.store import schema
from trials.results.store.schema import Setup, StoredStream, TrialFacts
from trials.results.store.summary import write_summary

__all__ = ["Setup", "TrialWriter", "refuse_to_overwrite"]

_BLOCK_ROWS = 4096
_MOST_BUFFERED = 50_000
_RESERVE_BYTES = 512 << 10
_encode = msgspec.msgpack.Encoder().encode


def refuse_to_overwrite(folder: Path) -> None:
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        cause = (
            "already holds a trial" if (folder / schema.TABLES_FILE).exists() else "is not an empty folder"
        )
        raise InputError(folder, f"{cause}, and nothing is ever overwritten", "Give --out a new folder.")


class TrialWriter:
    """The writer of one trial's folder.

    Opens an existing trial to add to it; `create` makes a new one. Use it from one thread at a time.

    As a context manager it finishes the trial, as "interrupted" if an exception ends the block.
    """

    def __init__(self, folder: Path, held: BinaryIO | None = None) -> None:
        self.folder = folder
        self.database = schema.connect(folder)
        self._lock = held or _claim(folder)
        # Readers and the writer then never wait for each other.
        self.database.execute("PRAGMA journal_mode = WAL")
        self.database.execute("PRAGMA synchronous = FULL")
        self.forget()

    @classmethod
    def create(cls, folder: Path, site: Site, setup: Setup, *, bounded: bool = False) -> Self:
        """`site` is the site as it is run: put the command line's policy, migration and seed into it."""
        refuse_to_overwrite(folder)
        try:
            (folder / "logs").mkdir(parents=True)
            held = _claim(folder)
            save_site(site, folder, copy_once)
            draft = folder / f"{schema.TABLES_FILE}.part"
            with contextlib.closing(sqlite3.connect(draft)) as database:
                database.executescript(schema.SCHEMA)
                facts = _facts(folder, site, setup, bounded)
                database.execute("INSERT INTO facts VALUES (?)", [msgspec.json.encode(facts).decode()])
                database.commit()
            draft.rename(folder / schema.TABLES_FILE)
            write_summary(folder)
            if setup.mode != "simulated":
                _reserve_space(folder)
        except (OSError, sqlite3.Error) as error:
            raise InputError(folder, f"cannot be written ({error})", "Give --out another place.") from None
        return cls(folder, held)

    def add(self, record: Record) -> None:
        """`record.t` counts from the trial's opening, which is its start unless `facts.zero_s` is set."""
        if isinstance(record, TaskDone):
            self._tasks[record.device, record.session].append(record)
        else:
            device = getattr(record, "device", None)
            self._records.append((record.stored_kind(), record.t, device, _encode(record)))
        self._count()

    def add_all(self, records: Iterable[Record]) -> None:
        for record in records:
            self.add(record)

    def add_run(
        self,
        device: str,
        seq: int,
        count: int,
        due_s: float,
        interval_s: float,
        latency_ms: float,
        energy_j: float,
        controller: str,
        *,
        session: int = 0,
        interrupted: bool = False,
        module_ms: float = 0.0,
        queue_ms: float = 0.0,
        predicted_ms: float = math.nan,
        paper_ms: float = math.nan,
        paper_j: float = math.nan,
        paper_cost: float = math.nan,
    ) -> None:
        """`count` tasks from `seq` on, due every `interval_s` from `due_s`, that each cost the same."""
        if count > 0:
            task = (seq, due_s, latency_ms, energy_j, self._name(controller), interrupted)
            times = (module_ms, queue_ms, predicted_ms)
            self._runs[device, session].append(
                (*task, *times, count, interval_s, paper_ms, paper_j, paper_cost)
            )
            self._count()

    def note_stream(self, source: str, name: str, stream: StoredStream) -> None:
        self.streams[source, name] = stream
        if source in self.facts.unstored:
            self.facts.unstored.remove(source)
        text = msgspec.json.encode(stream).decode()
        self.database.execute("INSERT OR REPLACE INTO streams VALUES (?, ?, ?)", (source, name, text))

    def commit(self) -> None:
        """Makes all that was added, and `facts`, durable together."""
        self._spill()
        text = msgspec.json.encode(self.facts).decode()
        self.database.execute("UPDATE facts SET json = ?1 WHERE json != ?1", [text])
        self.database.commit()

    def forget(self) -> None:
        """Goes back to the last commit."""
        self.database.rollback()
        self.facts = schema.read_facts(self.database)
        self.streams = schema.read_streams(self.database)
        self._names: dict[str, int] = dict(self.database.execute("SELECT name, id FROM names"))
        self._records: list[tuple[str, float, str | None, bytes]] = []
        self._tasks: dict[tuple[str, int], list[TaskDone]] = defaultdict(list)
        self._runs: dict[tuple[str, int], list[tuple[Any, ...]]] = defaultdict(list)
        self._buffered = 0

    def finish(self, *, interrupted: bool = False) -> dict[str, Any]:
        """Closes the trial for good, and returns what it wrote to summary.json."""
        self.facts.status = "interrupted" if interrupted else "finished"
        return self.close()

    def close(self) -> dict[str, Any]:
        """Leaves the trial's status as it is, and returns what it wrote to summary.json."""
        try:
            (self.folder / schema.RESERVE_FILE).unlink(missing_ok=True)
            self.commit()
            # One plain file can be read from a read-only disk. It stays as it is if a reader has it open.
            self.database.execute("PRAGMA busy_timeout = 0")
            with contextlib.suppress(sqlite3.OperationalError):
                self.database.execute("PRAGMA journal_mode = DELETE")
            return write_summary(self.folder)
        finally:
            self.database.close()
            self._lock.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if not self._lock.closed:
            self.finish(interrupted=kind is not None)

    def _count(self) -> None:
        self._buffered += 1
        if self._buffered >= _MOST_BUFFERED:
            self._spill()

    def _name(self, name: str) -> int:
        if name not in self._names:
            self._names[name] = (
                self.database.execute("INSERT INTO names (name) VALUES (?)", [name]).lastrowid or 0
            )
        return self._names[name]

    def _spill(self) -> None:
        # Taken first, so that the commit after a Ctrl-C in here writes nothing twice.
        tasks, runs, records = self._tasks, self._runs, self._records
        self._tasks, self._runs, self._records, self._buffered = defaultdict(list), defaultdict(list), [], 0
        blocks = [(*key, False, *self._pack(part)) for key, part in _parts(tasks)]
        blocks += [(*key, True, np.array(part, schema.RUN).tobytes(), None) for key, part in _parts(runs)]
        self.database.executemany("INSERT INTO blocks VALUES (NULL, ?, ?, ?, ?, ?)", blocks)
        self.database.executemany("INSERT INTO records VALUES (NULL, ?, ?, ?, ?)", records)

    def _pack(self, tasks: list[TaskDone]) -> tuple[bytes, bytes | None]:
        rows = [
            (
                *(task.seq, task.t, task.latency_ms, task.energy_j, self._name(task.controller)),
                *(task.interrupted, task.module_ms, task.queue_ms),
                math.nan if task.predicted_ms is None else task.predicted_ms,
            )
            for task in tasks
        ]
        return np.array(rows, schema.TASK).tobytes(), _encode([task.value for task in tasks])


def _parts(rows_by_session: dict[tuple[str, int], list[Any]]) -> Iterable[tuple[tuple[str, int], list[Any]]]:
    for key, rows in rows_by_session.items():
        for start in range(0, len(rows), _BLOCK_ROWS):
            yield key, rows[start : start + _BLOCK_ROWS]


def _reserve_space(folder: Path) -> None:
    path = folder / schema.RESERVE_FILE
    try:
        # Random, since a file system may compress zeros to nothing.
        path.write_bytes(os.urandom(_RESERVE_BYTES))
    except OSError:
        path.unlink(missing_ok=True)


def _claim(folder: Path) -> BinaryIO:
    try:
        held = lock(folder / ".lock")
    except OSError as error:
        raise InputError(folder, f"cannot be written ({error.strerror})", "Work on a copy.") from None
    if held is None:
        raise InputError(folder, "another command is writing this trial", "Stop its recorder first.")
    return held


def _facts(folder: Path, site: Site, setup: Setup, bounded: bool) -> TrialFacts:
    # A folder's name may hold bytes that are not text.
    name = folder.resolve().name.encode(errors="replace").decode()
    return TrialFacts(
        id=re.sub(r"[^\w.-]+", "_", name)[:60] + "-" + os.urandom(4).hex(),
        name=name,
        site=site.name,
        setup=setup,
        policy=site.policy,
        migration=site.migration,
        seed=site.seed,
        versions={
            "fogtrail": __version__,
            "python": platform.python_version(),
            "system": f"{platform.system()} {platform.release()} {platform.machine()}",
        },
        time_weight=site.model.time_weight,
        energy_weight=site.model.energy_weight,
        schedules={name: app.schedules for name, app in site.catalogue.items()},
        deadlines_ms={name: app.deadline_ms for name, app in site.catalogue.items() if app.deadline_ms},
        apps={walker.id: site.applications[walker.app].name for walker in site.walkers},
        opened_unix_s=time.time(),
        clock=clock_id(),
        opened_monotonic_s=time.monotonic(),
        bounded=bounded,
        salt=os.urandom(16).hex(),
        idle_w=site.model.idle_w,
    )
