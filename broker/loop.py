"""The event loop that daemons and clients run on."""

import asyncio
import contextlib
import gc
import select
import selectors
import signal
import sys
import time
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, TypeVar

from fogtrail.modules.heap import keep_freed_pages

T = TypeVar("T")

if sys.platform == "linux":

    class _Selector(selectors.EpollSelector):
        """epoll rounds a timeout up to the millisecond, which would be added to every latency we measure."""

        def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
            if not timeout or timeout > 0.1:
                return super().select(timeout)
            return super().select(0) if select.select([self.fileno()], [], [], timeout)[0] else []

else:
    _Selector = selectors.DefaultSelector


def now() -> float:
    """The clock of every latency and record. On Linux and macOS it is the one behind `time.monotonic()`.

    On Windows before Python 3.13, that one ticks only every 15.6 ms.
    """
    return time.perf_counter()


class _Loop(asyncio.SelectorEventLoop):
    """A selector loop on Windows too, whose default loop cannot watch paho's sockets."""

    time = staticmethod(now)

    def __init__(self) -> None:
        super().__init__(_Selector())
        # asyncio rings a timer early by this much.
        self._clock_resolution = time.get_clock_info("perf_counter").resolution


def run(main: Coroutine[Any, Any, T]) -> T:
    # What is loaded by now lives for ever, and the collector would hold up tasks to look through it.
    gc.freeze()
    keep_freed_pages()
    # By default Linux lets a timer run 50 µs late.
    with contextlib.suppress(OSError):
        Path("/proc/self/timerslack_ns").write_text("1000")
    if sys.platform == "win32":
        import ctypes

        # Otherwise every wait is rounded up to 15.6 ms. The setting ends with the process.
        ctypes.WinDLL("winmm").timeBeginPeriod(1)
    with asyncio.Runner(loop_factory=_Loop) as runner:
        return runner.run(main)


def on_stop_signal(action: Callable[[], None]) -> None:
    """Calls `action` on the loop for Ctrl-C and for SIGTERM."""
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(action))


async def until(condition: Callable[[], object], timeout_s: float) -> bool:
    """Waits for `condition`, and says whether it came to hold in time."""
    loop = asyncio.get_running_loop()
    deadline = loop.time() + timeout_s
    while not condition():
        if loop.time() >= deadline:
            return False
        await asyncio.sleep(0.02)
    return True


class Waker:
    """Calls `action` at an engine's deadline, or a little before it if the deadline has moved on."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._loop, self._action = asyncio.get_running_loop(), action
        self._timer: asyncio.TimerHandle | None = None

    def wake_at(self, deadline: float | None) -> None:
        if deadline is not None and (self._timer is None or deadline < self._timer.when()):
            self.cancel()
            self._timer = self._loop.call_at(deadline, self._ring)

    def cancel(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def _ring(self) -> None:
        self._timer = None
        self._action()
