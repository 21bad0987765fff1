"""A controller whose backhaul the kernel cuts, with real daemons, brokers and TCP."""

import asyncio

import pytest

from fogtrail.protocol.records import Event
from fogtrail.site import Links
from tests.e2e.sites import SINGLE
from tests.needs import need
from trials.live.local.namespaces import namespaces_problem
from trials.live.local.real_tcp import run_over_tcp
from trials.results.store.reader import Trial
from trials.studies.bench.bench import Bench, roomy_node, standing, tasks_of, wrong_results

CUT_AT_S = 2


@pytest.mark.soak
@pytest.mark.parametrize(
    ("host_m", "sent_away"),
    [pytest.param(300, False, id="it waits"), pytest.param(150, True, id="another node is in range")],
)
def test_results_are_exact_when_the_controller_is_cut_off_for_25_s(tmp_path, host_m, sent_away):
    need(not namespaces_problem(), "root, `ip` and `tc`")
    bench, seconds = Bench(tmp_path, "process", 1, 0), CUT_AT_S + 30
    nodes = [roomy_node("near", 1, slots=0), roomy_node("host", 1, host_m), roomy_node("parent", 2)]
    walker = standing("w", SINGLE)
    site = bench.site([walker], nodes, links=Links(node_mbps=20), policy="dapt")

    async def script(testbed, links):
        await testbed.start_walkers()
        await testbed.begin()
        await asyncio.sleep(CUT_AT_S)
        links.set_cut("near", is_cut=True)
        await asyncio.sleep(25)
        links.set_cut("near", is_cut=False)
        await testbed.wait()

    testbed = run_over_tcp(site, bench.settings(seconds), script)
    assert testbed.summary["tasks"]["completed"] == seconds * site.applications[SINGLE].rate_hz
    assert wrong_results(testbed) == 0
    with Trial(testbed.settings.out) as trial:
        kinds = {event.kind for event in trial.records(Event)}
    assert "state-unreachable" in kinds and "state-lost" not in kinds
    longest_s = tasks_of(testbed).latency_ms.max() / 1000
    print(f"\nthe longest wait for a result was {longest_s:.1f} s")
    assert (longest_s < 20) == sent_away
