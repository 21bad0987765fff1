"""Takes the readings of a sensor that may block, such as a camera, on a thread of its own."""

import asyncio
import contextlib
import itertools
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from broker.loop import Waker
from device_client.sampling import ASLEEP_S, MOST_AT_ONCE, SensorSchedule, read_sensor
from device_client.session.events import Sampled
from fogtrail.errors import RunError

# A sensor that has fallen behind may make up this much time, and may overrun the end by as much.
_CATCH_UP_S = 1.0
# A sensor is called slow once it is behind by this much, and by an interval.
_SLOW_S = 0.1
# Readings are asked for at least this early, so that the thread's own waking is not taken for the sensor's.
_AHEAD_S = 0.02
_MOST_WAITING_BYTES = 64 << 20


class ThreadedSampler:
    """A sampler whose sensor never holds up the client. It has the calls of `Sampler`.

    A reading is due at its place in the schedule, or when the sensor gave it if that is later. So the sensor's
    wait is no part of a latency. The thread keeps time by itself, so a busy client's lateness still is.
    `on_slow` is called once, with the seconds that a reading has been taking. A paced sensor has no schedule
    to fall behind: each reading is due when the sensor gives it.
    """

    def __init__(
        self,
        readings: Iterator[object],
        schedule: SensorSchedule,
        hand_over: Callable[[Sequence[Sampled]], None],
        on_sleep: Callable[[float], None],
        on_slow: Callable[[float], None],
    ) -> None:
        self.is_done = False
        self.error: RunError | None = None
        self._readings, self._schedule = readings, schedule
        self._hand_over, self._on_sleep, self._on_slow = hand_over, on_sleep, on_slow
        self._loop = asyncio.get_running_loop()
        self._waker = Waker(self._deliver)
        # Readings and their due times, then None at the end. The thread appends, and the loop takes.
        self._waiting: deque[tuple[bytes, float] | None] = deque()
        self._bytes_read = self._bytes_taken = 0
        self._begun, self._stopped = threading.Event(), threading.Event()
        self._zero, self._ends_at = 0.0, math.inf
        self._reading_since: float | None = None
        self._has_warned = False
        threading.Thread(target=self._run, name="sensor", daemon=True).start()

    def begin(self, at: float) -> None:
        schedule = self._schedule
        self._zero = at
        if schedule.count is not None:
            self._ends_at = at + schedule.count * schedule.interval_s + _CATCH_UP_S * (not schedule.is_paced)
        self._begun.set()
        self._deliver()

    def stop(self) -> None:
        """A read that is under way is left to end by itself."""
        self.is_done = True
        self._stopped.set()
        self._begun.set()
        self._waker.cancel()

    def _deliver(self) -> None:
        if self.is_done:
            return
        now, waiting, delay_s = self._loop.time(), self._waiting, self._schedule.delay_s
        batch: list[tuple[bytes, float]] = []
        while waiting and (first := waiting[0]) and first[1] + delay_s <= now and len(batch) < MOST_AT_ONCE:
            batch.append(first)
            waiting.popleft()
            self._bytes_taken += len(first[0])
        if batch:
            self._hand_over([Sampled(value, due, n < len(batch)) for n, (value, due) in enumerate(batch, 1)])
        if not waiting:
            self._watch_sensor(now)
        elif (following := waiting[0]) is None:
            self.stop()
        else:
            self._waker.wake_at(following[1] + delay_s)

    def _watch_sensor(self, now: float) -> None:
        """One that never answers must neither go unremarked nor keep the walk from ending."""
        since = self._reading_since
        waited_s = 0.0 if since is None else now - max(since, self._zero)
        if self._schedule.is_paced:
            if now > self._ends_at:
                self.stop()
                return
        elif waited_s > self._schedule.interval_s + _CATCH_UP_S / 2:
            self._warn(waited_s)
            if now > self._ends_at:
                self.stop()
                return
        self._waker.wake_at(now + _CATCH_UP_S / 4)

    def _warn(self, reading_s: float) -> None:
        if not self._has_warned:
            self._has_warned = True
            self._on_slow(reading_s)

    def _tell(self, action: Callable[..., None], *arguments: float) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has ended meanwhile.
            self._loop.call_soon_threadsafe(action, *arguments)

    def _run(self) -> None:
        try:
            (self._follow_sensor if self._schedule.is_paced else self._read_all)()
        except RunError as error:
            self.error = error
        finally:
            self._begun.wait()
            self._waiting.append(None)
            self._tell(self._deliver)

    def _read_all(self) -> None:
        interval_s, time = self._schedule.interval_s, self._loop.time
        due, late_since, late_readings = -math.inf, 0.0, 0
        for seq in self._schedule.numbers():
            was_held_up = self._wait_for_room()
            asked_at = self._reading_since = time()
            value = read_sensor(self._readings, seq)
            ready_at, self._reading_since = time(), None
            self._begun.wait()
            if value is None or self._stopped.is_set() or ready_at > self._ends_at:
                return
            planned = self._zero + seq * interval_s
            due = max(planned, due + ready_at - asked_at if was_held_up else ready_at)
            if due == planned:
                late_since, late_readings = due, 0
            else:
                late_since, late_readings = late_since if seq else planned, late_readings + 1
                if due - planned > max(interval_s, _SLOW_S) and ready_at - asked_at > interval_s:
                    self._tell(self._warn, (due - late_since) / late_readings)
            self._zero += max(0.0, due - planned - _CATCH_UP_S)
            self._keep(value, due)
            # A quick sensor is not read while its last task is under way, since both need the interpreter.
            rest_s = interval_s / 2 if ready_at - asked_at < interval_s / 8 else 0.0
            self._rest_until(min(due + rest_s, self._zero + (seq + 1) * interval_s - _AHEAD_S))

    def _follow_sensor(self) -> None:
        """It is not asked before the walk begins, so that its first reading is as fresh as the others."""
        self._begun.wait()
        self._rest_until(self._zero)
        for seq in itertools.count():
            self._wait_for_room()
            if self._stopped.is_set() or (value := read_sensor(self._readings, seq)) is None:
                return
            if (ready_at := self._loop.time()) > self._ends_at:
                return
            self._keep(value, max(ready_at, self._zero))

    def _keep(self, value: bytes, due: float) -> None:
        self._bytes_read += len(value)
        self._waiting.append((value, due))
        self._tell(self._deliver)

    def _wait_for_room(self) -> bool:
        """Whether it had to wait."""
        has_waited = False
        while self._bytes_read - self._bytes_taken > _MOST_WAITING_BYTES and not self._stopped.wait(0.005):
            has_waited = True
        return has_waited

    def _rest_until(self, at: float) -> None:
        rest_s = at - self._loop.time()
        if rest_s > 0 and not self._stopped.wait(rest_s) and (late_s := self._loop.time() - at) > ASLEEP_S:
            self._zero, self._ends_at = self._zero + late_s, self._ends_at + late_s
            self._tell(self._on_sleep, late_s)
