"""Round trips of large values, each beside a bare echo of the same bytes a moment before."""

import asyncio
import statistics
from collections.abc import AsyncIterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from broker.server.private_broker import TUNING, PrivateBroker, free_port
from trials.studies.bench import echo
from trials.studies.bench.bench import Bench, standing, tasks_of, walk
from trials.studies.bench.figure import Figure, brief
from trials.studies.bench.footprint import daemon_processes

SIZES = {"100 kB": 100_000, "1 MB": 1_000_000, "10 MB": 10_000_000}
# Each value is back before the next leaves, and readings are not in step with the batches of telemetry.
_RATE_HZ = 3.0
_LOOK_EVERY_S = 0.02


class _Round(NamedTuple):
    bare_ms: float
    ours_ms: float
    # The most that the daemon's resident memory rose.
    grown_mb: float


async def frames(bench: Bench) -> AsyncIterator[Figure]:
    measured = {}
    for name, size_bytes in SIZES.items():
        measured[name] = rounds = [await _round(bench, size_bytes) for _ in range(bench.rounds)]
        bare_ms, ours_ms, grown_mb = map(statistics.median, zip(*rounds, strict=True))
        note = f"{brief(ours_ms)} ms; bare echo {brief(bare_ms)} ms; the daemon grew by {brief(grown_mb)} MB"
        ratios = [each.ours_ms / each.bare_ms for each in rounds]
        yield Figure.of(f"round trip of {name}, one empty module", "× echo", ratios, note, at_most=2.0)
    pairs = list(zip(measured["1 MB"], measured["10 MB"], strict=True))
    times = [large.ours_ms / small.ours_ms for small, large in pairs]
    yield Figure.of("from 1 MB to 10 MB, the round trip grows", "×", times, at_most=10)
    memories = [large.grown_mb / max(small.grown_mb, 1.0) for small, large in pairs]
    yield Figure.of("from 1 MB to 10 MB, the daemon's memory grows", "×", memories, at_most=10)


async def _round(bench: Bench, size_bytes: int) -> _Round:
    site = bench.site([standing("w", bench.frames(1000 / _RATE_HZ, size_bytes))])
    async with bench.testbed(site, bench.seconds) as testbed:
        bare_ms = await asyncio.to_thread(_bare_ms, bench.folder, bench.seconds, size_bytes)
        daemon = daemon_processes(testbed)["a"]
        idle_bytes = peak_bytes = daemon.memory_info().rss
        walking = asyncio.create_task(walk(testbed))
        while not (await asyncio.wait([walking], timeout=_LOOK_EVERY_S))[0]:
            peak_bytes = max(peak_bytes, daemon.memory_info().rss)
        await walking
    return _Round(bare_ms, float(np.median(tasks_of(testbed).latency_ms)), (peak_bytes - idle_bytes) / 1e6)


def _bare_ms(folder: Path, seconds: float, size_bytes: int) -> float:
    """Each value goes as one message, so this broker is like a node's but for its limit on their size."""
    port, settings = free_port(), folder / "echo.conf"
    tuning = [line for line in TUNING.splitlines() if not line.startswith("max_packet_size")]
    settings.write_text("\n".join([f"listener {port} 127.0.0.1", "allow_anonymous true", *tuning, ""]))
    with PrivateBroker(folder / "echo.log", port, lambda: settings):
        return statistics.median(echo.round_trips_ms(port, seconds, _RATE_HZ, size_bytes))
