"""How much of one flow may be under way, and in how large messages, found from the delay of its acks.

A broker queues without limit for a slow receiver. Heartbeats, control and other users' tasks would wait behind
that queue, so a backlog stays at its sender instead. device_client/web/session/window.js is the same.
"""

import math
from collections import deque
from typing import NamedTuple

from fogtrail.protocol.tasks import BATCH_BYTES

# What a flow may add to the round trip. It is far more than state may, so tasks win where they meet.
QUEUE_S = 0.1
_SMALLEST_BYTES, _FIRST_BYTES, LARGEST_BYTES = 32 << 10, 64 << 10, 2 << 20
# A message takes about this long on its link.
_MESSAGE_S = 0.05
_SMALLEST_MESSAGE_BYTES, _FIRST_MESSAGE_BYTES, _LARGEST_MESSAGE_BYTES = 4 << 10, 16 << 10, 256 << 10
# After this long with no headway, the link may be another one.
_OUTAGE_S = 1.0

# A task's number, and a count of its bytes.
Place = tuple[int, int]


class _Mark(NamedTuple):
    """A message that asked for an ack. `sent_bytes` counts the flow's bytes up to its end."""

    end: Place
    at: float
    sent_bytes: int
    in_flight_bytes: int
    # Whether all of those left in one burst, so that they tell the link's rate.
    is_burst: bool


class FlowWindow:
    """The window of one flow to one receiver. It starts where `before` stands, the window to an earlier copy."""

    __slots__ = (
        "_base_s",
        "_cleared_bytes",
        "_headway_at",
        "_longer",
        "_marked_bytes",
        "_marks",
        "_sent_bytes",
        "message_bytes",
        "size_bytes",
    )  # fmt: skip

    def __init__(self, before: "FlowWindow | None" = None) -> None:
        self.size_bytes: int = before.size_bytes if before else _FIRST_BYTES
        self.message_bytes: int = before.message_bytes if before else _FIRST_MESSAGE_BYTES
        self._marks: deque[_Mark] = deque()
        self._sent_bytes = self._marked_bytes = self._cleared_bytes = 0
        self._base_s, self._headway_at = math.inf, -math.inf
        # Since when even the smallest window has been slow, and its least round trip.
        self._longer: tuple[float, float] | None = None

    @property
    def has_room(self) -> bool:
        return self._sent_bytes - self._cleared_bytes < self.size_bytes

    def hold_open(self) -> None:
        """For a receiver of the first release, whose acks come when it likes."""
        self.size_bytes, self.message_bytes = LARGEST_BYTES, BATCH_BYTES

    def sent(self, now: float, size_bytes: int, end: Place, is_burst: bool) -> bool:
        """Says whether the message is to ask for an ack."""
        self._sent_bytes = sent = self._sent_bytes + size_bytes
        if not is_burst and sent - self._marked_bytes < min(self.size_bytes // 2, BATCH_BYTES):
            return False
        self._marked_bytes = sent
        self._marks.append(_Mark(end, now, sent, sent - self._cleared_bytes, is_burst))
        return True

    def acknowledged(self, now: float, received: Place, *, is_all: bool) -> None:
        mark = None
        while self._marks and self._marks[0].end <= received:
            mark = self._marks.popleft()
        if mark:
            self._cleared_bytes, self._headway_at = mark.sent_bytes, now
            self._measure(mark, max(now - mark.at, 1e-4))
        if is_all:
            self._cleared_bytes = self._marked_bytes = self._sent_bytes
            self._headway_at = now

    def restart(self, now: float) -> None:
        """What was under way is lost."""
        self._marks.clear()
        self._cleared_bytes = self._marked_bytes = self._sent_bytes
        if now - self._headway_at > _OUTAGE_S:
            self.size_bytes, self.message_bytes = _SMALLEST_BYTES, _SMALLEST_MESSAGE_BYTES
            self._base_s = math.inf

    def _measure(self, mark: _Mark, round_trip_s: float) -> None:
        self._base_s = min(self._base_s, round_trip_s)
        queue_s, rate = round_trip_s - self._base_s, mark.in_flight_bytes / round_trip_s
        fitting, message_bytes = rate * (self._base_s + QUEUE_S), rate * _MESSAGE_S
        if queue_s <= QUEUE_S:
            doubled = 2 * mark.in_flight_bytes if queue_s < QUEUE_S / 2 else 0
            size = max(self.size_bytes, doubled, fitting if mark.is_burst else 0)
            message_bytes = max(self.message_bytes, message_bytes if mark.is_burst else 0)
            self._longer = None
        else:
            size = min(self.size_bytes, fitting)
            if mark.in_flight_bytes <= _SMALLEST_BYTES + self.message_bytes:
                self._suspect_path(mark, round_trip_s)
        self.size_bytes = int(min(LARGEST_BYTES, max(_SMALLEST_BYTES, size)))
        self.message_bytes = int(min(_LARGEST_MESSAGE_BYTES, max(_SMALLEST_MESSAGE_BYTES, message_bytes)))

    def _suspect_path(self, mark: _Mark, round_trip_s: float) -> None:
        """So little cannot be the cause. If it lasts, it is no stall either: the path itself has grown longer."""
        since, least_s = self._longer or (mark.at + round_trip_s, round_trip_s)
        self._longer = since, min(least_s, round_trip_s)
        if mark.at >= since:
            self._base_s, self._longer = self._longer[1] - QUEUE_S / 4, None
