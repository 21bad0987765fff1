"""What an instance keeps of the tasks that it has run, so that another copy can repeat them and be checked."""

import bisect
import zlib
from collections import deque
from itertools import takewhile

import msgspec

from fogtrail.modules.protocol import TaskOutcome

# A task's number, its inputs, and the checksum of its outcome.
JournalEntry = tuple[int, dict[str, bytes], int]
_decode = msgspec.msgpack.Decoder(list[JournalEntry]).decode


def checksum(outcome: TaskOutcome, so_far: int = 0) -> int:
    """Of all that a task outputs and writes."""
    total = zlib.crc32(outcome.value, so_far)
    for key, value in outcome.writes:
        total = zlib.crc32(value or b"", zlib.crc32(key.encode(), total))
    return total


class Digests:
    """A running checksum of what an instance outputs and writes, for comparing two copies in a live move."""

    def __init__(self) -> None:
        self._seqs, self._sums = [-1], [0]

    def add(self, seq: int, outcome: TaskOutcome) -> None:
        self._seqs.append(seq)
        self._sums.append(checksum(outcome, self._sums[-1]))

    def before(self, position: int) -> int:
        return self._sums[bisect.bisect_left(self._seqs, position) - 1]


class Journal:
    """Every task that an instance has run from `first` on. It is no longer than what the senders keep."""

    def __init__(self, first: int) -> None:
        self.first = first
        self._entries: deque[JournalEntry] = deque()

    def add(self, seq: int, inputs: dict[str, bytes], outcome: TaskOutcome) -> None:
        self._entries.append((seq, inputs, checksum(outcome)))

    def forget_before(self, position: int) -> None:
        self.first = max(self.first, position)
        while self._entries and self._entries[0][0] < position:
            self._entries.popleft()

    def packed(self, since: int) -> bytes:
        newest_first = list(takewhile(lambda entry: entry[0] >= since, reversed(self._entries)))
        return msgspec.msgpack.encode(newest_first[::-1])


def unpack(packed: bytes) -> list[JournalEntry]:
    return _decode(packed)
