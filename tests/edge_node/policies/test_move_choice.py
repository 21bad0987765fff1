"""`lookahead` on slow links."""

import pytest
from msgspec.structs import replace

from fogtrail.protocol.records import Handover, Migration
from fogtrail.site import Links, Node
from tests.edge_node.engines import stage
from tests.trials.simulation.simulator.street import at, homes, of, simulate, street, walk
from trials.simulation.simulator.measured import Measurements
from trials.simulation.simulator.metrics import metrics
from trials.simulation.simulator.simulation import Simulation


def run(way, seconds, state_mb, mbps, **settings):
    site = street((0, 300, 600), **{"policy": "lookahead", "links": Links(node_mbps=mbps), **settings})
    simulation = Simulation(
        site, seconds, Measurements({"w0": way}, state_bytes={("chain", "m0"): state_mb * 1e6})
    )
    simulation.run()
    return simulation


def test_a_small_state_follows_its_user_however_much_memory_the_module_may_take():
    nodes, app = stage.street(), stage.chain("m", ram_mb=512)
    rig = stage.stage(
        nodes, app, {"w": stage.A_TO_B}, policy="lookahead", migration="live", links=Links(node_mbps=5)
    )
    assert stage.owners(stage.play(rig, 7)) == {"m": "b"}
    stage.assert_exact(rig)


def test_a_long_live_move_begins_before_the_handover_and_beats_dapt():
    way = walk((0, 0), (70, 350))
    ours, theirs = (run(way, 70, 40, 20, migration="live", policy=policy) for policy in ("lookahead", "dapt"))
    assert (
        of(ours, Migration)[0].t - of(ours, Handover)[0].t
        < 12
        < of(theirs, Migration)[0].t - of(theirs, Handover)[0].t
    )
    assert metrics(ours)["latency_ms"] < 0.95 * metrics(theirs)["latency_ms"]


@pytest.mark.parametrize(("state_mb", "home"), [(0.5, "n1"), (10, "n0")])
def test_a_pause_must_be_repaid_by_the_stay(state_mb, home):
    """8 ms for 300 s repay a pause of up to 2 s. These take 0.4 and 8."""
    assert homes(run(walk((0, 0), (6, 300)), 40, state_mb, 10, migration="cold")) == [home]


def test_with_noisy_gps_it_still_takes_a_shorter_stay_near_the_modules():
    site = street((-150, 0, 220, 360), slots=0, above=0, policy="lookahead", noise_m=3)
    site = replace(site, nodes=(replace(site.nodes[0], slots=1), *site.nodes[1:]))
    site = replace(site, timing=replace(site.timing, report_s=1.0))
    simulation = simulate(site, 105, walk((0, 0), (250, 500)))
    assert [(handover.destination, handover.reason) for handover in of(simulation, Handover)] == [
        ("n2", "planned")
    ]


def test_with_noisy_gps_it_still_hands_a_user_in_a_crowd_back_towards_their_modules():
    site = street((-300, 0, 300), slots=0, above=0, walkers=4, policy="lookahead", noise_m=3)
    nodes = [replace(node, slots={"n0": 1, "n2": 3}.get(node.id, 0)) for node in site.nodes]
    site = replace(
        site, nodes=(*nodes, Node("beside", 2, *at(700), slots=0)), timing=replace(site.timing, report_s=1.0)
    )
    way = walk((0, -300), (30, 250), (35, 150), (80, 150))
    simulation = Simulation(
        site, 80, Measurements({w.id: walk((0, 300)) for w in site.walkers} | {"w0": way})
    )
    simulation.run()
    assert [handover.destination for handover in of(simulation, Handover)] == ["n1", "n2", "n1"]
