"""Turns the history of one device's service into runs of tasks, without making any task one by one."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

from fogtrail.network.paths import Legs
from fogtrail.network.shared_link import SharedLink
from trials.simulation.simulator.journey import Journey
from trials.simulation.simulator.link_load import Demand

_INSTANT_S = 1e-9


class Price(NamedTuple):
    """What one task costs while nothing changes and it need not wait."""

    controller: str
    latency_s: float
    energy_j: float
    # Parts of the latency, along the critical path.
    module_s: float
    queue_s: float
    # The slowest step's time, which sets the pace at which a backlog is cleared.
    pace_s: float
    predicted_s: float
    # The paper's cost, schedule by schedule.
    paper_s: float
    paper_j: float
    journey: Journey | None = None
    # For tasks that are a fluid: each hop's delay and legs along the critical path, and their own load there.
    hops: tuple[tuple[float, Legs], ...] = ()
    demands: Mapping[SharedLink, Demand] | None = None


class TaskRun(NamedTuple):
    """`tasks` from `seq` on. The first waits `wait_s`, and each next one `wait_step_s` longer."""

    seq: int
    tasks: int
    price: Price
    wait_s: float = 0.0
    wait_step_s: float = 0.0
    interrupted: bool = False
    # What each one's time on the links exceeds the price's by. With jitter or a trace it can be negative.
    link_wait_s: float = 0.0
    # The part of that which was spent behind its own user's tasks, at a module.
    module_wait_s: float = 0.0

    @property
    def total_wait_s(self) -> float:
        return self.tasks * (self.wait_s + self.link_wait_s + self.wait_step_s * (self.tasks - 1) / 2)


class Loss(NamedTuple):
    seq: int
    tasks: int
    cause: str


class Account:
    """The record of one simulated device's tasks: served, waiting and lost.

    `tasks` are due every `interval_s` from `first_s`. The device keeps `capacity` of them while they wait.
    """

    def __init__(self, first_s: float, interval_s: float, tasks: int, capacity: int) -> None:
        self.first_s, self.interval_s, self.tasks, self.capacity = first_s, interval_s, tasks, capacity
        self.runs: list[TaskRun] = []
        self.losses: list[Loss] = []
        # The readings that were skipped. If set, `free_in_flight` says how many more tasks may be without a result.
        self.skips: list[range] = []
        self.free_in_flight: Callable[[], int] | None = None
        self.price: Price | None = None
        self.is_closed = False
        # If set, it takes the runs, and is to add them to `runs` or `losses` itself.
        self.divert: Callable[[TaskRun], None] | None = None
        self._since = self._busy_until = -math.inf
        self._is_paused = self._has_met_pause = False
        # The first task that is not yet due, and the ranges of those that wait.
        self._next = 0
        self._waiting: deque[range] = deque()

    def due_s(self, seq: int) -> float:
        return self.first_s + seq * self.interval_s

    def skip(self, first: int, end: int) -> None:
        if first < end:
            is_joined = self.skips and self.skips[-1].stop == first
            self.skips.append(range(self.skips.pop().start if is_joined else first, end))

    def change(self, time_s: float, price: Price | None, *, is_paused: bool = False) -> None:
        """From now on tasks cost `price`; or, with None, they wait: for a paused instance, or for a link."""
        if not self.is_closed and (price, is_paused) != (self.price, self._is_paused):
            self._settle(time_s)
            self._since, self.price, self._is_paused = time_s, price, is_paused

    def advance(self, time_s: float) -> None:
        """Releases the tasks that can leave before then."""
        if not self.is_closed and time_s > self._since:
            self._settle(time_s)
            self._since = time_s

    @property
    def has_backlog(self) -> bool:
        """As of the last change or advance."""
        return bool(self._waiting)

    @property
    def has_more(self) -> bool:
        """Whether any task has yet to be released or lost."""
        return bool(self._waiting) or self._next < self.tasks

    def is_behind(self, time_s: float) -> bool:
        """Whether any task is waiting, with no service in sight."""
        return self.price is None and (bool(self._waiting) or self._due_before(time_s) > self._next)

    def close(self) -> None:
        """The present state of things lasts for ever."""
        if not self.is_closed:
            self._settle(math.inf)
            self.losses += [Loss(part.start, len(part), "unfinished") for part in self._waiting]
            self.is_closed = True

    def _settle(self, until_s: float) -> None:
        if until_s <= self._since + _INSTANT_S:
            return
        if self.price is None:
            self._admit(until_s)
            self._has_met_pause = bool(self._waiting) and (self._has_met_pause or self._is_paused)
            return
        price, now = self.price, max(self._since, self._busy_until)
        while now < until_s and (self._waiting or self._next < self.tasks):
            self._admit(now)
            if self._waiting:
                now = self._busy_until = self._clear_backlog(now, until_s, price)
                continue
            self._has_met_pause = False
            if price.pace_s > self.interval_s:
                now = self.due_s(self._next) + 2 * _INSTANT_S
                continue
            end = self._due_before(until_s)
            if end > self._next:
                self._release(TaskRun(self._next, end - self._next, price))
                self._next = end
            return

    def _clear_backlog(self, now: float, until_s: float, price: Price) -> float:
        part, pace_s = self._waiting.popleft(), max(price.pace_s, _INSTANT_S)
        tasks = math.ceil(min(len(part), (until_s - now) / pace_s))
        if tasks < len(part):
            self._waiting.appendleft(part[tasks:])
        wait_s = now - self.due_s(part.start)
        self._release(
            TaskRun(part.start, tasks, price, wait_s, pace_s - self.interval_s, self._has_met_pause)
        )
        return now + tasks * pace_s

    def _release(self, run: TaskRun) -> None:
        (self.divert or self.runs.append)(run)

    def _admit(self, until_s: float) -> None:
        """A full buffer refuses the newest readings, as a real device's does."""
        end = self._due_before(until_s)
        waiting = sum(map(len, self._waiting))
        sent = end
        if self.free_in_flight:
            sent = min(end, self._next + max(0, self.free_in_flight() - waiting))
        kept = min(sent, self._next + self.capacity - waiting)
        if kept > self._next:
            self._waiting.append(range(self._next, kept))
        if sent > kept:
            self.losses.append(Loss(kept, sent - kept, "buffer"))
        self.skip(sent, end)
        self._next = end

    def _due_before(self, time_s: float) -> int:
        count = (time_s - _INSTANT_S - self.first_s) / self.interval_s
        return max(self._next, math.ceil(min(max(count, 0), self.tasks)))
