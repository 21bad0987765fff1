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
SMALLEST_BYTES, _FIRST_BYTES, _LARGEST_BYTES = 32 << 10, 64 << 10, 2 << 20
# A message takes about this long on its link, or up to the second where its envelope would cost too much.
_MESSAGE_S, _LONGEST_MESSAGE_S = 0.05, 0.25
_SMALLEST_MESSAGE_BYTES, _FIRST_MESSAGE_BYTES, _LARGEST_MESSAGE_BYTES = 4 << 10, 16 << 10, 256 << 10
# After this long with no headway, the link may be another one.
_OUTAGE_S = 1.0
# How often a flow that is held to the smallest window tries twice that, and how much slower that may be.
_TRIAL_EVERY_S, _TRIAL_MARGIN = 3.0, 1.06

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

    def __init__(self, before: "FlowWindow | None" = None) -> None:
        self.size_bytes: int = before.size_bytes if before else _FIRST_BYTES
        self.message_bytes: int = before.message_bytes if before else _FIRST_MESSAGE_BYTES
        self._marks: deque[_Mark] = deque()
        self._sent_bytes = self._marked_bytes = self._cleared_bytes = 0
        self._base_s, self._headway_at = math.inf, -math.inf
        # Since when even the smallest window has been slow, and its least round trip.
        self._longer: tuple[float, float] | None = None
        # That round trip, while twice the window is being tried.
        self._trial_s: float | None = None
        self._next_trial_at = -math.inf

    @property
    def has_room(self) -> bool:
        return self._sent_bytes - self._cleared_bytes < self.size_bytes

    def hold_open(self) -> None:
        """For a receiver of the first release, whose acks come when it likes."""
        self.size_bytes, self.message_bytes = _LARGEST_BYTES, BATCH_BYTES

    def sent(self, now: float, size_bytes: int, end: Place, is_burst: bool) -> bool:
        """Says whether the message is to ask for an ack."""
        self._sent_bytes = sent = self._sent_bytes + size_bytes
        # The first message has nothing of ours before it, and so shows the path's own round trip.
        if (
            not is_burst
            and self._marked_bytes
            and sent - self._marked_bytes < min(self.size_bytes // 2, BATCH_BYTES)
        ):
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
            self.size_bytes, self.message_bytes = SMALLEST_BYTES, _SMALLEST_MESSAGE_BYTES
            self._base_s, self._trial_s = math.inf, None

    def _measure(self, mark: _Mark, round_trip_s: float) -> None:
        if self._trial_s is not None and mark.in_flight_bytes >= 2 * SMALLEST_BYTES:
            self._end_trial(self._trial_s, mark, round_trip_s)
        self._base_s = min(self._base_s, round_trip_s)
        queue_s, rate = round_trip_s - self._base_s, mark.in_flight_bytes / round_trip_s
        fitting = rate * (self._base_s + QUEUE_S)
        message_bytes = max(rate * _MESSAGE_S, min(rate * _LONGEST_MESSAGE_S, _FIRST_MESSAGE_BYTES))
        if queue_s <= QUEUE_S:
            doubled = 2 * mark.in_flight_bytes if queue_s < QUEUE_S / 2 else 0
            size = max(self.size_bytes, doubled, fitting if mark.is_burst else 0)
            message_bytes = max(self.message_bytes, message_bytes if mark.is_burst else 0)
            self._longer = self._trial_s = None
        else:
            size = min(self.size_bytes, fitting)
            if self._trial_s is None and mark.in_flight_bytes < 2 * SMALLEST_BYTES:
                self._suspect_path(mark, round_trip_s)
        least = SMALLEST_BYTES if self._trial_s is None else 2 * SMALLEST_BYTES
        self.size_bytes = int(min(_LARGEST_BYTES, max(least, size)))
        self.message_bytes = int(min(_LARGEST_MESSAGE_BYTES, max(_SMALLEST_MESSAGE_BYTES, message_bytes)))

    def _suspect_path(self, mark: _Mark, round_trip_s: float) -> None:
        """Even the smallest window is slow. Either the link is full, or the path has grown longer."""
        since, least_s = self._longer or (mark.at + round_trip_s, round_trip_s)
        self._longer = since, min(least_s, round_trip_s)
        # If it lasts, it is no stall.
        if mark.at >= max(since, self._next_trial_at):
            self._trial_s, self._longer = self._longer[1], None

    def _end_trial(self, trial_s: float, mark: _Mark, round_trip_s: float) -> None:
        """Twice the window takes longer on a full link. Taking more there would only be taking it from others."""
        if round_trip_s < _TRIAL_MARGIN * trial_s:
            self._base_s = min(trial_s, round_trip_s) - QUEUE_S / 4
        self._trial_s, self._next_trial_at = None, mark.at + round_trip_s + _TRIAL_EVERY_S
