"""Latency and energy over time, in buckets, for each walker and for all."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import msgspec

from fogtrail.protocol.records import DeviceStatus, TaskDone
from trials.live.dashboard.scene import MOST_WALKERS
from trials.results.store.waits import RunningEnergy

RECENT_S, MOST_POINTS = 120, 180
# "Now" is this long, so that a slow sensor or a late delivery leaves no blank.
LATELY_S = 5


class Sums(msgspec.Struct, gc=False):
    tasks: float = 0
    latency_ms: float = 0.0
    worst_ms: float = 0.0
    modelled_j: float = 0.0
    measured_j: float = 0.0
    # The tasks that were sent while a sensor measured.
    measured_tasks: float = 0

    def add(self, other: "Sums") -> None:
        self.tasks += other.tasks
        self.latency_ms += other.latency_ms
        self.worst_ms = max(self.worst_ms, other.worst_ms)
        self.modelled_j += other.modelled_j
        self.measured_j += other.measured_j
        self.measured_tasks += other.measured_tasks

    @property
    def mean_ms(self) -> float | None:
        return round(self.latency_ms / self.tasks, 2) if self.tasks else None

    @property
    def modelled_mj(self) -> float | None:
        return round(1000 * self.modelled_j / self.tasks, 4) if self.tasks else None

    @property
    def measured_mj(self) -> float | None:
        return round(1000 * self.measured_j / self.measured_tasks, 4) if self.measured_tasks else None


class Buckets(NamedTuple):
    width_s: int
    # By the time at which each begins, in order.
    sums: list[tuple[float, Sums]]


class History(Protocol):
    """`device` is None for all walkers."""

    def buckets(self, device: str | None, now_s: float, *, whole: bool) -> Buckets: ...

    def lately(self, device: str | None, now_s: float) -> Sums: ...

    def completed(self, device: str | None, now_s: float) -> int: ...

    def latest_result(self, device: str, now_s: float) -> bytes | None: ...


def total(parts: Iterable[Sums]) -> Sums:
    sums = Sums()
    for part in parts:
        sums.add(part)
    return sums


def measured(before: DeviceStatus | None, status: DeviceStatus) -> Sums | None:
    """What a sensor measured between two statuses, with the tasks that were sent meanwhile."""
    if status.measured_j is None or before is None or before.session != status.session:
        return None
    return Sums(measured_j=status.measured_j, measured_tasks=max(0, status.sent - before.sent))


class _Series:
    """The latest seconds one by one, and the whole trial in buckets that widen as it goes on."""

    def __init__(self) -> None:
        self.recent: dict[int, Sums] = defaultdict(Sums)
        self.whole: dict[int, Sums] = defaultdict(Sums)
        # By when the results came, not when they were due: the slowest must count for "now" too.
        self.arrived: dict[int, Sums] = defaultdict(Sums)
        self.width_s, self.completed = 1, 0
        # The newest result, and when it was due.
        self.latest: tuple[float, bytes | None] = -math.inf, None

    def add(self, second: int, arrival: int, sums: Sums) -> None:
        for buckets, index, most in ((self.recent, second, RECENT_S), (self.arrived, arrival, LATELY_S)):
            buckets[index].add(sums)
            if len(buckets) > most + LATELY_S:
                del buckets[min(buckets)]
        self.add_to_whole(second, sums)

    def add_to_whole(self, second: int, sums: Sums) -> None:
        is_new = second // self.width_s not in self.whole
        self.whole[second // self.width_s].add(sums)
        while is_new and max(self.whole) - min(self.whole) >= MOST_POINTS:
            self.widen()

    def widen(self) -> None:
        narrow, self.whole, self.width_s = self.whole, defaultdict(Sums), 2 * self.width_s
        for index, sums in narrow.items():
            self.whole[index // 2].add(sums)


class LiveHistory:
    """A task costs two look-ups and a few additions; `settle` does the rest, once for each second's tasks."""

    def __init__(self, idle_w: float) -> None:
        self._energy = RunningEnergy(idle_w)
        self._pending: dict[tuple[str, int, int, bool], Sums] = defaultdict(Sums)
        self._series: dict[str | None, _Series] = {None: _Series()}

    def add_task(self, task: TaskDone, t: float, counts: bool) -> None:
        sums = self._pending[task.device, math.floor(t), math.floor(t + task.latency_ms / 1000), counts]
        if t >= (series := self._own(task.device)).latest[0]:
            series.latest = t, task.value
        sums.tasks += 1
        sums.latency_ms += task.latency_ms
        sums.modelled_j += self._energy.of(task.device, t, task.latency_ms, task.energy_j)
        if task.latency_ms > sums.worst_ms:
            sums.worst_ms = task.latency_ms

    def add(self, device: str, t: float, sums: Sums) -> None:
        self._pending[device, math.floor(t), math.floor(t), False].add(sums)

    def settle(self) -> None:
        for (device, second, arrival, counts), sums in self._pending.items():
            for series in (self._series[None], self._own(device)):
                series.add(second, arrival, sums)
                series.completed += int(sums.tasks) * counts
        self._pending.clear()

    def take_over(self, past: History, devices: Iterable[str], end_s: float, zero_at: float) -> None:
        """Starts from a resumed trial's history, whose times count from `zero_at`."""
        for device in (None, *devices):
            series = self._own(device)
            series.completed = past.completed(device, math.inf)
            series.latest = -math.inf, past.latest_result(device, math.inf) if device else None
            whole = past.buckets(device, end_s, whole=True)
            while series.width_s < whole.width_s:
                series.widen()
            for t, sums in whole.sums:
                series.add_to_whole(math.floor(zero_at + t), sums)
            if (recent := past.buckets(device, end_s, whole=False)).width_s == 1:
                series.recent.update((math.floor(zero_at + t), sums) for t, sums in recent.sums)

    def buckets(self, device: str | None, now_s: float, *, whole: bool) -> Buckets:
        series = self._series.get(device) or _Series()
        width_s, found = (series.width_s, series.whole) if whole else (1, series.recent)
        return Buckets(width_s, [(index * width_s, found[index]) for index in sorted(found)])

    def lately(self, device: str | None, now_s: float) -> Sums:
        recent = self._series[device].arrived if device in self._series else {}
        last = math.floor(now_s)
        return total(recent[second] for second in range(last - LATELY_S, last + 1) if second in recent)

    def completed(self, device: str | None, now_s: float) -> int:
        return self._series[device].completed if device in self._series else 0

    def latest_result(self, device: str, now_s: float) -> bytes | None:
        return self._series[device].latest[1] if device in self._series else None

    def _own(self, device: str | None) -> _Series:
        if device not in self._series:
            if len(self._series) > MOST_WALKERS:
                others = (name for name in self._series if name is not None)
                del self._series[min(others, key=lambda name: max(self._series[name].recent, default=0))]
            self._series[device] = _Series()
        return self._series[device]
