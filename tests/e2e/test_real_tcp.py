"""Shared links in a live run: emulated, and made by the kernel."""

import pytest

from broker import loop
from fogtrail.protocol.records import LinkStatus
from tests.needs import need
from trials.live.local.namespaces import namespaces_problem
from trials.live.local.real_tcp import run_over_tcp
from trials.results.store.reader import Trial
from trials.simulation.simulator.output import simulate_into
from trials.simulation.simulator.simulation import Simulation
from trials.studies.bench.bench import Bench, walk
from trials.studies.bench.link_scenarios import uplink

SECONDS = 2


def test_an_overfull_backhaul_is_the_same_simulated_emulated_and_over_real_tcp(tmp_path):
    need(not namespaces_problem(), "root, `ip` and `tc`")
    bench = Bench(tmp_path, "process", 1, SECONDS)
    # So far overfull that the link alone decides the latency, however busy this machine is.
    site = uplink(bench, 2.5, "backhaul_mbps")

    async def emulate():
        async with bench.testbed(site, SECONDS) as testbed:
            await walk(testbed)
        return testbed

    emulated = loop.run(emulate())
    real = run_over_tcp(site, bench.settings(SECONDS), lambda testbed, _: walk(testbed)).summary
    simulated = simulate_into(tmp_path / "simulated", Simulation(site, SECONDS), {})
    assert real["tasks"]["lost"] == 0 and real["latency_ms"]["p50"] > 1400
    for summary in (emulated.summary, simulated):
        assert summary["latency_ms"]["p50"] == pytest.approx(real["latency_ms"]["p50"], rel=0.25)
        assert summary["traffic_bytes"]["tasks"] == pytest.approx(real["traffic_bytes"]["tasks"], rel=0.1)
    with Trial(emulated.settings.out) as trial:
        full = [s for s in trial.records(LinkStatus) if s.kind == "backhaul-out" and s.utilisation > 0.98]
    assert len(full) >= 2 and full[-1].mbps == pytest.approx(site.node["a"].backhaul_mbps, rel=0.05)
