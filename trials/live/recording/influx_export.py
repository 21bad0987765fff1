"""Copies trials from their folders into InfluxDB, behind a cursor that is kept in each folder.

The cursor moves only after InfluxDB has answered, and a point that is sent twice overwrites itself. So either
side may stop at any moment, for any time.
"""

import contextlib
import itertools
import json
import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec

from fogtrail.errors import InputError
from fogtrail.files.stored import DamagedError, from_json
from trials.live.recording import points
from trials.live.recording.influx import Influx, InfluxClient, InfluxError
from trials.results.store.erasure import ERASED
from trials.results.store.reader import Trial
from trials.results.store.schema import replace_file

log = logging.getLogger(__name__)

CURSORS_FILE = "influx.json"
_FORMAT = 1
_LINES_A_WRITE = 5000
_BLOCKS_A_STEP, _RECORDS_A_STEP = 500, 5000
_PAUSE_S = 1.0


class Cursor(msgspec.Struct):
    """The last block of tasks and the last other record that one database holds."""

    url: str
    database: str
    org: str | None = None
    block: int = 0
    record: int = 0


class _Cursors(msgspec.Struct):
    format: int = _FORMAT
    cursors: list[Cursor] = []


def read_cursors(folder: Path) -> list[Cursor]:
    """A damaged file only costs sending the trial again. One of a newer format is refused, and so kept."""
    path = folder / CURSORS_FILE
    with contextlib.suppress(OSError, DamagedError):
        return from_json(path.read_bytes(), _Cursors, _FORMAT, path, "Remove it.").cursors
    return []


def load(
    folder: Path,
    client: InfluxClient,
    *,
    afresh: bool = False,
    on_write: Callable[[int], None] = lambda _: None,
) -> list[str]:
    """Sends what InfluxDB lacks, and returns its reasons for any points that it refused for good."""
    start = Cursor(client.influx.url, client.influx.database, client.influx.org)
    cursors = {(c.url, c.database): c for c in read_cursors(folder)}
    cursor = cursors[start.url, start.database] = (
        start if afresh else cursors.get((start.url, start.database), start)
    )
    refusals: list[str] = []
    with Trial(folder) as trial:
        trial.facts.zero_s = 0.0
        last_block, last_record = (_last_id(trial, table) for table in ("blocks", "records"))
        if _describe(trial, client):
            cursor.block = cursor.record = 0
        while (cursor.block, cursor.record) != (last_block, last_record):
            block = min(cursor.block + _BLOCKS_A_STEP, last_block)
            record = min(cursor.record + _RECORDS_A_STEP, last_record)
            lines = itertools.chain(
                points.task_lines(trial, cursor.block, block),
                points.record_lines(trial, cursor.record, record),
            )
            while some := list(itertools.islice(lines, _LINES_A_WRITE)):
                refusals += _write(client, some)
                on_write(len(some))
            cursor.block, cursor.record = block, record
            with contextlib.suppress(OSError):  # A read-only folder can still be loaded.
                replace_file(
                    folder / CURSORS_FILE, msgspec.json.encode(_Cursors(cursors=[*cursors.values()]))
                )
    return refusals


def erase(folder: Path, client: InfluxClient, device: str) -> None:
    """Follows the erasure from the folder: drops the device's series, and overwrites texts that named it."""
    with Trial(folder) as trial:
        client.delete(trial.facts.id, device)
        query = "SELECT id FROM records WHERE instr(body, ?)"
        numbers = [number for (number,) in trial.database.execute(query, [ERASED.encode()])]
        lines = (line for number in numbers for line in points.record_lines(trial, number - 1, number))
        while some := list(itertools.islice(lines, _LINES_A_WRITE)):
            client.write(some)


def _last_id(trial: Trial, table: str) -> int:
    return int(trial.database.execute(f"SELECT max(id) FROM {table}").fetchone()[0] or 0)


def _describe(trial: Trial, client: InfluxClient) -> bool:
    """Writes the trial's own point. True if the database had to be created, and so holds nothing."""
    line = points.trial_line(trial.facts)
    try:
        list(_write(client, [line], lenient=False))
    except InfluxError as error:
        if error.status != 404 or "database not found" not in error.detail or not client.create_database():
            raise
        client.write([line])
        return True
    return False


def _write(client: InfluxClient, lines: list[str], lenient: bool = True) -> Iterator[str]:
    """A line that can never be stored must not hold up the rest for ever."""
    try:
        client.write(lines)
    except InfluxError as error:
        if error.status in (400, 422) and "partial write" in error.detail:
            yield _reason(error)
        elif error.status not in (400, 413, 422) or not lenient:
            raise
        elif len(lines) == 1:
            yield _reason(error)
        else:
            yield from _write(client, lines[: len(lines) // 2])
            yield from _write(client, lines[len(lines) // 2 :])


def _reason(error: InfluxError) -> str:
    with contextlib.suppress(ValueError, AttributeError):
        answer = json.loads(error.detail)
        return str(answer.get("error") or answer.get("message"))[:300]
    return error.detail[:300]


class InfluxExport:
    """Keeps InfluxDB up with the folders that it is told of, on a thread of its own."""

    def __init__(self, influx: Influx) -> None:
        self.problem: str | None = None
        self._influx = influx
        self._behind: set[Path] = set()
        self._refused: str | None = None
        self._ending = threading.Event()
        self._patience_s = self._deadline = float("inf")
        self._thread = threading.Thread(target=self._run, name="influx", daemon=True)
        self._thread.start()

    def watch(self, folder: Path) -> None:
        """Says that the folder has grown."""
        self._behind.add(folder)

    def close(self, timeout_s: float) -> bool:
        """Whether InfluxDB has it all. It waits longer than `timeout_s` only while points are flowing."""
        self._patience_s, self._deadline = timeout_s, time.monotonic() + timeout_s
        self._ending.set()
        self._thread.join(min(3.0, timeout_s))
        if self._thread.is_alive():
            log.info("waiting for InfluxDB at %s to take the rest of the trial", self._influx.url)
        while self._thread.is_alive() and time.monotonic() < self._deadline:
            self._thread.join(0.1)
        done = not (self._thread.is_alive() or self._behind or self._refused)
        if not done:
            log.warning("InfluxDB lacks part of the trial. Send it later with `fogtrail trial load`.")
        return done

    def _run(self) -> None:
        with InfluxClient(self._influx) as client:
            while (self._behind or not self._ending.is_set()) and time.monotonic() < self._deadline:
                if self._ending.wait(_PAUSE_S) and self.problem:
                    time.sleep(0.2)
                for folder in list(self._behind):
                    self._catch_up(folder, client)

    def _catch_up(self, folder: Path, client: InfluxClient) -> None:
        self._behind.discard(folder)
        problem = None
        try:
            for reason in load(folder, client, on_write=self._progressed):
                self._refused = (
                    f"InfluxDB refused some points ({reason}). Mend that, then `fogtrail trial load`."
                )
        except (InputError, OSError, sqlite3.Error) as error:
            if folder.exists():
                self._behind.add(folder)
                problem = f"{error} The trial's folder keeps everything, and InfluxDB will catch up."
        problem = problem or self._refused
        if problem and not self.problem:
            log.warning("%s", problem)
        elif self.problem and not problem:
            log.info("InfluxDB has caught up")
        self.problem = problem

    def _progressed(self, _points: int) -> None:
        if self._ending.is_set():
            self._deadline = time.monotonic() + self._patience_s
