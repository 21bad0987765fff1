"""One heavy instance, moved to and fro between two cluster members in each mode by turns."""

import asyncio
import itertools
import logging
import math
import statistics
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass

import msgspec
import numpy as np

from broker.loop import until
from fogtrail.errors import RunError
from fogtrail.protocol import topics
from fogtrail.protocol.control import OPERATOR, Configure, Drain, Packet
from fogtrail.protocol.records import Migration, Record, TaskDone
from fogtrail.site import MODES, Links
from trials.live.local.testbed import Testbed
from trials.results.store.downtime import measured_moves
from trials.results.store.reader import Trial
from trials.studies.bench.bench import Bench, Tasks, roomy_node, standing, tasks_of, wrong_results
from trials.studies.bench.figure import Figure, brief
from trials.studies.bench.footprint import MIB, daemon_processes, module_processes

log = logging.getLogger(__name__)

_NODES = (roomy_node("a", 1), roomy_node("b", 1, 100), roomy_node("parent", 2, slots=0))
# A move's effects are looked for until this long after it, and then until a task is no slower than this.
_AFTERMATH_S, _SETTLED_MS = 1.0, 50.0
_MOVE_PATIENCE_S = 300.0
# A standby needs a walk to predict, which is the `follow` benchmark's.
_MODES = tuple(mode for mode in MODES if mode != "standby")


@dataclass
class _Move:
    record: Migration
    # In trial time: when the user was told to leave the source, and when the aftermath ended.
    since_s: float
    until_s: float


async def migration(bench: Bench, state_mb: float, change_per_s: float, moves: int) -> AsyncIterator[Figure]:
    """A move is set off by draining the source, so it comes with a handover, on the default emulated links."""
    fill_s = max(2.0, state_mb / 40)
    params = {"state_mb": state_mb, "change_per_s": change_per_s, "interval_ms": 10, "fill_s": fill_s}
    app = bench.chain(1, function="ballast", ram_mb=1.25 * state_mb + 8, params=params)
    site = bench.site([standing("w", app)], _NODES, links=Links(), policy="dapt")
    async with bench.testbed(site, None) as testbed:
        await testbed.start_walkers()
        await testbed.begin()
        settling = _Settling(testbed)
        await settling.wait("filling the state", fill_s + 2)
        steady = _now_s(testbed), _now_s(testbed) + 3
        await asyncio.sleep(3)
        peaks = _Peaks(testbed)
        done = await _shuttle(testbed, moves, peaks, settling)
        testbed.interrupt()
        await testbed.wait()
    tasks = tasks_of(testbed)
    with Trial(testbed.settings.out) as trial:
        for move, measured in zip(done, measured_moves(trial), strict=False):
            move.record.downtime_ms = measured.downtime_ms
    steady_ms = float(np.median(tasks.latency_ms[(tasks.due_s >= steady[0]) & (tasks.due_s < steady[1])]))
    label = f"{state_mb:g} MiB"
    for figure in _figures(label, done, tasks, steady_ms):
        yield figure
    yield Figure.of(f"{label}: a daemon's memory, at most", "MiB", [peaks.daemon_mib])
    yield Figure.of(f"{label}: the container's memory", "MiB", [peaks.container_mib])
    wrong = await asyncio.to_thread(wrong_results, testbed)
    yield Figure.of(f"{label}: results wrong or lost", "", [wrong], f"of {len(tasks.due_s):,}", at_most=0)


class _Peaks:
    def __init__(self, testbed: Testbed) -> None:
        self._daemons = list(daemon_processes(testbed).values())
        self.daemon_mib = 0.0
        self.container_mib = (
            max(process.memory_info().rss for process in module_processes(testbed, "a")) / MIB
        )

    def sample(self) -> None:
        self.daemon_mib = max(self.daemon_mib, *(daemon.memory_info().rss / MIB for daemon in self._daemons))


class _Settling:
    def __init__(self, testbed: Testbed) -> None:
        self._prompt_at_s = -math.inf
        testbed.recorder.listen(self._hear)

    async def wait(self, cause: str, after_s: float) -> float:
        """For a task that is due after that time and meets no backlog. Returns when it was due."""
        if not await until(lambda: self._prompt_at_s >= after_s, _MOVE_PATIENCE_S):
            raise RunError(
                cause, "left a backlog that this machine cannot clear", "Lower --state-mb or --change."
            )
        return self._prompt_at_s

    def _hear(self, record: Record, _: object) -> None:
        if isinstance(record, TaskDone) and record.latency_ms <= _SETTLED_MS:
            self._prompt_at_s = record.t


async def _shuttle(testbed: Testbed, moves: int, peaks: _Peaks, settling: _Settling) -> list[_Move]:
    records: list[Migration] = []
    testbed.recorder.listen(
        lambda record, _: records.append(record) if isinstance(record, Migration) else None
    )
    done: list[_Move] = []

    def has_moved() -> bool:
        peaks.sample()
        return len(records) > len(done)

    for mode, source in zip(_MODES * moves, itertools.cycle("ab")):
        for node in "ab":
            _tell(testbed, node, Configure("dapt", mode))
        await asyncio.sleep(0.1)
        since_s = _now_s(testbed)
        _tell(testbed, source, Drain())
        if not await until(has_moved, _MOVE_PATIENCE_S):
            raise RunError(f"a {mode} move", "did not end", "Run it again with --keep, and read the logs.")
        _tell(testbed, source, Drain(on=False))
        record = records[len(done)]
        done.append(_Move(record, since_s, await settling.wait(f"a {mode} move", record.t + _AFTERMATH_S)))
        log.info("move %d of %d: %s, %s ms", len(done), len(_MODES) * moves, mode, brief(record.total_ms))
    return done


def _figures(label: str, done: list[_Move], tasks: Tasks, steady_ms: float) -> Iterator[Figure]:
    stalls_ms = {}
    for mode in _MODES:
        moves = [move for move in done if move.record.mode == mode]
        spans = [(tasks.due_s >= move.since_s) & (tasks.due_s < move.until_s) for move in moves]
        stalls_ms[mode] = [float(tasks.latency_ms[span].max()) - steady_ms for span in spans]
        interrupted = [int(tasks.interrupted[span].sum()) for span in spans]
        name, records = f"{label}, {mode}", [move.record for move in moves]
        yield Figure.of(
            f"{name}: stall on the device", "ms", stalls_ms[mode], f"over a steady {brief(steady_ms)} ms"
        )
        yield Figure.of(f"{name}: downtime", "ms", [record.downtime_ms for record in records])
        yield Figure.of(f"{name}: total time", "ms", [record.total_ms for record in records])
        yield Figure.of(f"{name}: sent", "MiB", [record.bytes / MIB for record in records])
        yield Figure.of(f"{name}: tasks interrupted a move", "", interrupted)
        if mode == "live":
            yield Figure.of(f"{name}: tasks interrupted in all", "", [sum(interrupted)], at_most=0)
    ratio = statistics.median(stalls_ms["live"]) / statistics.median(stalls_ms["cold"])
    # With little state, cold's stall is hardly more than the extra hop that every mode has.
    target = {"at_most": 0.05} if done[0].record.bytes > 50 * MIB else {}
    yield Figure.of(f"{label}: live's stall over cold's", "", [ratio], "", **target)


def _tell(testbed: Testbed, node: str, order: Drain | Configure) -> None:
    topic = topics.Topics(testbed.site.name).mail(topics.node(node), "control", topics.HUB)
    testbed.recorder.brokers.publish(node, topic, msgspec.json.encode(Packet(OPERATOR, node, order)), 1)


def _now_s(testbed: Testbed) -> float:
    return testbed.recorder.now_s or 0.0
