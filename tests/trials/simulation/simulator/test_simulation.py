import pytest
from msgspec.structs import replace

from edge_node.policies.loading import BUILT_IN
from fogtrail.application import Module
from fogtrail.protocol.records import Event, Handover, Migration
from fogtrail.site import MODES, Fault, Limits, Links, Model
from tests.trials.simulation.simulator.street import AT_HOME_S, HEADERS_S, homes, of, simulate, street, walk
from trials.planning.paper import paper_site
from trials.simulation.simulator.metrics import metrics
from trials.simulation.simulator.simulation import Simulation

ACROSS = walk((0, 0), (30, 300))


def test_a_standing_user_costs_what_the_links_and_the_module_add_up_to():
    found = metrics(simulate(street(), 10))
    assert found["artt_ms"] == pytest.approx(AT_HOME_S * 1000)
    assert found["latency_ms"] == pytest.approx((AT_HOME_S + HEADERS_S) * 1000)
    assert (found["handovers"], found["tit"], found["lost"]) == (0, 0, 0)
    assert 500 < found["pdt_ms"] < 560


@pytest.mark.parametrize("policy", [*BUILT_IN, "optimal"])
def test_every_policy_follows_a_walker(policy):
    simulation = simulate(street(policy=policy, length=2), 35, ACROSS)
    assert [(h.destination, h.reason) for h in of(simulation, Handover)] == [("n1", "planned")]
    assert homes(simulation) == ["n1", "n1"]


def test_each_mode_pauses_for_as_long_as_its_share_of_the_state_takes():
    runs = {mode: simulate(street(migration=mode), 35, ACROSS) for mode in MODES}
    downtime_ms = {mode: of(run, Migration)[0].downtime_ms for mode, run in runs.items()}
    # 4 ms of latency, 20 ms to stop and resume, and 64 MB, or 7.5% of it, at 10 Gbit/s.
    expected = {"cold": 75.2, "precopy": 27.84, "postcopy": 24, "hybrid": 24, "live": 0, "standby": 0}
    assert downtime_ms == pytest.approx(expected, abs=0.1)
    interrupted = {mode: metrics(run)["tit"] for mode, run in runs.items()}
    assert interrupted["live"] == 0 and 2 <= interrupted["precopy"] <= 4 and 7 <= interrupted["cold"] <= 10


@pytest.mark.parametrize(("seconds", "waits_s"), [(60, 0), (15, 9.7)])
def test_a_standby_is_filled_at_the_links_speed_and_then_follows_by_inputs(seconds, waits_s):
    site = street(migration="standby", links=Links(node_mbps=10))
    site.applications["chain"].modules["m0"] = Module(run="x.py:x", params={"state_mb": 16})
    simulation = simulate(site, seconds + 15, walk((0, 0), (5, 0), (seconds, 300)))
    (handover,), (move,) = of(simulation, Handover), of(simulation, Migration)
    # With their headers the 16 MiB take 14.4 s. The quick walker gives them 4.7.
    assert move.mode == "standby" and move.t - handover.t == pytest.approx(waits_s, abs=0.1 + waits_s / 20)
    (cost,) = (event.data for event in of(simulation, Event) if event.kind == "standby")
    assert cost["outcome"] == "used"
    assert cost["bytes"] == pytest.approx(16 * 2**20 + 52_700 * cost["seconds"], rel=0.01)
    assert cost["cpu_s"] == pytest.approx(0.1 * cost["seconds"])


def test_a_slow_link_makes_a_long_move_and_not_a_failed_one():
    simulation = simulate(street(migration="cold", links=Links(node_mbps=50)), 45, ACROSS)
    (move,) = of(simulation, Migration)
    assert move.downtime_ms == pytest.approx(64e6 * 8 / 50e3, rel=0.1)


def test_tasks_wait_out_a_gap_in_coverage_as_far_as_the_buffer_goes():
    site, way = street((0, 500)), walk((0, 0), (50, 500))
    roomy = metrics(simulate(site, 50, way))
    # A fifth of the tasks wait, for 5.5 s on average, and a ninth as many again behind them.
    assert roomy["lost"] == 0 and 1000 < roomy["latency_ms"] < 1250
    assert metrics(simulate(replace(site, migration="live"), 50, way))["tit"] == 0
    assert 670 <= metrics(simulate(replace(site, limits=Limits(buffer_tasks=300)), 50, way))["lost"] <= 730


def test_who_never_gets_a_node_loses_every_task():
    assert metrics(simulate(street(), 5, walk((0, 2000))))["lost"] == 500
    assert metrics(simulate(street(slots=0, above=0), 5))["lost"] == 500


@pytest.mark.parametrize(
    ("fault", "is_interrupted"),
    [
        (Fault("kill-node", 3, "n0"), True),
        (Fault("restart-node", 3, "n0"), True),
        (Fault("kill-container", 3, "n0"), True),
        (Fault("pause-node", 3, "n0", for_s=1), False),
        (Fault("cut-link", 3, "w0", "n0", for_s=1), False),
        (Fault("degrade-link", 3, "w0", for_s=1, delay_ms=100), False),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_a_fault_delays_tasks_and_loses_none(fault, is_interrupted):
    simulation = simulate(street(faults=(fault,)), 10, walk((0, 140)))
    found = metrics(simulation)
    assert found["lost"] == 0 and found["latency_ms"] > AT_HOME_S * 1000 + 2
    assert bool(found["tit"]) == is_interrupted
    assert simulation.accounts["w0"].runs[-1].price.latency_s < 0.02


def test_failed_moves_are_counted_and_cost_no_task():
    found = metrics(simulate(street(faults=(Fault("fail-migrations", share=1.0),)), 35, ACROSS))
    assert found["failed_migrations"] >= 1 and found["migrations"] == found["lost"] == 0


def test_the_testbeds_overhead_is_added_for_each_module_and_each_crossing():
    bare, real = (metrics(simulate(street(length=2, model=Model(overhead_ms=ms)), 2)) for ms in (0, 0.4))
    assert real["latency_ms"] - bare["latency_ms"] == pytest.approx(4 * 0.4)
    assert real["artt_ms"] == bare["artt_ms"]


def test_contention_slows_a_module_by_what_the_others_take():
    found = metrics(simulate(street((0,), walkers=6, model=Model(contention=True)), 2))
    assert found["latency_ms"] == pytest.approx((AT_HOME_S + HEADERS_S) * 1000 + 1)


def test_questions_queue_at_a_central_decider():
    def last_deployed_ms(policy):
        site = street(walkers=8, policy=policy, model=Model(decision_ms=50, container_start_ms=0))
        return max(e.data["pdt_ms"] for e in of(simulate(site, 1), Event) if e.kind == "deployed")

    assert last_deployed_ms("maas") > 8 * 50
    assert last_deployed_ms("urmila") > last_deployed_ms("maas") + 2 * 25


@pytest.mark.parametrize("policy", ["dapt", "lookahead"])
def test_skipping_reports_changes_nothing(policy):
    site = replace(paper_site(1000, 8, slots=(4, 8, 8, 99), grid=(2, 3), size_m=(660, 600)), policy=policy)
    quick, plain = Simulation(site, 120), Simulation(site, 120, every_report=True)
    quick.run()
    plain.run()
    assert metrics(quick)["handovers"] > 2
    assert metrics(quick) == pytest.approx(metrics(plain))
    assert quick.network.received.total() < plain.network.received.total() / 2
