"""How a trial's tables are stored: one SQLite file, so that every commit is whole or absent.

Tasks, which come by the million, are packed into blocks of fixed-width rows. Every other record has a row of
its own. Stored times count from the trial's opening; readers subtract `TrialFacts.zero_s`.
"""

import hashlib
import os
import sqlite3
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np

from fogtrail.errors import InputError

FORMAT = 1
TABLES_FILE = "tables.sqlite"
SUMMARY_FILE = "summary.json"
SITE_FILE = "site.toml"
# Holds space on the disk while a trial is recorded, so that it can be closed when the disk is full.
RESERVE_FILE = ".reserve"

# `controller` is a row of `names`. NaN stands for a figure that is not known.
_TASK_FIELDS = [
    ("seq", "<i8"),
    ("due_s", "<f8"),
    ("latency_ms", "<f8"),
    ("energy_j", "<f8"),
    ("controller", "<u4"),
    ("interrupted", "?"),
    ("module_ms", "<f8"),
    ("queue_ms", "<f8"),
    ("predicted_ms", "<f8"),
]
TASK = np.dtype(_TASK_FIELDS)
PAPER_FIELDS = ("paper_ms", "paper_j", "paper_cost")
# Consecutive tasks that cost the same.
RUN = np.dtype([*_TASK_FIELDS, ("count", "<i8"), ("interval_s", "<f8"), *((f, "<f8") for f in PAPER_FIELDS)])

SCHEMA = f"""
BEGIN;
PRAGMA user_version = {FORMAT};
CREATE TABLE facts (json TEXT NOT NULL);
CREATE TABLE names (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);
CREATE TABLE records (
    id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, t REAL NOT NULL, device TEXT,
    body BLOB NOT NULL);
CREATE INDEX records_in_time ON records (kind, t);
CREATE TABLE blocks (
    id INTEGER PRIMARY KEY AUTOINCREMENT, device TEXT NOT NULL, session INTEGER NOT NULL,
    runs INTEGER NOT NULL, rows BLOB NOT NULL, results BLOB);
CREATE INDEX blocks_by_device ON blocks (device, id);
CREATE TABLE streams (
    source TEXT NOT NULL, stream TEXT NOT NULL, json TEXT NOT NULL, PRIMARY KEY (source, stream));
COMMIT;
"""


class Setup(msgspec.Struct, frozen=True):
    """How a trial was run, beyond what its site file says."""

    mode: Literal["simulated", "emulated", "field"]
    runtime: str | None = None
    broker: str | None = None
    # How long it was asked to run.
    seconds: float | None = None
    # Anything else for summary.json. It must hold no secret.
    details: dict[str, Any] = {}


class TrialFacts(msgspec.Struct, kw_only=True):
    # Unique, even among folders of one name. It is the tag `trial` in InfluxDB.
    id: str
    name: str
    site: str
    setup: Setup
    policy: str
    migration: str
    seed: int
    versions: dict[str, str]
    time_weight: float
    energy_weight: float
    # By application, for those that have one.
    deadlines_ms: dict[str, float]
    # By device, for the site's walkers.
    apps: dict[str, str]
    opened_unix_s: float
    # The recorder's monotonic clock, and what it read at the opening.
    clock: str
    opened_monotonic_s: float
    zero_s: float = 0.0
    stopped_s: float | None = None
    status: Literal["recording", "finished", "interrupted"] = "recording"
    # Whether it takes only the records timed between its opening and its stop.
    bounded: bool = False
    malformed: int = 0
    # A digest of each erased participant's id, by which what they send later is refused.
    erased: list[str] = []
    # For digests and pseudonyms. It is never exported, so neither can be checked against a list of names.
    salt: str = ""
    # The devices' idle power, by which overlapping waits are counted once. The first release did not store it.
    idle_w: float | None = None
    # Sources whose latest records the recorder could not write.
    unstored: list[str] = []
    # By application, the modules that run side by side. Without them, every move's cost counts.
    schedules: dict[str, list[list[str]]] = {}

    def digest(self, device: str) -> str:
        return hashlib.sha256(f"{self.salt}/{device}".encode()).hexdigest()


class StoredStream(msgspec.Struct):
    """What the trial holds of one run of one source."""

    clock: str
    # The last batch stored. Batches arrive in order, so any up to this one is a repeat.
    number: int = -1
    # How many records the source has dropped in all, and how many of them during this trial.
    dropped: int = 0
    dropped_here: int = 0
    # Added to the source's clock, it gives stored time.
    offset_s: float = 0.0
    error_ms: float | None = None
    method: Literal["same clock", "round trips", "wall clock"] = "wall clock"
    # It began before the trial did, so its device's totals count tasks that are not the trial's.
    joined: bool = False
    sessions: list[int] = []


def connect(folder: Path) -> sqlite3.Connection:
    path = folder / TABLES_FILE
    if not path.is_file():
        fix = "Give the folder that `run`, `simulate` or `record` wrote with --out."
        raise InputError(folder, f"is not a trial: it has no {TABLES_FILE}", fix)
    try:
        # SQLite would want to make its write-ahead log, even to read. With no log there, it need not.
        frozen = not os.access(folder, os.W_OK) and not Path(f"{path}-wal").exists()
        address = path.absolute().as_uri() + "?immutable=1" * frozen
        database = sqlite3.connect(address, uri=True, timeout=60, check_same_thread=False)
        found = database.execute("PRAGMA user_version").fetchone()[0]
        if found > FORMAT:
            raise InputError(path, f"format {found} is newer than this version reads", "Upgrade fogtrail.")
        read_facts(database)
    except (sqlite3.Error, msgspec.DecodeError, TypeError) as error:
        raise damaged(folder, error) from None
    return database


def damaged(folder: Path, error: Exception) -> InputError:
    fix = f"Copy the whole folder again, with {TABLES_FILE}-wal if the original has one."
    return InputError(folder / TABLES_FILE, f"cannot be read ({error})", fix)


def read_facts(database: sqlite3.Connection) -> TrialFacts:
    return msgspec.json.decode(database.execute("SELECT json FROM facts").fetchone()[0], type=TrialFacts)


def read_streams(database: sqlite3.Connection) -> dict[tuple[str, str], StoredStream]:
    rows = database.execute("SELECT source, stream, json FROM streams ORDER BY rowid")
    return {(source, stream): msgspec.json.decode(text, type=StoredStream) for source, stream, text in rows}
