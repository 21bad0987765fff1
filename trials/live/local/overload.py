"""Tells when latencies say more about this machine than about the site."""

import asyncio
import contextlib
import statistics
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import psutil

# A burst, such as a container starting, passes within this many looks; a real node has those too.
_LOOKS = 5
_BUSY_PERCENT = 90.0
# A task wakes several processes on its way, and each wait is added to its latency.
_WAIT_MS = 1.0
_LAG_MS = 100.0
# Of the CPU time that a virtual machine asks for, the share that its host may keep back unremarked.
WITHHELD_SHARE = 0.05
_CALM_PERCENT, _CALMING_LOOK_S, _MOST_CALMING_LOOKS = 40.0, 0.4, 10


class LoadSample(NamedTuple):
    busy_percent: float
    # How long our processes waited for a core, each time that they woke. None where the system does not say.
    wait_ms: float | None
    # How late the middle node's timers ran.
    lag_ms: float
    withheld_share: float = 0.0

    @property
    def is_overloaded(self) -> bool:
        # A busy machine does no harm while our processes are served first, as they are before `nice` ones.
        is_queueing = self.busy_percent >= _BUSY_PERCENT and (
            self.wait_ms is None or self.wait_ms >= _WAIT_MS
        )
        return is_queueing or self.lag_ms >= _LAG_MS or self.withheld_share >= WITHHELD_SHARE


class MachineLoad:
    """The host of a virtual machine, which may give its cores to others."""

    def __init__(self) -> None:
        self._times = psutil.cpu_times()

    def withheld_share(self) -> float:
        """Of the CPU time that was asked for since the last call."""
        before, self._times = self._times, psutil.cpu_times()
        user_s, system_s, withheld_s = (
            float(getattr(self._times, name, 0) - getattr(before, name, 0))
            for name in ("user", "system", "steal")
        )
        return withheld_s / (user_s + system_s + withheld_s) if withheld_s > 0 else 0.0


def host_warning(withheld_share: float) -> str:
    return (
        f"this virtual machine is the bottleneck (its host withheld {withheld_share:.0%} of its CPU time), "
        "so latencies are too high. Try again later, or on a machine of its own."
    )


class OverloadDetector:
    """Call `look` about once a second, and give the result to `judge`."""

    def __init__(self) -> None:
        self._looks: deque[LoadSample] = deque(maxlen=_LOOKS)
        self._waits: dict[int, tuple[int, int]] = {}
        self._host = MachineLoad()
        psutil.cpu_percent()

    def look(self, pids: Iterable[int], lags_ms: list[float]) -> LoadSample:
        before, self._waits = self._waits, _waits(pids)
        waited_ns, turns = (
            sum(now[part] - before[pid][part] for pid, now in self._waits.items() if pid in before)
            for part in (0, 1)
        )
        wait_ms = waited_ns / turns / 1e6 if turns else None
        return LoadSample(
            psutil.cpu_percent(), wait_ms, statistics.median(lags_ms or [0.0]), self._host.withheld_share()
        )

    def judge(self, look: LoadSample) -> str | None:
        """The warning, once nearly all of the latest looks call for one."""
        self._looks.append(look)
        if not look.is_overloaded or sum(each.is_overloaded for each in self._looks) < _LOOKS - 1:
            return None
        if look.withheld_share >= WITHHELD_SHARE:
            return host_warning(look.withheld_share)
        if look.wait_ms is None or look.lag_ms >= _LAG_MS:
            sign = f"timers run {look.lag_ms:.0f} ms late"
        else:
            sign = f"a process waits {look.wait_ms:.1f} ms for each turn on a core"
        return (
            f"this machine is the bottleneck ({look.busy_percent:.0f}% busy, and {sign}), so latencies are too high. "
            "Stop other programs, or use fewer walkers, a longer `interval_ms` or `fogtrail simulate`."
        )


async def calm_down() -> None:
    """Waits until the machine is mostly idle; or for a few seconds, since it may have other work."""
    for _ in range(_MOST_CALMING_LOOKS):
        if await asyncio.to_thread(psutil.cpu_percent, _CALMING_LOOK_S) < _CALM_PERCENT:
            return


def _waits(pids: Iterable[int]) -> dict[int, tuple[int, int]]:
    """For each process, the nanoseconds that it has spent waiting to run, and the number of its turns."""
    found = {}
    for pid in pids:
        with contextlib.suppress(OSError, ValueError):
            _, waited_ns, turns = Path(f"/proc/{pid}/schedstat").read_text().split()
            found[pid] = int(waited_ns), int(turns)
    return found
