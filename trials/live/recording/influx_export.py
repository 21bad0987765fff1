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
from fogtrail.files.stored import DamagedError, from_json, replace_file
from fogtrail.protocol.records import Migration
from trials.live.recording import points
from trials.live.recording.influx import Influx, InfluxClient, InfluxError
from trials.results.store.erasure import ERASED
from trials.results.store.reader import Trial
from trials.results.store.schema import TASK

log = logging.getLogger(__name__)

CURSORS_FILE = "influx.json"
_FORMAT = 1
_LINES_A_WRITE = 5000
_PAUSE_S = 1.0
# For a rate limit that does not say how long to wait.
_LONGEST_GUESS_S = 60.0


class Cursor(msgspec.Struct):
    """The last block of tasks and the last other record that one database holds."""

    url: str
    database: str
    org: str | None = None
    block: int = 0
    record: int = 0
    # Of the very next block. One block of a simulation can stand for millions of tasks.
    tasks: int = 0
    # Some points before the cursor were refused, so the database does not hold them.
    has_gaps: bool = False
    # `block` and `record` when the moves were last sent with their downtimes.
    downtimes_at: tuple[int, int] = (0, 0)

    def is_for(self, influx: Influx) -> bool:
        return (self.url, self.database, self.org) == (influx.url, influx.database, influx.org)


class _Cursors(msgspec.Struct):
    format: int = _FORMAT
    cursors: list[Cursor] = []


def read_cursors(folder: Path) -> list[Cursor]:
    """A damaged file only costs sending the trial again. One of a newer format is refused, and so kept."""
    path = folder / CURSORS_FILE
    with contextlib.suppress(OSError, DamagedError):
        return from_json(path.read_bytes(), _Cursors, _FORMAT, path, "Remove it.").cursors
    return []


def can_resume(folder: Path, client: InfluxClient) -> bool:
    """Whether part of the trial was sent before, and nothing shows that the database lacks any of that."""
    sent = [cursor for cursor in read_cursors(folder) if cursor.is_for(client.influx)]
    with Trial(folder) as trial:
        return bool(sent) and not (sent[0].has_gaps or client.lacks(trial.facts.id))


def load(
    folder: Path,
    client: InfluxClient,
    *,
    afresh: bool = False,
    on_write: Callable[[int], None] = lambda _: None,
    wait: Callable[[float], bool] = lambda _: False,
) -> list[str]:
    """Sends what InfluxDB lacks, and returns its reasons for any points that it refused for good.

    `wait` is given the seconds that a rate limit asks for, and says whether it has waited them.
    """
    influx, known = client.influx, read_cursors(folder)
    others = [cursor for cursor in known if not cursor.is_for(influx)]
    cursor = start = Cursor(influx.url, influx.database, influx.org)
    writer = _Writer(client, wait)
    with Trial(folder) as trial:
        trial.facts.zero_s = 0.0
        if not (_describe(trial, client, writer) or afresh):
            cursor = next((cursor for cursor in known if cursor.is_for(influx)), start)
        batches = _record_batches(trial, cursor), _task_batches(trial, cursor)
        for lines in itertools.chain(*batches, _move_batches(trial, cursor, cursor.record)):
            writer.write(lines)
            cursor.has_gaps |= bool(writer.refusals)
            with contextlib.suppress(OSError):  # A read-only folder can still be loaded.
                replace_file(folder / CURSORS_FILE, msgspec.json.encode(_Cursors(cursors=[*others, cursor])))
            on_write(len(lines))
    return writer.refusals


def erase(folder: Path, client: InfluxClient, device: str) -> None:
    """Follows the erasure from the folder: drops the device's series, and overwrites texts that named it."""
    with Trial(folder) as trial:
        client.delete(trial.facts.id, device)
        query = "SELECT id FROM records WHERE instr(body, ?)"
        numbers = [number for (number,) in trial.database.execute(query, [ERASED.encode()])]
        lines = (line for number in numbers for line in points.record_lines(trial, number - 1, number))
        while some := list(itertools.islice(lines, _LINES_A_WRITE)):
            client.write(some)


def _record_batches(trial: Trial, cursor: Cursor) -> Iterator[list[str]]:
    """Moves the cursor past each batch as it gives it."""
    last = int(trial.database.execute("SELECT max(id) FROM records").fetchone()[0] or 0)
    while cursor.record < last:
        after, cursor.record = cursor.record, min(cursor.record + _LINES_A_WRITE, last)
        yield list(points.record_lines(trial, after, cursor.record))


def _task_batches(trial: Trial, cursor: Cursor) -> Iterator[list[str]]:
    """Likewise. Small blocks share a batch, and a block of runs is cut into several."""
    query = "SELECT id, runs, length(rows) FROM blocks WHERE id > ? ORDER BY id"
    blocks = trial.database.execute(query, [cursor.block]).fetchall()
    gathered = 0
    for (block, is_runs, size), following in itertools.zip_longest(blocks, blocks[1:]):
        if is_runs:
            if block != cursor.block + 1:  # The blocks between have been erased.
                cursor.block, cursor.tasks = block - 1, 0
            lines = itertools.islice(points.task_lines(trial, block - 1, block), cursor.tasks, None)
            while len(batch := list(itertools.islice(lines, _LINES_A_WRITE))) == _LINES_A_WRITE:
                cursor.tasks += len(batch)
                yield batch
        else:
            gathered += size
            if following and not following[1] and gathered + following[2] <= _LINES_A_WRITE * TASK.itemsize:
                continue
            batch, gathered = list(points.task_lines(trial, cursor.block, block)), 0
        cursor.block, cursor.tasks = block, 0
        yield batch


def _move_batches(trial: Trial, cursor: Cursor, last_record: int) -> Iterator[list[str]]:
    """A live move's downtime is measured from the tasks, so one that was sent before they all came goes again."""
    if trial.facts.status != "recording" and cursor.downtimes_at != (cursor.block, cursor.record):
        lines = points.record_lines(trial, 0, last_record, Migration)
        while len(batch := list(itertools.islice(lines, _LINES_A_WRITE))) == _LINES_A_WRITE:
            yield batch
        cursor.downtimes_at = cursor.block, cursor.record
        yield batch


class _Writer:
    """Writes lines in spite of rate limits, and of single lines that can never be stored."""

    def __init__(self, client: InfluxClient, wait: Callable[[float], bool]) -> None:
        self.refusals: list[str] = []
        self._client, self._wait = client, wait
        self._limits_in_a_row = 0

    def write(self, lines: list[str], *, lenient: bool = True) -> None:
        while lines:
            try:
                self._client.write(lines)
                self._limits_in_a_row = 0
            except InfluxError as error:
                if error.is_rate_limit:
                    self._wait_out(error)
                    # Refused again after the wait, it may be larger than the whole allowance.
                    if self._limits_in_a_row == 1 or len(lines) == 1:
                        continue
                elif error.status in (400, 422) and "partial write" in error.detail:
                    self.refusals.append(_reason(error))
                    return
                elif error.status not in (400, 413, 422) or not lenient:
                    raise
                elif len(lines) == 1:
                    self.refusals.append(_reason(error))
                    return
                self.write(lines[: len(lines) // 2])
                self.write(lines[len(lines) // 2 :])
            return

    def _wait_out(self, error: InfluxError) -> None:
        guess_s = min(2.0 ** min(self._limits_in_a_row, 10), _LONGEST_GUESS_S)
        self._limits_in_a_row += 1
        if not self._wait(error.retry_after_s or guess_s):
            raise error


def _describe(trial: Trial, client: InfluxClient, writer: _Writer) -> bool:
    """Writes the trial's own point. True if the database had to be created, and so holds nothing."""
    line = points.trial_line(trial.facts)
    try:
        writer.write([line], lenient=False)
    except InfluxError as error:
        if error.status != 404 or "database not found" not in error.detail or not client.create_database():
            raise
        writer.write([line], lenient=False)
        return True
    return False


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
            for reason in load(folder, client, on_write=self._progressed, wait=self._wait):
                self._refused = (
                    f"InfluxDB refused some points ({reason}). Fix that, then `fogtrail trial load`."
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

    def _wait(self, seconds: float) -> bool:
        """Gives up as soon as it is plain that the wait would outlast the closing."""
        if not self.problem:
            self.problem = "InfluxDB limits how fast it takes points. The trial's folder keeps everything."
            log.warning("%s", self.problem)
        until = time.monotonic() + seconds
        self._ending.wait(seconds)
        if until > self._deadline:
            self._deadline = time.monotonic()
            return False
        time.sleep(max(0.0, until - time.monotonic()))
        return True

    def _progressed(self, _points: int) -> None:
        if self._ending.is_set():
            self._deadline = time.monotonic() + self._patience_s
