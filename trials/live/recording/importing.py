"""Adds to a trial the spool of a node or a device that never reached the recorder again."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec

from broker.telemetry import batch_format, spool
from fogtrail.errors import InputError
from fogtrail.files.text import read_bytes
from fogtrail.site import Site
from fogtrail.site_file import load_site
from trials.live.recording.clocks import ClockOffsets
from trials.live.recording.routing import RecordRouter, TrialTarget
from trials.live.recording.validation import is_source
from trials.results.store.schema import SITE_FILE
from trials.results.store.writer import TrialWriter

_SAVED_LIMIT_MIB = 512


class _Saved(msgspec.Struct, array_like=True):
    """A spool in one file, for a source with no file system, such as a phone's browser."""

    version: int
    source: str
    batches: list[msgspec.Raw]


@dataclass
class Imported:
    source: str
    added: int = 0
    repeated: int = 0
    outside: int = 0
    malformed: int = 0
    # When its records were made, in trial time.
    first_s: float = math.inf
    last_s: float = -math.inf
    by_wall_clock: bool = False


def import_spools(
    folder: Path, paths: list[Path], shift_s: float = 0.0, dry_run: bool = False
) -> list[Imported]:
    """`shift_s` is added to the records that only their source's wall clock can place."""
    spools = [found for path in paths for found in _find(path)]
    writer = TrialWriter(folder)
    try:
        if writer.facts.setup.mode == "simulated":
            raise InputError(folder, "is a simulation", "Give the trial in which the spool was written.")
        site = load_site(folder / SITE_FILE)
        outcomes = [_import(site, writer, source, batches, shift_s) for source, batches in spools]
        if not dry_run:
            writer.commit()
        return outcomes
    finally:
        writer.forget()
        writer.close()


def _import(
    site: Site, writer: TrialWriter, source: str, batches: Iterable[bytes | msgspec.Raw], shift_s: float
) -> Imported:
    intake, target = RecordRouter(site, ClockOffsets(), shift_s), TrialTarget.of(writer)
    # A spool may hold other days' trials too.
    target.bounded = True
    intake.targets.append(target)
    outcome, malformed_before = Imported(source), writer.facts.malformed
    for encoded in batches:
        try:
            batch = batch_format.decode_batch(encoded)
        except batch_format.MALFORMED:
            outcome.malformed += 1
            continue
        taken = intake.take(source, batch)
        outcome.added += taken.added
        outcome.repeated += taken.repeated
        outcome.outside += len(taken.times_s) - taken.added - taken.repeated
        times_s = [at_s - target.origin_s - writer.facts.zero_s for at_s in taken.times_s]
        outcome.first_s, outcome.last_s = min([outcome.first_s, *times_s]), max([outcome.last_s, *times_s])
        outcome.by_wall_clock |= taken.method == "wall clock"
        target.fresh.clear()
    outcome.malformed += writer.facts.malformed - malformed_before
    return outcome


def _find(path: Path) -> Iterator[tuple[str, Iterable[bytes | msgspec.Raw]]]:
    fix = "Give a spool's folder, a folder above it, or the file that a phone saved."
    if not path.is_dir():
        if path.suffix == ".spool" and path.is_file() and spool.spool_owner(path.parent):
            yield from _find(path.parent)
            return
        try:
            saved = msgspec.msgpack.decode(read_bytes(path, _SAVED_LIMIT_MIB), type=_Saved)
        except batch_format.MALFORMED:
            raise InputError(path, "is not a spool", fix) from None
        if saved.version > batch_format.VERSION:
            raise InputError(
                path, f"format {saved.version} is newer than this version reads", "Upgrade fogtrail."
            )
        yield _checked(path, saved.source), saved.batches
        return
    owners = {
        folder: spool.spool_owner(folder) for folder in sorted({p.parent for p in path.rglob("*.spool")})
    }
    if not any(owners.values()):
        cause = "holds no spooled telemetry; a spool is emptied once the recorder has it all"
        raise InputError(path, cause, fix)
    for folder, owner in owners.items():
        if owner:
            yield _checked(folder, owner), spool.read_spool(folder)


def _checked(path: Path, source: str) -> str:
    if not is_source(source):
        raise InputError(path, f"names its source as {source[:80]!r}", "Copy the spool again; it is damaged.")
    return source
