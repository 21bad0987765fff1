"""Recovery on slow links, over real TCP between network namespaces: a restore, and a drop-out on a thin link."""

import asyncio
from collections.abc import AsyncIterator

from msgspec.structs import replace

from fogtrail.errors import InputError
from fogtrail.protocol.records import Handover, NodeStatus, PlacementChange
from fogtrail.site import Fault, Links
from trials.live.local.namespaces import KernelLinks, namespaces_problem
from trials.live.local.real_tcp import run_over_tcp
from trials.live.local.testbed import Testbed
from trials.results.store.reader import Trial
from trials.studies.bench.bench import Bench, roomy_node, standing, tasks_of, walk, wrong_results
from trials.studies.bench.figure import Figure, brief

_WALKERS, _STATE_MIB, _NODE_MBPS = 4, 4, 10.0
_DEVICE_MBPS, _RESULTS_MBPS, _RESULT_BYTES = 0.6, 0.24, 6000
_CUT_AT_S, _CUT_S, _AFTER_S = 3.0, 8.0, 20.0
# A walker has recovered when its results are no older than this.
_CURRENT_MS = 1000.0


async def slow_links(bench: Bench) -> AsyncIterator[Figure]:
    if problem := namespaces_problem():
        raise InputError(
            "fogtrail bench slow-links", problem, "Run it with sudo, on a machine that has them."
        )
    for scenario in (restore, thin_link):
        for figure in await asyncio.to_thread(scenario, bench):
            yield figure


def restore(bench: Bench) -> list[Figure]:
    """The walkers' node is killed. Their backups are on a parent with no slots, so every state crosses one link."""
    transfer_s = _WALKERS * _STATE_MIB * 2**20 * 8 / (_NODE_MBPS * 1e6)
    params = {"state_mb": _STATE_MIB, "change_per_s": 0, "fill_s": 1, "interval_ms": 200}
    app = bench.chain(1, 200, "ballast", params=params)
    # By then the first checkpoints have crossed.
    kill_at_s, bound_s = 2 * transfer_s + 5, 1.3 * transfer_s + 3
    site = bench.site(
        [standing(f"w{number}", app) for number in range(_WALKERS)],
        [roomy_node("a", 1), roomy_node("b", 1, 150), roomy_node("parent", 2, slots=0)],
        links=Links(node_mbps=_NODE_MBPS),
        migration="live",
        faults=(Fault("kill-node", kill_at_s, "a"),),
    )
    testbed = run_over_tcp(site, bench.settings(kill_at_s + bound_s), lambda testbed, _: walk(testbed))
    with Trial(testbed.settings.out) as trial:
        restored_at = [each.t for each in trial.records(PlacementChange) if each.reason == "restored"]
        sent = [each.sent_bytes or {} for each in trial.records(NodeStatus) if each.node == "parent"]
    # Less would mean that the backups were not yet whole, and that the restore had it easy.
    sent_share = sum(each.get("state", 0) for each in sent) / (_WALKERS * _STATE_MIB * 2**20)
    note = (
        f"{_WALKERS} × {_STATE_MIB} MiB need {brief(transfer_s)} s; restored after "
        f"{', '.join(brief(at - kill_at_s) for at in sorted(restored_at))} s"
    )
    # The task that was due at the kill waits for the whole restore.
    longest_s = float(tasks_of(testbed).latency_ms.max()) / 1000
    return [
        Figure.of("restore at 10 Mbit/s, longest wait", "s", [longest_s], note, at_most=bound_s),
        Figure.of("restore, bytes sent", "× the state", [sent_share], at_least=1, at_most=1.3),
        Figure.of("restore, wrong or missing results", "", [wrong_results(testbed)], at_most=0),
    ]


def thin_link(bench: Bench) -> list[Figure]:
    """A walker stands between two nodes, and its link drops everything for a while."""
    app = bench.upload(_RESULT_BYTES * 8e-3 / _RESULTS_MBPS, 100, _RESULT_BYTES)
    links = replace(Links(), device_up_mbps=_DEVICE_MBPS, device_down_mbps=_DEVICE_MBPS)
    nodes = [roomy_node("a", 1), roomy_node("b", 1, 150), roomy_node("parent", 2)]

    async def script(testbed: Testbed, kernel: KernelLinks) -> None:
        await testbed.start_walkers()
        await testbed.begin()
        await asyncio.sleep(_CUT_AT_S)
        kernel.set_cut("w", is_cut=True)
        await asyncio.sleep(_CUT_S)
        kernel.set_cut("w", is_cut=False)
        await testbed.wait()

    site = bench.site([standing("w", app)], nodes, links=links)
    testbed = run_over_tcp(site, bench.settings(_CUT_AT_S + _CUT_S + _AFTER_S), script)
    tasks = tasks_of(testbed)
    late = tasks.latency_ms > _CURRENT_MS
    current_at_s = float((tasks.due_s + tasks.latency_ms / 1000)[late].max(initial=0.0))
    with Trial(testbed.settings.out) as trial:
        handovers = sum(1 for _ in trial.records(Handover))
    backlog_s = _CUT_S * _RESULTS_MBPS / (_DEVICE_MBPS - _RESULTS_MBPS)
    note = f"the backlog needs {brief(backlog_s)} s; the last task took {brief(tasks.latency_ms[-1])} ms"
    recovery_s, bound_s = current_at_s - _CUT_AT_S - _CUT_S, 1.3 * backlog_s + 3
    return [
        Figure.of("thin link, current again after a drop-out", "s", [recovery_s], note, at_most=bound_s),
        Figure.of("thin link, handovers", "", [handovers], at_most=1),
        Figure.of("thin link, wrong or missing results", "", [wrong_results(testbed)], at_most=0),
    ]
