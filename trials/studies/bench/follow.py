"""One heavy instance follows a walker along a street of nodes, over a slow backhaul, in each mode by turns."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from fogtrail.errors import RunError
from fogtrail.protocol.records import Handover, Migration, NodeStatus
from fogtrail.site import Links, Mode, Site, Timing, Walker
from trials.results.store.reader import Trial
from trials.studies.bench.bench import Bench, Tasks, roomy_node, tasks_of, walk, wrong_results
from trials.studies.bench.figure import Figure, brief

log = logging.getLogger(__name__)

FOLLOW_MODES: tuple[Mode, ...] = ("standby", "live", "precopy")
_SPACING_M = 300.0
# In less, the walker would be told to hand over before the next node is in range.
SHORTEST_STAY_S = 6.0
# A handover's effects are looked for from this long before it until this long after the move.
_AROUND_S = 1.0
_NEAR_LOCAL_MS = 5.0
_MIB = 2**20


@dataclass(frozen=True)
class Street:
    state_mb: float
    change_per_s: float
    backhaul_mbps: float
    stay_s: float
    # Those that are measured, each with the stay that follows it. The stay before the first is a warm-up.
    handovers: int


@dataclass
class _Walked:
    tasks: Tasks
    handovers: list[Handover]
    moves: list[Migration]
    statuses: list[NodeStatus]
    wrong: int

    @property
    def local_ms(self) -> float:
        """The median in the last quarter of the warm-up, when nothing moves."""
        due_s, until_s = self.tasks.due_s, self.handovers[0].t - _AROUND_S
        return float(np.median(self.tasks.latency_ms[(due_s >= 0.75 * until_s) & (due_s < until_s)]))


async def follow(bench: Bench, street: Street, modes: Sequence[Mode]) -> AsyncIterator[Figure]:
    """The walk goes one way, so that no node has had the state before. The policy is `dapt`, which always moves."""
    walked: dict[Mode, _Walked] = {}
    seconds = (street.handovers + 1) * street.stay_s + 2 * _AROUND_S
    for mode in modes:
        log.info("walking for %.0f s in %s mode", seconds, mode)
        async with bench.testbed(_site(bench, street, mode, seconds), seconds) as testbed:
            await walk(testbed)
        wrong = await asyncio.to_thread(wrong_results, testbed)
        with Trial(testbed.settings.out) as trial:
            records = [*trial.records(Handover)], [*trial.records(Migration)], [*trial.records(NodeStatus)]
        walked[mode] = _Walked(tasks_of(testbed), *records, wrong)
        if (count := len(walked[mode].handovers)) != street.handovers + 1:
            cause = f"had {count} handovers, not {street.handovers + 1}"
            raise RunError(f"the {mode} walk", cause, "Run it again on a quiet machine, with --keep.")
    local_ms = min(each.local_ms for each in walked.values())
    for mode, each in walked.items():
        for figure in _figures(mode, each, street, local_ms):
            yield figure


def _site(bench: Bench, street: Street, mode: Mode, seconds: float) -> Site:
    params = {"state_mb": street.state_mb, "change_per_s": street.change_per_s, "interval_ms": 10}
    params["fill_s"] = max(2.0, street.state_mb / 40)
    app = bench.chain(1, function="ballast", sensor="noise", ram_mb=1.25 * street.state_mb + 8, params=params)
    nodes = [roomy_node(f"n{number}", 1, number * _SPACING_M) for number in range(street.handovers + 2)]
    # The parent has slots, so that the other modes' backups can follow by inputs too.
    nodes = [replace(node, backhaul_mbps=street.backhaul_mbps) for node in (*nodes, roomy_node("parent", 2))]
    speed_mps = _SPACING_M / street.stay_s
    start_m = nodes[0].radius_m - speed_mps * Timing().handover_lead_s - _SPACING_M
    ends = ((time_s, roomy_node("", 1, start_m + speed_mps * time_s)) for time_s in (0.0, seconds))
    lines = (
        f"{datetime.fromtimestamp(1e9 + t, UTC).isoformat()},{at.lat:.8f},{at.lon:.8f}\n" for t, at in ends
    )
    (bench.folder / "street.csv").write_text("time,lat,lon\n" + "".join(lines))
    return bench.site(
        [Walker("w", app, track="street.csv")], nodes, links=Links(), policy="dapt", migration=mode
    )


def _figures(mode: Mode, walked: _Walked, street: Street, local_ms: float) -> Iterator[Figure]:
    def figure(name: str, unit: str, samples: Sequence[float], note: str = "", **target: float) -> Figure:
        return Figure.of(f"{mode}: {name}", unit, samples, note, **(target if mode == "standby" else {}))

    tasks, since_s, until_s = walked.tasks, walked.handovers[0].t, walked.handovers[-1].t
    waits_s, added_ms, unfinished = [], [], 0
    for handover, following in pairwise(walked.handovers):
        served_s = _served_s(walked.moves, handover, following.t)
        unfinished += served_s == following.t
        waits_s.append(served_s - handover.t)
        around = (tasks.due_s >= handover.t - _AROUND_S) & (tasks.due_s < served_s + _AROUND_S)
        added_ms.append(float(tasks.latency_ms[around].max()) - local_ms)
    note = f"or more: {unfinished} moves outlasted the stay" if unfinished else ""
    yield figure("from a handover until served there", "s", waits_s, note, at_most=0.5)
    measured = (tasks.due_s >= since_s) & (tasks.due_s < until_s)
    near = 100 * float(np.mean(tasks.latency_ms[measured] <= local_ms + _NEAR_LOCAL_MS))
    yield figure(
        "tasks within 5 ms of local latency", "%", [near], f"local is {brief(local_ms)} ms", at_least=95
    )
    yield figure("mean latency", "ms", [float(tasks.latency_ms[measured].mean())])
    yield figure("worst added latency at a handover", "ms", added_ms, at_most=20)
    yield figure("tasks interrupted", "", [int(tasks.interrupted[measured].sum())], at_most=0)
    statuses = [status for status in walked.statuses if since_s < status.t <= until_s]
    sent_mib = sum((status.sent_bytes or {}).get("state", 0) for status in statuses) / _MIB / street.handovers
    note = f"{brief(sent_mib)} MiB, with checkpoints"
    yield figure("state sent per handover", "× its size", [sent_mib / street.state_mb], note, at_most=1.3)
    replay_s = sum(status.replay_ms or 0.0 for status in statuses) / 1000
    yield figure("backups' CPU in the module", "% of a core", [100 * replay_s / (until_s - since_s)])
    yield Figure.of(
        f"{mode}: results wrong or lost", "", [walked.wrong], f"of {len(tasks.due_s):,}", at_most=0
    )


def _served_s(moves: list[Migration], handover: Handover, latest_s: float) -> float:
    """When the new node had caught up and was sending results. The plan follows in the phase `switch`."""
    times_s = (m.t - m.phases_ms["switch"] / 1000 for m in moves if m.destination == handover.destination)
    return min([latest_s, *times_s])
