"""The daemon's mirror of an instance's state, from which every snapshot is taken."""

from collections import deque
from typing import Self

# For each key, the number of the task that last changed it, and its encoded value or None if it is deleted.
Changes = dict[str, tuple[int, bytes | None]]


class StateMirror:
    """Values are immutable, so a snapshot is a shallow copy and never pauses the module."""

    def __init__(self) -> None:
        # In the order of their last change, so that finding recent changes costs nothing for the others.
        self._entries: Changes = {}
        self._deletions: deque[tuple[int, str]] = deque()
        # Deletions before this task are forgotten, so changes since an earlier one cannot be listed.
        self.horizon = 0
        # Keys whose values are still on their way, in a post-copy move.
        self.expected: set[str] = set()
        # Of the values that it holds.
        self.size_bytes = 0

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._entries, twin._deletions = self._entries.copy(), self._deletions.copy()
        twin.expected = self.expected.copy()
        return twin

    def __contains__(self, key: str) -> bool:
        return key in self._entries and self._entries[key][1] is not None

    def write(self, key: str, changed_at: int, value: bytes | None) -> None:
        _, before = self._entries.pop(key, (0, None))
        self.size_bytes += len(value or b"") - len(before or b"")
        self._entries[key] = changed_at, value
        if value is None:
            self._deletions.append((changed_at, key))
        self.expected.discard(key)

    def expect(self, key: str, changed_at: int) -> None:
        self.write(key, changed_at, b"")
        self.expected.add(key)

    def fill(self, key: str, value: bytes | None) -> None:
        """Does nothing if a task has written the key meanwhile."""
        if key in self.expected:
            self.expected.remove(key)
            self.size_bytes += len(value or b"")
            self._entries[key] = self._entries[key][0], value

    def changes(self, since: int | None) -> Changes:
        """What tasks from `since` on have changed, oldest first; or everything, for None."""
        if since is None:
            return self._entries.copy()
        newest_first = []
        for key, entry in reversed(self._entries.items()):
            if entry[0] < since:
                break
            newest_first.append((key, entry))
        return dict(reversed(newest_first))

    def forget_deletions_before(self, position: int) -> None:
        while self._deletions and self._deletions[0][0] < position:
            changed_at, key = self._deletions.popleft()
            if self._entries.get(key) == (changed_at, None):
                del self._entries[key]
                self.horizon = max(self.horizon, changed_at + 1)


def size_bytes(changes: Changes) -> int:
    return sum(len(key) + len(value or b"") for key, (_, value) in changes.items())
