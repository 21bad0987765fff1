"""Calls the user's own actuator with each result."""

import asyncio
import contextlib
import queue
import threading
from collections.abc import Callable
from typing import Any

from fogtrail.modules.values import decode
from fogtrail.modules.worker import describe

# With more than this waiting for the actuator, the client stops the walk rather than fill the memory.
_MOST_WAITING_BYTES = 256 << 20
# What a waiting result costs besides its value.
_RESULT_BYTES = 150
_BEHIND_S = 2.0
_COMPLAIN_EVERY_S = 10.0


class ActuatorThread:
    """A queue of results, and a thread that calls the function once for each, in order.

    So a slow actuator holds up neither readings nor heartbeats, and its time is no part of a latency.
    `on_problem` is called on the event loop, with a kind of event and its text.
    """

    def __init__(
        self, function: Callable[[int, Any], object], on_problem: Callable[[str, str], None]
    ) -> None:
        self.waiting = 0
        self._function, self._on_problem = function, on_problem
        self._loop = asyncio.get_running_loop()
        self._results: queue.SimpleQueue[tuple[int, bytes, float] | None] = queue.SimpleQueue()
        self._waiting_bytes = 0
        self._next_complaint_at: dict[str, float] = {}
        self._is_closed = False
        threading.Thread(target=self._run, name="actuator", daemon=True).start()

    @property
    def is_full(self) -> bool:
        return self._waiting_bytes > _MOST_WAITING_BYTES

    def give(self, seq: int, value: bytes) -> None:
        self.waiting += 1
        self._waiting_bytes += len(value) + _RESULT_BYTES
        self._results.put((seq, value, self._loop.time()))

    def close(self) -> None:
        """A call that is under way is left to end by itself."""
        self._is_closed = True
        self._results.put(None)

    def _run(self) -> None:
        while (result := self._results.get()) and not self._is_closed:
            seq, value, came_at = result
            waited_s, error = self._loop.time() - came_at, None
            try:
                self._function(seq, decode(value))
            except (Exception, SystemExit) as failure:
                error = describe(failure)
            with contextlib.suppress(RuntimeError):  # The loop has ended meanwhile.
                self._loop.call_soon_threadsafe(self._done, seq, len(value), waited_s, error)

    def _done(self, seq: int, size: int, waited_s: float, error: str | None) -> None:
        self.waiting -= 1
        self._waiting_bytes -= size + _RESULT_BYTES
        if error is not None:
            self._complain("actuator-error", f"has an actuator that failed on result {seq}:\n{error}")
        if waited_s > _BEHIND_S:
            text = f"has an actuator that is {waited_s:.0f} s behind. Make it faster, or raise `interval_ms`."
            self._complain("slow-actuator", text)

    def _complain(self, kind: str, text: str) -> None:
        if not self._is_closed and self._loop.time() >= self._next_complaint_at.get(kind, 0.0):
            self._next_complaint_at[kind] = self._loop.time() + _COMPLAIN_EVERY_S
            self._on_problem(kind, text)
