"""Round trips and task rates, each beside a bare echo through the same broker a moment before."""

import asyncio
import logging
import statistics
from collections.abc import AsyncIterator

import numpy as np

from trials.live.local.overload import WITHHELD_SHARE, MachineLoad
from trials.live.local.testbed import Testbed
from trials.studies.bench import echo
from trials.studies.bench.bench import Bench, standing, tasks_of, walk
from trials.studies.bench.figure import Figure, brief

log = logging.getLogger(__name__)

# A rate is sustained if the last tasks wait no longer than this.
_BACKLOG_MS = 100.0
_RATE_STEPS = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.0)
_WALKER_STEPS = (2, 3, 4, 5, 7, 10, 15, 20, 30, 40)
_P99_MS = 50.0


def _port(testbed: Testbed) -> int:
    return testbed.addressing.brokers["a"].port


async def round_trip(bench: Bench) -> AsyncIterator[Figure]:
    for length, name, at_most in ((1, "one empty module", 2.0), (4, "four in a chain", 3.0)):
        bare_ms, ours_ms = [], []
        for _ in range(bench.rounds):
            async with bench.testbed(
                bench.site([standing("w", bench.chain(length))]), bench.seconds
            ) as testbed:
                bare_ms.append(
                    statistics.median(
                        await asyncio.to_thread(echo.round_trips_ms, _port(testbed), bench.seconds)
                    )
                )
                await walk(testbed)
            ours_ms.append(float(np.median(tasks_of(testbed).latency_ms)))
        ratios = [ours / bare for ours, bare in zip(ours_ms, bare_ms, strict=True)]
        note = f"{brief(statistics.median(ours_ms))} ms; bare echo {brief(statistics.median(bare_ms))} ms"
        yield Figure.of(f"round trip at 100 Hz, {name}", "× echo", ratios, note, at_most=at_most)


async def task_rate(bench: Bench) -> AsyncIterator[Figure]:
    """The sensor's rate goes up in steps until one is not sustained. The spread is that of the echo."""
    async with bench.testbed(bench.site([]), None) as testbed:
        bare_hz = [
            await asyncio.to_thread(echo.highest_rate_hz, _port(testbed), bench.seconds)
            for _ in range(bench.rounds)
        ]
    reached_hz = 0.0
    for rate_hz in (step * statistics.median(bare_hz) for step in _RATE_STEPS):
        site = bench.site([standing("w", bench.chain(1, max(0.01, 1000 / rate_hz)))])
        async with bench.testbed(site, bench.seconds) as testbed:
            await walk(testbed)
        latency_ms = tasks_of(testbed).latency_ms
        backlog_ms = float(np.median(latency_ms[-len(latency_ms) // 10 :]))
        log.info("%s tasks per second: the last ones took %s ms", brief(rate_hz), brief(backlog_ms))
        if testbed.summary["tasks"]["lost"] or backlog_ms > _BACKLOG_MS:
            break
        reached_hz = site.catalogue["chain"].rate_hz
    note = f"{brief(reached_hz)} per second; bare echo {brief(statistics.median(bare_hz))}"
    yield Figure.of(
        "sustained task rate, one empty module",
        "× echo",
        [reached_hz / hz for hz in bare_hz],
        note,
        at_least=0.5,
    )


async def walkers(bench: Bench) -> AsyncIterator[Figure]:
    """Their clients run on this machine too, as does the recorder."""
    carried, steps = 0, []
    for count in _WALKER_STEPS:
        site = bench.site([standing(f"w{number}", "ecg") for number in range(count)])
        async with bench.testbed(site, bench.seconds * bench.rounds) as testbed:
            await testbed.start_walkers()
            host = MachineLoad()
            await testbed.begin()
            await testbed.wait()
            share = host.withheld_share()
        p99_ms = testbed.summary["latency_ms"]["p99"]
        withheld = f" (the host withheld {share:.0%} of the CPU time)" if share >= WITHHELD_SHARE else ""
        lost = f" and {n:,} tasks lost" if (n := testbed.summary["tasks"]["lost"]) else ""
        steps.append(f"{count}: {brief(p99_ms)}{lost}{withheld}")
        log.info("%d walkers: p99 %s ms", count, brief(p99_ms))
        if testbed.summary["tasks"]["lost"] or p99_ms >= _P99_MS:
            break
        carried = count
    yield Figure.of(
        "ecg walkers with p99 under 50 ms", "", [carried], f"p99 in ms with {', '.join(steps)}", at_least=10
    )
