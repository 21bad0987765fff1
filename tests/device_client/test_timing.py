"""What a device counts as latency: its own modules, a sensor that blocks, and a coarse clock."""

import asyncio
import io
import itertools
import threading
import time

import pytest

from broker import loop
from device_client.console import Console
from device_client.sampling import Sampler, SensorSchedule
from device_client.session.attachment import DeviceIdentity
from device_client.session.engine import Session
from device_client.session.events import Sampled
from device_client.threaded_sampling import ThreadedSampler
from fogtrail.modules.values import decode, encode
from fogtrail.modules.worker import Worker
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.records import DeviceStatus, Event, TaskDone
from fogtrail.site import Site
from tests.edge_node.engines.stage import chain


def local_session(*names):
    """Each module takes 1/16 s on the device."""
    site = Site(name="s", nodes=(), applications={"app": chain(*names, pin="device")})
    workers = {name: Worker(lambda task, state: 1, itertools.count(0, 1 / 16).__next__) for name in names}
    session = Session(DeviceIdentity("w", 1, "app"), site, workers, emulate_coverage=False)
    session.dataflow.rewire(Plan("w", 1, 1, "app", "a", deployed=True))
    session.handle(0.0, None)
    return session


def times_ms(effects):
    return [(e.latency_ms, e.module_ms, e.queue_ms) for e in effects if isinstance(e, TaskDone)]


def test_modules_on_the_device_are_part_of_the_latency():
    assert times_ms(local_session("a", "b").handle(1.0, Sampled(encode(0), 1.0))) == [(125, 125, 0)]


def test_waiting_for_a_busy_device_is_queueing_and_not_link_time():
    session = local_session("a")
    session.handle(1.5, None)
    session.handle(1.5, Sampled(encode(0), 1.0, more=True))
    assert times_ms(session.handle(1.5, Sampled(encode(1), 1.25))) == [(625, 62.5, 562.5), (375, 62.5, 312.5)]


def test_the_walker_is_told_once_that_state_was_lost_and_the_walk_fails():
    session, log = local_session("a"), io.StringIO()
    console = Console(log, prints_results=False)
    for revision in (2, 3):
        session.dataflow.rewire(Plan("w", 1, revision, "app", "a", deployed=True, state_lost=("a",)))
    (event,) = (effect for effect in session.handle(1.0, None) if isinstance(effect, Event))
    console.show(event)
    console.show(DeviceStatus(2.0, "w", 1, "app", "a", 5, 5, 0, final=True))
    assert console.failed and "`a` lost all state" in log.getvalue() and "not exact" in log.getvalue()


def sample(readings, interval_s, count, on_reading=lambda: None, is_paced=False):
    """Each reading with its due time, the start, the warnings and the sensor's error."""

    async def play():
        taken, warnings = [], []

        def hand_over(batch):
            taken.extend((decode(each.value), each.due) for each in batch)
            on_reading()

        schedule = SensorSchedule(interval_s, 0.0, count, is_paced)
        sampler = ThreadedSampler(readings, schedule, hand_over, print, warnings.append)
        sampler.begin(zero := loop.now())
        assert await loop.until(lambda: sampler.is_done, 30)
        return taken, zero, warnings, sampler.error

    return asyncio.run(play())


def test_a_slow_sensors_reading_is_due_when_it_was_given():
    def camera():
        while True:
            time.sleep(0.05)
            yield loop.now()

    taken, _, warnings, _ = sample(camera(), 0.01, 5)
    assert len(taken) == 5 and all(due >= given for given, due in taken)
    assert len(warnings) == 1 and warnings[0] > 0.03


def test_a_busy_client_does_not_move_the_due_times():
    taken, zero, warnings, _ = sample(itertools.count(), 0.2, 3, lambda: time.sleep(0.3))
    assert (taken[-1], warnings) == ((2, pytest.approx(zero + 0.4, abs=1e-6)), [])


def test_a_sensor_that_hangs_neither_blocks_the_client_nor_outlasts_the_walk():
    released = threading.Event()

    def stuck():
        yield 1
        released.wait()

    taken, _, warnings, error = sample(stuck(), 0.01, 3)
    released.set()
    assert (len(taken), len(warnings), error) == (1, 1, None)


def test_a_sensor_that_fails_delivers_what_it_gave_first():
    taken, _, _, error = sample((1 // n for n in (1, 1, 0)), 0.01, None)
    assert len(taken) == 2 and "failed on reading 2" in str(error)


def test_a_coarse_system_clock_neither_times_tasks_nor_lets_one_start_early(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: time.perf_counter() // 0.0156 * 0.0156)

    async def play():
        clock, late_s = asyncio.get_running_loop().time, []
        schedule = SensorSchedule(0.003, 0.0, 20)
        sampler = Sampler(
            itertools.count(), schedule, lambda b: late_s.extend(clock() - s.due for s in b), print
        )
        sampler.begin(clock())
        await loop.until(lambda: sampler.is_done, 30)
        return late_s, len({clock() for _ in range(100)})

    late_s, distinct = loop.run(play())
    assert len(late_s) == 20 and min(late_s) >= 0 and distinct > 10


def test_a_paced_sensor_sets_its_own_times_and_may_fall_silent():
    given_at, ended = [], threading.Event()

    def events():
        for seq, wait_s in enumerate([0, 0, 0, 0.15, 0]):
            time.sleep(wait_s)
            given_at.append(loop.now())
            yield seq
        ended.wait()

    # The estimate would allow only two readings in this time.
    taken, zero, warnings, error = sample(events(), 0.5, 2, is_paced=True)
    ended.set()
    assert [value for value, _ in taken] == [0, 1, 2, 3, 4] and not warnings and error is None
    for (_, due), at, following in zip(taken, given_at, [*given_at[1:], zero + 1], strict=True):
        assert zero <= at <= due <= following
