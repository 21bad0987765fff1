"""Wakes an engine at its deadline, in virtual time."""

import math
from collections.abc import Callable

from trials.simulation.virtual.timeline import Timeline


class VirtualWaker:
    def __init__(self, timeline: Timeline, action: Callable[[], None]) -> None:
        self._timeline, self._action = timeline, action
        self._due = math.inf

    def wake_at(self, deadline: float | None) -> None:
        if deadline is not None and deadline < self._due:
            self._due = deadline
            self._timeline.at(deadline, self._ring, deadline)

    def _ring(self, due: float) -> None:
        if due == self._due:
            self._due = math.inf
            self._action()
