"""A queue of byte strings on disk, which survives a crash, a torn write and a full disk.

Entries are appended to numbered segment files, and a segment is deleted whole once it has been consumed, so
nothing large is ever rewritten. Every call may block: keep them off an event loop, and on one thread.
"""

import contextlib
import errno
import itertools
import os
import struct
import time
import zlib
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from fogtrail.errors import InputError
from fogtrail.files.lock import lock

FORMAT = 1
SYNC_S = 5.0
_MAGIC = b"fogtrail-spool "
_FRAME = struct.Struct("<II")  # The entry's length and its CRC-32.
_CURSOR = struct.Struct("<QQ")  # The segment and the offset of the first entry not yet consumed.
_MOST_ENTRY_BYTES = 1 << 20
_MOST_SEGMENT_BYTES = 1 << 20
# What waits in memory while the disk refuses it.
_MOST_HELD_BYTES = 4 << 20

SpoolOffset = tuple[int, int]


class Spool:
    """An append-only queue of byte strings, in a folder of files."""

    def __init__(self, folder: Path, owner: str, budget_bytes: int) -> None:
        # Why the disk refuses writes, while it does.
        self.problem: str | None = None
        self._folder, self._budget_bytes = folder, budget_bytes
        self._header = _MAGIC + f"{FORMAT} {owner}\n".encode()
        self._segment_bytes = min(_MOST_SEGMENT_BYTES, budget_bytes // 8)
        self._file: BinaryIO | None = None
        self._cursor_file: BinaryIO | None = None
        self._held: deque[bytes] = deque()
        self._held_bytes = 0
        self._unsynced_since: float | None = None
        self._lock = self._claim()
        self._sizes = {number: _path(folder, number).stat().st_size for number in _segments(folder)}
        if (found := spool_owner(folder)) not in (None, owner):
            raise InputError(folder, f"holds the telemetry of {found}", f"Give {owner} a spool of its own.")
        self._cursor = _read_cursor(folder)
        # Never a segment from before, whose tail may be torn.
        self._newest = max([self._cursor[0], *self._sizes])

    def append(self, entry: bytes, *, urgent: bool = False) -> bool:
        """False if there is no room. The budget's last twentieth is kept for urgent entries."""
        share = 1.0 if urgent else 0.95
        framed = _FRAME.size + len(entry) + len(self._header)
        if sum(self._sizes.values()) + self._held_bytes + framed > self._budget_bytes * share:
            return False
        self._write_held()
        if self._held_bytes + len(entry) > _MOST_HELD_BYTES * share:
            return False
        self._held.append(entry)
        self._held_bytes += len(entry)
        self._write_held()
        return True

    def peek(self, most_bytes: int) -> list[bytes]:
        """The oldest entries that fit, or the oldest alone if it does not."""
        entries: list[bytes] = []
        for entry in itertools.chain((entry for entry, _ in self._on_disk()), self._held):
            most_bytes -= len(entry)
            if entries and most_bytes < 0:
                break
            entries.append(entry)
        return entries

    def consume(self, count: int) -> None:
        for _, place in itertools.islice(self._on_disk(), count):
            self._cursor, count = place, count - 1
        for _ in range(min(count, len(self._held))):
            self._held_bytes -= len(self._held.popleft())
        self._keep_cursor()

    def consume_all(self) -> None:
        """Unlike `consume`, it reads nothing."""
        self._held.clear()
        self._held_bytes = 0
        end = max(self._sizes.items(), default=self._cursor)
        if end > self._cursor:
            self._cursor = end
            self._keep_cursor()

    def sync_if_due(self) -> None:
        if self._unsynced_since is not None and time.monotonic() - self._unsynced_since >= SYNC_S:
            self._sync()

    def close(self) -> None:
        self._write_held()
        self._end_segment()
        if self._cursor_file:
            self._cursor_file.close()
        with contextlib.suppress(OSError):
            for number in [] if self.peek(0) else list(self._sizes):
                self._delete(number)
        if self._lock:
            self._lock.close()

    def _keep_cursor(self) -> None:
        if self._cursor == (self._newest, self._sizes.get(self._newest)):
            # What the recorder holds need never reach the card.
            self._unsynced_since = None
        with contextlib.suppress(OSError):  # An old cursor only costs a resend.
            self._cursor_file = self._cursor_file or (self._folder / "cursor").open("wb", buffering=0)
            self._cursor_file.seek(0)
            self._cursor_file.write(_frame(_CURSOR.pack(*self._cursor)))
        for number, size in list(self._sizes.items()):
            if (number, size) <= self._cursor and not (self._file and number == self._newest):
                self._delete(number)

    def _claim(self) -> BinaryIO | None:
        try:
            # It holds where somebody walked.
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            held = lock(self._folder / "lock")
        except OSError as error:
            self.problem = error.strerror or str(error)
            return None
        if held is None:
            fix = "Stop that one, or give this one another spool."
            raise InputError(self._folder, "another process is spooling telemetry here", fix)
        return held

    def _on_disk(self) -> Iterator[tuple[bytes, SpoolOffset]]:
        return _entries(self._folder, list(self._sizes), self._cursor)

    def _write_held(self) -> None:
        try:
            while self._held:
                self._write(_frame(self._held[0]))
                self._held_bytes -= len(self._held.popleft())
                self.problem = None
        except OSError as error:
            self.problem = error.strerror or str(error)
            self._end_segment()
            if self._sizes.get(self._newest) == 0:
                self._delete(self._newest)

    def _write(self, frame: bytes) -> None:
        if self._file is None:
            self._newest += 1
            self._file = _path(self._folder, self._newest).open("xb", buffering=0)
            self._sizes[self._newest] = 0
            frame = self._header + frame
        if self._file.write(frame) != len(frame):
            raise OSError("No space left on device")
        self._sizes[self._newest] += len(frame)
        self._unsynced_since = self._unsynced_since or time.monotonic()
        if self._sizes[self._newest] >= self._segment_bytes:
            self._end_segment()

    def _end_segment(self) -> None:
        if self._file:
            self._sync()
            with contextlib.suppress(OSError):
                self._file.close()
            self._file = None

    def _sync(self) -> None:
        if self._file and self._unsynced_since is not None:
            with contextlib.suppress(OSError):
                os.fsync(self._file.fileno())
        self._unsynced_since = None

    def _delete(self, number: int) -> None:
        with contextlib.suppress(OSError):
            _path(self._folder, number).unlink(missing_ok=True)
            del self._sizes[number]


def spool_owner(folder: Path) -> str | None:
    """Whose entries the folder holds, if it holds any."""
    for number in _segments(folder):
        with contextlib.suppress(OSError), _path(folder, number).open("rb") as file:
            if owner := _read_header(file):
                return owner
    return None


def read_spool(folder: Path) -> Iterator[bytes]:
    """The entries not yet consumed. It changes nothing, so the folder may be a read-only card."""
    return (entry for entry, _ in _entries(folder, _segments(folder), _read_cursor(folder)))


def _path(folder: Path, number: int) -> Path:
    return folder / f"{number:010}.spool"


def _segments(folder: Path) -> list[int]:
    return sorted(int(path.stem) for path in folder.glob("[0-9]" * 10 + ".spool"))


def _frame(entry: bytes) -> bytes:
    return _FRAME.pack(len(entry), zlib.crc32(entry)) + entry


def _read_frame(file: BinaryIO) -> bytes | None:
    head = file.read(_FRAME.size)
    if len(head) < _FRAME.size:
        return None
    length, checksum = _FRAME.unpack(head)
    # A power cut can leave zeros, which would pass as empty entries.
    entry = file.read(length) if 0 < length <= _MOST_ENTRY_BYTES else None
    return entry if entry and zlib.crc32(entry) == checksum else None


def _read_header(file: BinaryIO) -> str | None:
    line = file.readline(400)
    version, _, owner = line.removeprefix(_MAGIC).partition(b" ")
    if not (line.startswith(_MAGIC) and line.endswith(b"\n") and version.isdigit()):
        return None
    if int(version) > FORMAT:
        raise InputError(
            file.name, f"spool format {int(version)} is newer than this version", "Upgrade fogtrail."
        )
    return owner[:-1].decode(errors="replace")


def _read_cursor(folder: Path) -> SpoolOffset:
    with contextlib.suppress(OSError, struct.error), (folder / "cursor").open("rb") as file:
        return _CURSOR.unpack(_read_frame(file) or b"")
    return (0, 0)


def _entries(folder: Path, segments: list[int], cursor: SpoolOffset) -> Iterator[tuple[bytes, SpoolOffset]]:
    """Each entry from `cursor` on, with the place after it. Damage ends its own segment, and no other."""
    for number in segments:
        if number < cursor[0]:
            continue
        try:
            with _path(folder, number).open("rb") as file:
                if _read_header(file) is None:
                    continue
                if number == cursor[0]:
                    file.seek(max(cursor[1], file.tell()))
                while entry := _read_frame(file):
                    yield entry, (number, file.tell())
        except OSError as error:
            # A shortage passes, and skipping the segment would lose it for good.
            if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):
                raise
