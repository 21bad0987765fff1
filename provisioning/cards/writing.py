"""Writes an image with a changed boot partition, and reads it back."""

import contextlib
import hashlib
import itertools
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

from fogtrail.errors import RunError
from provisioning.cards.image import CHUNK, SECTOR, Image
from provisioning.cards.partition import FatFile, Partition
from provisioning.cards.target import ImageTarget

T = TypeVar("T")
# Without it the page cache would take the whole image, and the progress would be that of memory.
_SYNC_EVERY_BYTES = 64 << 20
_ANOTHER_CARD = "The card or its reader is faulty, or the card is smaller than it claims. Try another."


def write_image(image: Image, target: ImageTarget, change: Callable[[Partition], T]) -> T:
    """The boot partition is changed in a scratch file first: a refusal erases nothing, and the check covers it."""
    layout = image.layout
    with tempfile.TemporaryDirectory(prefix="fogtrail-flash-") as scratch:
        gap, boot = Path(scratch, "gap"), Path(scratch, "boot")
        _unpack(image.chunks(layout.boot_start), gap)
        chunks = image.chunks(layout.boot_start + layout.boot_size)
        _unpack(_shown("reading the boot partition", chunks, layout.boot_size), boot)
        outcome = change(FatFile(boot, image.path))
        with gap.open("rb") as before, boot.open("rb") as changed:
            rest = itertools.chain(_chunks_of(before), _chunks_of(changed), image.chunks())
            try:
                with target.opened() as file:
                    _write_and_check(file, image, rest, target)
            except OSError as error:
                fix = _ANOTHER_CARD if target.disk else "Make room on that disk, or choose another."
                raise RunError(target.path, f"writing failed ({error.strerror})", fix) from None
    return outcome


def _write_and_check(file: BinaryIO, image: Image, rest: Iterable[bytes], target: ImageTarget) -> None:
    # The partition table comes last, so that a card that was cut short or failed does not look whole.
    file.write(bytes(SECTOR))
    written, synced_at = hashlib.sha256(), 0
    for chunk in _shown("writing", rest, image.size_bytes):
        written.update(chunk)
        _put(file, chunk, sparse=target.disk is None)
        if file.tell() - synced_at >= _SYNC_EVERY_BYTES:
            _settle(file)
            synced_at = file.tell()
    size = file.tell()
    if target.disk is None:
        file.truncate()
    _settle(file)
    file.seek(SECTOR)
    found = hashlib.sha256()
    for chunk in _shown("checking", _chunks_of(file, size - SECTOR), size):
        found.update(chunk)
    if found.digest() == written.digest():
        file.seek(0)
        file.write(image.first_sector)
        _settle(file)
        if (
            os.lseek(file.fileno(), 0, os.SEEK_SET) == 0
            and os.read(file.fileno(), SECTOR) == image.first_sector
        ):
            return
    raise RunError(target.path, "what was read back differs from what was written", _ANOTHER_CARD)


def _settle(file: BinaryIO) -> None:
    """Afterwards a read comes from the card, not from memory."""
    file.flush()
    os.fsync(file.fileno())
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _unpack(chunks: Iterable[bytes], path: Path) -> None:
    try:
        with path.open("wb") as file:
            for chunk in chunks:
                _put(file, chunk, sparse=True)
            file.truncate()
    except OSError as error:
        fix = "Set TMPDIR to a folder with 1 GB free."
        raise RunError(path.parents[1], f"cannot hold the boot partition ({error.strerror})", fix) from None


def _put(file: BinaryIO, chunk: bytes, *, sparse: bool) -> None:
    if sparse and chunk == bytes(len(chunk)):
        file.seek(len(chunk), os.SEEK_CUR)
    else:
        file.write(chunk)


def _chunks_of(file: BinaryIO, count: int = sys.maxsize) -> Iterator[bytes]:
    while chunk := file.read(min(CHUNK, count)):
        count -= len(chunk)
        yield chunk


def _shown(verb: str, chunks: Iterable[bytes], total_bytes: int) -> Iterator[bytes]:
    """Passes the chunks on, with progress on standard error: one moving line on a terminal."""
    is_terminal = sys.stderr.isatty()
    started = shown_at = time.monotonic()
    done = 0

    def show(share: float) -> None:
        rate = done / 1e6 / max(time.monotonic() - started, 1e-3)
        line = f"{verb}: {share:.0%} of {total_bytes / 1e6:,.0f} MB, at {rate:.0f} MB/s"
        print(
            f"\r{line}\x1b[K" if is_terminal else line,
            end="" if is_terminal else "\n",
            file=sys.stderr,
            flush=True,
        )

    with contextlib.ExitStack() as ending:
        if is_terminal:
            ending.callback(print, file=sys.stderr)
        for chunk in chunks:
            yield chunk
            done += len(chunk)
            if time.monotonic() - shown_at > (0.2 if is_terminal else 5):
                show(min(done / total_bytes, 0.99))
                shown_at = time.monotonic()
        show(1)
