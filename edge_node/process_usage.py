"""What one node uses of a machine that it shares with others, as in a local run."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterable

import psutil

from fogtrail.meters import Health


class ProcessUsage:
    """A health meter for this process and its containers. Heat belongs to the machine, so it has none.

    `find_pids` may be slow: it is called on a thread, and only while the containers are not all known.
    """

    def __init__(self, find_pids: Callable[[], Iterable[int]], count_containers: Callable[[], int]) -> None:
        self._find_pids, self._count_containers = find_pids, count_containers
        self._own = psutil.Process()
        self._containers: list[psutil.Process] = []
        self._finder: threading.Thread | None = None
        self._read_at, self._cpu_s = time.perf_counter(), {self._own: _cpu_s(self._own)}

    def read(self) -> Health:
        cpu_s, resident = {}, {}
        for process in (self._own, *self._containers):
            with contextlib.suppress(psutil.Error), process.oneshot():
                cpu_s[process], resident[process] = _cpu_s(process), process.memory_info().rss
        is_whole = len(cpu_s) - 1 >= self._count_containers()
        if not is_whole and not (self._finder and self._finder.is_alive()):
            self._finder = threading.Thread(target=self._find, name="containers", daemon=True)
            self._finder.start()
        before, since = self._cpu_s, self._read_at
        self._cpu_s, self._read_at = cpu_s, time.perf_counter()
        cpu_percent = None
        # A container that was not being watched has spent an unknown amount in this interval.
        if is_whole and cpu_s.keys() <= before.keys():
            spent_s = sum(seconds - before[process] for process, seconds in cpu_s.items())
            share = spent_s / (self._read_at - since) / (os.cpu_count() or 1)
            cpu_percent = round(100 * min(1.0, share), 1)
        memory_percent = round(100 * sum(resident.values()) / psutil.virtual_memory().total, 1)
        rss_mb = round(resident[self._own] / 2**20, 1)
        return Health(cpu_percent, memory_percent if is_whole else None, rss_mb, None, None)

    def _find(self) -> None:
        # The runtime reports its own failures, and here they only cost a figure.
        with contextlib.suppress(Exception):
            self._containers = [psutil.Process(pid) for pid in self._find_pids()]


def _cpu_s(process: psutil.Process) -> float:
    times = process.cpu_times()
    return float(times.user + times.system)
