"""The `fail-migrations` fault. It stands between a transfer and its destination, which knows nothing of it."""

import random
from collections.abc import Callable

from edge_node.engines.migration.transfer import Sink
from edge_node.engines.state_mirror import Changes
from fogtrail.protocol.state import Header
from fogtrail.protocol.tasks import Item

_REASON = "the site's `fail-migrations` fault chose it"


class MoveFaults:
    """The share of the moves to one node that are to fail part-way. While it is 0, no random number is drawn."""

    def __init__(self, chance: random.Random) -> None:
        self.share = 0.0
        self._chance = chance

    def guard(
        self, sink: Sink, state_bytes: float, received_bytes: Callable[[], int], fail: Callable[[str], None]
    ) -> Sink:
        """The sink itself, unless this move is chosen to fail."""
        if not self.share or self._chance.random() >= self.share:
            return sink
        limit_bytes = self._chance.random() * state_bytes
        return _FailingSink(sink, lambda: received_bytes() >= limit_bytes, fail)


class _FailingSink:
    """A sink that fails when enough has come, and at the latest before the destination could run a task."""

    def __init__(self, sink: Sink, is_due: Callable[[], bool], fail: Callable[[str], None]) -> None:
        self._sink, self._is_due, self._fail = sink, is_due, fail

    def begin(self, header: Header) -> bool:
        return self._sink.begin(header)

    def holds(self, header: Header) -> int | None:
        return self._sink.holds(header)

    def take(self, header: Header, outputs: list[tuple[int, Item]], changes: Changes) -> None:
        if self._is_due():
            self._fail(_REASON)
        else:
            self._sink.take(header, outputs, changes)

    def finish(self, header: Header) -> None:
        if header.purpose == "round":
            self._sink.finish(header)
        else:
            self._fail(_REASON)
