"""Takes the sensor's readings at their due times."""

import asyncio
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from device_client.session.events import Sampled
from fogtrail.apps.video.settings import CameraError
from fogtrail.errors import RunError
from fogtrail.modules.values import encode
from fogtrail.modules.worker import describe

# Later than this, the machine was asleep rather than busy: the sensor skips that time instead of catching up.
ASLEEP_S = 10.0
MOST_AT_ONCE = 1024
# A faster sensor's readings go in batches.
_SHORTEST_WAIT_S = 0.001


@dataclass(frozen=True)
class SensorSchedule:
    """When readings are due: `count` of them, or all that there are. Each arrives `delay_s` after that.

    A sensor that `is_paced` sets its own times, and goes on for as long as `count` intervals would take.
    """

    interval_s: float
    delay_s: float
    count: int | None
    is_paced: bool = False

    def numbers(self) -> Iterable[int]:
        return itertools.count() if self.count is None else range(self.count)


def read_sensor(readings: Iterator[object], seq: int) -> bytes | None:
    """The next reading, encoded. None at the end."""
    try:
        return encode(next(readings))
    except StopIteration:
        return None
    except CameraError:
        raise
    except Exception as error:
        raise RunError(
            "the sensor", f"failed on reading {seq}:\n{describe(error)}\n", "Fix its source."
        ) from None


class Sampler:
    """A timer that reads a built-in sensor on the event loop. Such a sensor never blocks."""

    def __init__(
        self,
        readings: Iterator[object],
        schedule: SensorSchedule,
        hand_over: Callable[[Sequence[Sampled]], None],
        on_sleep: Callable[[float], None],
    ) -> None:
        self.is_done = False
        self.error: RunError | None = None
        self._readings = readings
        self._interval_s, self._delay_s, self._count = schedule.interval_s, schedule.delay_s, schedule.count
        self._hand_over, self._on_sleep = hand_over, on_sleep
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._zero, self._seq = 0.0, 0
        # Made ahead, so that a synthetic signal's own cost is no part of a task's latency.
        self._next = self._read()

    def begin(self, at: float) -> None:
        self._zero = at
        self._timer = self._loop.call_at(at + self._delay_s, self._sample)

    def stop(self) -> None:
        self.is_done = True
        if self._timer:
            self._timer.cancel()

    def _sample(self) -> None:
        now = self._loop.time() - self._delay_s
        late_s = now - self._due()
        if late_s < 0 and self._next is not None:
            # A timer may ring early, and a result must never come before its reading was due.
            self._timer = self._loop.call_at(self._due() + self._delay_s, self._sample)
            return
        if late_s > ASLEEP_S:
            self._zero += late_s
            self._on_sleep(late_s)
        batch: list[tuple[bytes, float]] = []
        while self._next is not None:
            batch.append((self._next, self._due()))
            self._seq += 1
            if self._due() > now or len(batch) >= MOST_AT_ONCE:
                break
            self._next = self._read()
        self._hand_over(
            [Sampled(value, due, count < len(batch)) for count, (value, due) in enumerate(batch, 1)]
        )
        if self._next is not None:
            self._next = self._read()
        if self._next is None:
            self.is_done = True
        else:
            due = (
                self._due()
                if self._interval_s >= _SHORTEST_WAIT_S
                else max(self._due(), now + _SHORTEST_WAIT_S)
            )
            self._timer = self._loop.call_at(due + self._delay_s, self._sample)

    def _due(self) -> float:
        return self._zero + self._seq * self._interval_s

    def _read(self) -> bytes | None:
        if self._count is not None and self._seq >= self._count:
            return None
        try:
            return read_sensor(self._readings, self._seq)
        except RunError as error:
            self.error = error
            return None
