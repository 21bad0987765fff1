"""The modules that the policy has yet to be asked about, after a handover or a restore."""

from collections import Counter, deque
from collections.abc import Iterable

# How often a failed move is tried elsewhere before its module is left where it is.
_MOST_TRIES = 3


class MigrationRounds:
    """A queue of groups of modules. One group is decided and moved before the next is asked about."""

    def __init__(self) -> None:
        self._groups: deque[list[str]] = deque()
        self._tries: Counter[str] = Counter()

    def __bool__(self) -> bool:
        return bool(self._groups)

    def begin(self, groups: Iterable[list[str]]) -> None:
        """Replaces whatever was left."""
        self._groups, self._tries = deque(group for group in groups if group), Counter()

    def retry(self, module: str) -> None:
        self._tries[module] += 1
        if self._tries[module] <= _MOST_TRIES:
            self._groups.appendleft([module])

    def next(self) -> list[str]:
        return self._groups.popleft()
