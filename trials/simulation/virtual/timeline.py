"""Virtual time: a queue of things that will happen."""

import heapq
import itertools
from collections.abc import Callable
from typing import Any


class Timeline:
    def __init__(self) -> None:
        self.now = 0.0
        self._due: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._order = itertools.count()

    def at(self, time_s: float, action: Callable[..., object], *arguments: Any) -> None:
        heapq.heappush(self._due, (max(time_s, self.now), next(self._order), action, arguments))

    def after(self, delay_s: float, action: Callable[..., object], *arguments: Any) -> None:
        heapq.heappush(self._due, (self.now + delay_s, next(self._order), action, arguments))

    def run_until(self, time_s: float) -> None:
        due = self._due
        while due and due[0][0] <= time_s:
            self.now, _, action, arguments = heapq.heappop(due)
            action(*arguments)
        self.now = max(self.now, time_s)
