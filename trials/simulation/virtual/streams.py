"""A connection of the link model, driven in virtual time."""

import math
import random
from collections.abc import Callable

from fogtrail.network.model import LinkModel
from fogtrail.network.stream import Stream
from trials.simulation.virtual.timeline import Timeline

# A message is whatever is to be told its time of arrival. That is known a little beforehand.
OnArrival = Callable[[float], None]


class Message:
    """Traffic that is no packet. One of `arrived` and `lost` is called, unless it is dropped when sent."""

    __slots__ = ("_arrived", "_timeline", "lost")

    def __init__(
        self, timeline: Timeline, arrived: Callable[[], object], lost: Callable[[], None] = lambda: None
    ) -> None:
        self._timeline, self._arrived, self.lost = timeline, arrived, lost

    def __call__(self, time_s: float) -> None:
        self._timeline.at(time_s, self._arrived)


class VirtualStream:
    """A stream between two ids, which wakes itself."""

    __slots__ = ("_due", "_timeline", "stream")

    def __init__(
        self, model: LinkModel, timeline: Timeline, sender: str, receiver: str, chance: random.Random
    ) -> None:
        self.stream: Stream[OnArrival] = model.stream(sender, receiver, chance, _tell)
        self._timeline = timeline
        self._due: float | None = None

    def send(self, size_bytes: float, on_arrival: OnArrival, extra_s: float = 0.0) -> bool:
        is_taken = self.stream.send(self._timeline.now, size_bytes, on_arrival, extra_s)
        if self.stream.deadline != self._due:
            self._schedule()
        return is_taken

    def reset(self) -> None:
        for message in self.stream.reset():
            if isinstance(message, Message):
                message.lost()

    def resume(self) -> None:
        """To be called when its device's link has changed."""
        if self.stream.deadline == math.inf:
            self._advance(self._due)

    def _advance(self, due: float | None) -> None:
        if due == self._due:
            self.stream.advance(self._timeline.now)
            self._schedule()

    def _schedule(self) -> None:
        self._due = due = self.stream.deadline
        if due is not None and due < math.inf:
            self._timeline.at(due, self._advance, due)


def _tell(time_s: float, on_arrival: OnArrival) -> None:
    on_arrival(time_s)
