"""A sweep's folder: its plan and input files, a trial for each run, and the journal of those that have finished."""

import contextlib
import filecmp
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from fogtrail.errors import InputError
from fogtrail.files.lock import lock
from fogtrail.files.stored import as_json, from_json, replace_file, store
from trials.results.store.schema import TABLES_FILE
from trials.results.store.writer import refuse_to_overwrite
from trials.studies.sweeps import journal
from trials.studies.sweeps.grid import FORMAT, Combination, Grid
from trials.studies.sweeps.packing import digest

GRID_FILE = "sweep.json"
_LEAST_SHARED_BYTES = 1_000_000
_NEW_FOLDER = "Give --out a new folder."


class FinishedRun(msgspec.Struct, frozen=True):
    """A line of the journal."""

    format: int
    name: str
    summary: dict[str, Any]
    warnings: list[str] = []


def is_sweep(path: Path) -> bool:
    return (path / GRID_FILE).is_file()


class SweepFolder:
    """The folder at `path`, which need not exist yet."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def grid(self) -> Grid:
        file = self.path / GRID_FILE
        return from_json(file.read_bytes(), Grid, FORMAT, file, _NEW_FOLDER)

    def contents(self, grid: Grid) -> dict[str, bytes]:
        """The input files, by digest."""
        found = {}
        for name in {name for each in grid.combinations for name in each.files.values()}:
            file = self.path / "inputs" / name
            found[name] = file.read_bytes() if name.isalnum() and file.is_file() else b""
            if digest(found[name]) != name:
                raise InputError(file, "is missing or changed", "Sweep the original site file instead.")
        return found

    def trial(self, name: str) -> Path:
        return self.path / "runs" / name

    def finished(self) -> dict[str, FinishedRun]:
        """Removing a run's trial has it made again."""
        lines = journal.read(self.path / journal.JOURNAL_FILE, FinishedRun, FORMAT)
        return {line.name: line for line in lines if (self.trial(line.name) / TABLES_FILE).is_file()}

    def add(self, run: FinishedRun) -> None:
        journal.append(self.path / journal.JOURNAL_FILE, run)

    def share_inputs(self, name: str, combination: Combination) -> None:
        """Each trial has a copy of its site's files, which for a crowd or a video would fill the disk."""
        for path, content in combination.files.items():
            kept, copy = self.path / "inputs" / content, self.trial(name) / path
            # Not every file system has hard links.
            with contextlib.suppress(OSError):
                if kept.stat().st_size > _LEAST_SHARED_BYTES and filecmp.cmp(kept, copy, shallow=False):
                    draft = copy.with_name(".link")
                    draft.hardlink_to(kept)
                    draft.replace(copy)

    def set_aside(self, name: str) -> Path | None:
        """Moves what an attempt left of a trial to failed/, so that the next one overwrites nothing."""
        if not self.trial(name).exists():
            return None
        places = (self.path / "failed" / f"{name},attempt={number}" for number in itertools.count(1))
        place = next(place for place in places if not place.exists())
        place.parent.mkdir(exist_ok=True)
        return self.trial(name).rename(place)

    @contextlib.contextmanager
    def open(self, grid: Grid, contents: dict[str, bytes]) -> Iterator[dict[str, FinishedRun]]:
        """Begins the sweep or takes it up, and gives the runs that need not be made again."""
        if not is_sweep(self.path):
            refuse_to_overwrite(self.path)
        with contextlib.ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                if not is_sweep(self.path):
                    replace_file(self.path / GRID_FILE, as_json(grid))
                if (held := lock(self.path / journal.JOURNAL_FILE)) is None:
                    raise InputError(self.path, "is in use by another sweep", "Wait for it to end.")
                stack.enter_context(held)
                finished, before = self.finished(), self.grid()
                self._check_continues(before, grid, finished)
                for name, content in contents.items():
                    store(self.path / "inputs" / name, content)
                if finished.keys() != grid.runs.keys():
                    replace_file(self.path / GRID_FILE, as_json(grid))
            except OSError as error:
                fix = "Give --out another place."
                raise InputError(self.path, f"cannot be written ({error.strerror})", fix) from None
            yield finished

    def _check_continues(self, before: Grid, grid: Grid, finished: dict[str, FinishedRun]) -> None:
        """A sweep may grow, but one table never mixes runs that are not alike."""
        if not finished:
            return
        old, new = before.runs, grid.runs
        for key in ("seconds", "live", "runtime"):
            if getattr(before, key) != getattr(grid, key):
                cause = f"holds a sweep with {key} = {getattr(before, key)}, and nothing is ever overwritten"
                raise InputError(self.path, cause, _NEW_FOLDER)
        for name in finished:
            if name not in new or name not in old:
                fix = f"Keep its keys, values and seeds to go on with it; you may add more. Or else: {_NEW_FOLDER}"
                raise InputError(self.path, f"holds another sweep, with the run {name}", fix)
            if changed := _changed(old[name][0], new[name][0]):
                fix = f"{_NEW_FOLDER} To finish it as it began, give {self.path} as the site."
                raise InputError(self.path, f"holds runs from before {changed} changed", fix)
        if before.code != grid.code and finished.keys() != new.keys():
            raise InputError(self.path, "holds runs from another version of fogtrail", _NEW_FOLDER)


def _changed(old: Combination, new: Combination) -> str | None:
    names = (name for name in old.files | new.files if old.files.get(name) != new.files.get(name))
    return next(names, "the policy's package" if old.policy_code != new.policy_code else None)
