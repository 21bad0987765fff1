"""One direction of a TCP connection: messages in order, which wait at the sender while the links are full."""

import math
import random
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from fogtrail.network.paths import Legs, LinkPath
from fogtrail.network.shared_link import FRAME_BYTES, FREE_AT

T = TypeVar("T")

# As much as a real connection keeps unsent before it drops a message.
MOST_WAITING_BYTES = 8 << 20
# A stream has this many turns' bytes in the queues at most, and each turn takes this share of their free room.
# Busy streams then settle at equal shares of a link's time, whichever came first, and one alone fills two
# thirds of the queue.
_TURNS, _SHARE_OF_FREE = 3, 0.4
# A message that leaves within this share of the queue's time needs no turn.
_AT_ONCE = 1 / 8


class Stream(Generic[T]):
    """A queue of messages over one path. Time is an input: the driver calls `advance` at `deadline`.

    `arrives` is told each message with its time of arrival, as soon as that is known. The times never go back.
    `queue_s` bounds each link's queue, except that a stream may always have three frames there.
    """

    __slots__ = (
        "_arrives", "_jitter_s", "_last_arrival", "_queue_s", "_random", "_turn_left_bytes", "_turns",
        "_waiting", "deadline", "most_waiting_bytes", "path", "progressed_at", "waiting_bytes",
    )  # fmt: skip

    def __init__(
        self,
        path: LinkPath,
        queue_s: float,
        jitter_s: float,
        chance: random.Random,
        arrives: Callable[[float, T], None],
    ) -> None:
        self.path, self._arrives = path, arrives
        self._queue_s, self._jitter_s, self._random = queue_s, jitter_s, chance
        # Infinite while the device has no link at all: call `advance` when it may have one again.
        self.deadline: float | None = None
        self.waiting_bytes, self.most_waiting_bytes = 0.0, float(MOST_WAITING_BYTES)
        # When the last of its bytes so far leave the links, whether or not they end a message.
        self.progressed_at = -math.inf
        # At the sender: each message's remaining bytes, when it was sent, its added delay, and itself.
        self._waiting: deque[tuple[float, float, float, T]] = deque()
        # When each turn's bytes will have left the queues, and how many more the last turn may take.
        self._turns: list[float] = []
        self._turn_left_bytes = 0.0
        self._last_arrival = -math.inf

    def send(self, now: float, size_bytes: float, message: T, extra_s: float = 0.0) -> bool:
        """False if it is dropped, since too much is waiting."""
        if self.deadline is None and self._pass_at_once(now, size_bytes, message, extra_s):
            return True
        if self.waiting_bytes > self.most_waiting_bytes:
            return False
        self._waiting.append((size_bytes, now, extra_s, message))
        self.waiting_bytes += size_bytes
        if self.deadline is None:
            self.advance(now)
        return True

    def advance(self, now: float) -> None:
        turns, waiting = self._turns, self._waiting
        while turns and turns[0] <= now:
            del turns[0]
        if not turns:
            self._turn_left_bytes = 0.0
        self.deadline = None
        legs = self.path.legs(now)
        if legs is None:
            self.deadline = self.path.usable_at if waiting else None
            return
        while waiting:
            remaining, since, extra_s, message = waiting[0]
            if since > now:
                # The driver is catching up with the clock.
                self.deadline = since
                return
            if not self._turn_left_bytes:
                if len(turns) == _TURNS:
                    self.deadline = turns[0]
                    return
                self._turn_left_bytes = self._turn_bytes(now, legs)
                if not self._turn_left_bytes:
                    self.deadline = max(leg.finish_s(now, 1) for leg in legs) + 1e-6
                    return
                turns.append(now)
            size = min(remaining, self._turn_left_bytes)
            self.progressed_at = turns[-1] = leaves_at = max(leg.enqueue(now, size, since) for leg in legs)
            self._turn_left_bytes -= size
            self.waiting_bytes -= size
            if size < remaining:
                waiting[0] = remaining - size, since, extra_s, message
            else:
                waiting.popleft()
                self._arrive(leaves_at, extra_s, message)

    def reset(self) -> list[T]:
        """The connection is broken. Gives what waited at the sender, which is lost."""
        lost = [message for *_, message in self._waiting]
        self._waiting.clear()
        self.waiting_bytes, self.deadline = 0.0, None
        return lost

    def _pass_at_once(self, now: float, size_bytes: float, message: T, extra_s: float) -> bool:
        """The usual case: a small message, and links that are all but idle."""
        legs, soon = self.path.legs(now), now + self._queue_s * _AT_ONCE
        if legs is None:
            return False
        for leg in legs:
            free_at = leg.link.cells[FREE_AT]
            if leg.finish_s(free_at if free_at > now else now, size_bytes) > soon:
                return False
        leaves_at = now
        for leg in legs:
            if (finish_s := leg.enqueue(now, size_bytes, now)) > leaves_at:
                leaves_at = finish_s
        self.progressed_at = leaves_at
        self._arrive(leaves_at, extra_s, message)
        return True

    def _turn_bytes(self, now: float, legs: Legs) -> float:
        """None at all in an outage."""
        end_s, free = now + self._queue_s, math.inf
        for leg in legs:
            if leg.capacity_bytes(now, end_s) <= 0:
                return 0.0
            free = min(free, leg.capacity_bytes(max(now, leg.link.cells[FREE_AT]), end_s))
        return max(FRAME_BYTES, _SHARE_OF_FREE * free)

    def _arrive(self, leaves_at: float, extra_s: float, message: T) -> None:
        delay_s = self.path.delay_s(leaves_at)
        if self._jitter_s:
            delay_s = self._random.gammavariate(*jitter_shape(delay_s, self._jitter_s))
        if leaves_at + delay_s + extra_s > self._last_arrival:
            self._last_arrival = leaves_at + delay_s + extra_s
        self._arrives(self._last_arrival, message)


def jitter_shape(delay_s: float, jitter_s: float) -> tuple[float, float]:
    """The shape and scale of the gamma distribution with that mean and standard deviation.

    It is never negative, and its tail is on the long side, as a real link's is. A delay below its own jitter
    would be nearly always zero and sometimes huge, so the mean is raised to the jitter.
    """
    mean_s = max(delay_s, jitter_s)
    return (mean_s / jitter_s) ** 2, jitter_s**2 / mean_s
