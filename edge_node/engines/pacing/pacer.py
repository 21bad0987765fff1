"""Decides when each of a node's transfers may send: one window for each other node, and one order of turns."""

import bisect
import itertools
import math
from collections import Counter
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, Protocol

from edge_node.engines.pacing.congestion import CHUNK_S, FixedWindow
from fogtrail.agenda import Alarm, Clock

# In bytes a second. On a faster link, a Pi takes longer to hash or to compress than to send.
HASHING_PAYS_BELOW, COMPRESSING_PAYS_BELOW = 25e6, 8e6
_OWN_CHUNK_BYTES = 256 << 10
# Timers are coarse, so chunks may leave this much ahead of their time.
_BURST_S = CHUNK_S / 2


class Urgency(IntEnum):
    # A user is not served until it has arrived.
    STOPPED = 0
    # It is over in a moment, or keeps a standby current.
    BRIEF = 1
    MOVE = 2
    BACKGROUND = 3


# How many chunks may wait on the path. Transfers that share an interface divide it in these proportions.
_QUEUED_CHUNKS = {Urgency.STOPPED: 8, Urgency.BRIEF: 3, Urgency.MOVE: 3, Urgency.BACKGROUND: 3}
_QUEUED_BESIDE_A_MOVE = 0.5


class PacedTransfer(Protocol):
    device: str
    module: str
    urgency: Urgency

    @property
    def has_chunk(self) -> bool: ...

    def send_chunk(self) -> None:
        """It must tell its link with `sent`."""


class SentChunk(NamedTuple):
    """One sending of one chunk. `mark` counts the link's bytes up to its end."""

    at: float
    size_bytes: int
    in_flight_bytes: int
    mark: int


class PacedLink:
    """All the state on its way to one node, over however many hops.

    The most urgent transfer goes first. Among equals, one user's transfers all go before the next user's, since
    half of a graph serves nobody. The path keeps order, so an acknowledgement clears all that left before it.
    """

    def __init__(self, clock: Clock, window: FixedWindow, under_way: Counter[Urgency]) -> None:
        self.window = window
        self._clock, self._under_way = clock, under_way
        self._in_turn: list[PacedTransfer] = []
        # For each transfer, its user's turn; and the modules that have gone in each user's latest one.
        self._turns: dict[PacedTransfer, int] = {}
        self._latest: dict[tuple[Urgency, str], tuple[int, set[str]]] = {}
        self._numbers = itertools.count()
        self._sent_bytes = self._cleared_bytes = 0
        self._next_at = 0.0
        self._alarm = Alarm(clock, self.fill)

    def add(self, transfer: PacedTransfer) -> None:
        user = transfer.urgency, transfer.device
        # A module goes once in a turn, or a user with endless checkpoints would keep it for ever.
        if user not in self._latest or transfer.module in self._latest[user][1]:
            self._latest[user] = next(self._numbers), set()
        self._turns[transfer], modules = self._latest[user]
        modules.add(transfer.module)
        bisect.insort(self._in_turn, transfer, key=lambda each: (each.urgency, self._turns[each]))
        self._under_way[transfer.urgency] += 1

    def remove(self, transfer: PacedTransfer) -> None:
        self._in_turn.remove(transfer)
        self._under_way[transfer.urgency] -= 1
        user, turn = (transfer.urgency, transfer.device), self._turns.pop(transfer)
        if user in self._latest and self._latest[user][0] == turn and turn not in self._turns.values():
            del self._latest[user]
        if self._in_turn:
            # Not at once: the others of the same plan may be about to go too.
            self._alarm.set(0)

    def sent(self, size_bytes: int, *, is_full: bool) -> SentChunk:
        """With `is_full`, a short chunk takes a whole one's time, since it was as much work."""
        now, window = self._clock.now, self.window
        self._sent_bytes += size_bytes
        paced_bytes = max(size_bytes, window.chunk_bytes) if is_full else size_bytes
        # A busy machine wakes late, and may make up for that.
        self._next_at = max(self._next_at, now - 2 * window.jitter_s) + paced_bytes / window.pacing_rate
        return SentChunk(now, size_bytes, self._sent_bytes - self._cleared_bytes, self._sent_bytes)

    def acknowledged(self, sent_chunk: SentChunk) -> None:
        now, under_way = self._clock.now, self._under_way
        urgency = self._in_turn[0].urgency
        gives_way = urgency == Urgency.BACKGROUND and (under_way[Urgency.STOPPED] or under_way[Urgency.MOVE])
        queued_chunks = _QUEUED_BESIDE_A_MOVE if gives_way else _QUEUED_CHUNKS[urgency]
        self.window.measure(
            now, now - sent_chunk.at, sent_chunk.size_bytes, sent_chunk.in_flight_bytes, queued_chunks
        )
        self.clear(sent_chunk)

    def clear(self, sent_chunk: SentChunk) -> None:
        """It has arrived, or is no longer waited for."""
        self._cleared_bytes = max(self._cleared_bytes, sent_chunk.mark)

    def fill(self) -> None:
        while self.window.has_room(self._sent_bytes - self._cleared_bytes):
            transfer = next((each for each in self._in_turn if each.has_chunk), None)
            if transfer is None:
                return
            if (wait_s := self._next_at - self._clock.now) > _BURST_S:
                self._alarm.set(wait_s)
                return
            transfer.send_chunk()


class Pacer:
    """A node's paced links, by the node at their far end."""

    def __init__(self, clock: Clock, me: str, new_window: Callable[[], FixedWindow]) -> None:
        self._clock, self._new_window = clock, new_window
        self._under_way: Counter[Urgency] = Counter()
        own = new_window()
        self._links = {
            me: PacedLink(clock, FixedWindow(_OWN_CHUNK_BYTES) if own.is_paced else own, Counter())
        }

    @property
    def has_only_fast_links(self) -> bool:
        """As far as it has seen. Nobody would then ask what this node holds."""
        windows = [link.window for link in self._links.values() if link.window.is_paced]
        known = {
            w.peak_rate >= HASHING_PAYS_BELOW for w in windows if w.rate or w.peak_rate >= HASHING_PAYS_BELOW
        }
        return known == {True}

    def link(self, node: str) -> PacedLink:
        if node not in self._links:
            self._links[node] = PacedLink(self._clock, self._new_window(), self._under_way)
        return self._links[node]

    @property
    def rates_mbps(self) -> dict[str, float]:
        """Each `rate_mbps` that is known, in steps of a fifth, so that an advert of them seldom changes."""
        rates = ((node, self.rate_mbps(node)) for node in self._links)
        return {node: round(1.2 ** round(math.log(mbps, 1.2)), 3) for node, mbps in rates if mbps}

    def rate_mbps(self, node: str) -> float | None:
        """What tasks left for state on the way to that node, when state last filled it. None if it never has."""
        rate = self._links[node].window.rate if node in self._links else None
        return None if rate is None else rate * 8e-6
