"""What a policy is shown of time, latency, load, state and links: with real tasks, and in the simulator."""

import pytest
from msgspec.structs import replace

from device_client.session.recent_latency import RecentLatency
from edge_node.engines.state_mirror import StateMirror
from edge_node.policies import Dapt
from edge_node.policies.moves import link_mbps
from fogtrail.protocol.control import FreeCapacity, NodeInfo
from fogtrail.routes import TreePosition
from fogtrail.site import Links
from tests.edge_node.engines import stage
from tests.trials.simulation.simulator.street import AT_HOME_S, street, walk
from trials.simulation.simulator.measured import Measurements
from trials.simulation.simulator.simulation import Simulation


@pytest.fixture
def asked(monkeypatch):
    """Each question of migration that `dapt` gets, with a review every 3 s. It moves nothing."""
    questions = []

    def migrate(_policy, view, request):
        questions.append((view, request))
        request.settle({module: request.placement[module] for module in request.modules}, ())

    monkeypatch.setattr(Dapt, "migrate", migrate)
    monkeypatch.setattr(Dapt, "review_s", 3.0)
    return questions


def grow(task, state):
    state[f"k{task.seq}"] = bytes(1000)
    return 0


def test_with_real_tasks_it_sees_the_latency_and_the_state_that_there_are(asked):
    nodes = [stage.node("a"), stage.node("b", 300, backhaul_mbps=30)]
    rig = stage.deploy(stage.stage(nodes, walks={"w": stage.walk((0, 0), (4, 0), (8, 300))}, function=grow))
    rig.begin(11)
    rig.run(11)
    (_, near), (view, far) = asked[0], asked[-1]
    assert near.latency_ms == pytest.approx(rig.results["w"][100].latency_ms, rel=0.05)
    assert far.latency_ms == pytest.approx(near.latency_ms + 8, rel=0.1)
    assert far.stay_s < 4.5 < 9 < far.time_s < 12.5
    # It is at most one review old, and grows by 100 kB a second.
    assert 500e3 < far.state_bytes("m") < 1.1e6
    # Checkpoints this small fill the link only for a moment, so the rate that they measure is low.
    assert 10 < far.link_mbps("a", "b") == view.members[0].card.link_mbps["b"] < 33
    assert far.move("m", "b").transfer_s == pytest.approx(
        far.state_bytes("m") * 8e-6 / far.link_mbps("a", "b"), rel=0.1
    )
    assert view.members[0].card.load.busy is not None and view.me.busy == 0


@pytest.mark.parametrize(("mode", "pause_s"), [("live", 0), ("precopy", 0.024 + 0.075 * 2), ("cold", 2.024)])
def test_the_simulator_shows_the_same(asked, mode, pause_s):
    site = street(migration=mode, links=Links(node_mbps=40))
    measured = Measurements({"w0": walk((0, 0), (4, 0), (8, 300))}, state_bytes={("chain", "m0"): 9.5e6})
    Simulation(site, 11, measured, every_report=True).run()
    (_, near), (view, far) = asked[0], asked[-1]
    assert near.latency_ms == pytest.approx(AT_HOME_S * 1000, rel=0.01)
    assert far.latency_ms == pytest.approx(near.latency_ms + 8, rel=0.05)
    assert far.stay_s < 4.5 < 9 < far.time_s < 12.5
    assert far.state_bytes("m0") == 9.5e6
    assert far.move("m0", "n1").pause_s == pytest.approx(pause_s)
    assert (view.members[0].busy, view.me.busy) == pytest.approx((0.1, 0))


def test_a_measured_rate_comes_before_the_site_file():
    def card(name, backhaul_mbps=None, **measured):
        return NodeInfo(
            TreePosition(name, 1, 1), 1, 0, 0, 1, False, FreeCapacity(1, 1, 1), backhaul_mbps, measured
        )

    links = Links(node_mbps=100)
    assert link_mbps(links, None, card("b")) == 100
    assert link_mbps(links, card("a", 40), card("b", 30)) == 30
    assert link_mbps(links, card("a", 40, p=12, q=9), card("b", 30)) == 12
    assert link_mbps(replace(links, node_mbps=5), card("a", 40), card("b", a=7, p=50)) == 7


def test_a_latency_is_forgotten_when_results_stop_but_not_between_slow_ones():
    fast, slow = RecentLatency(), RecentLatency()
    assert fast.mean_ms(0) is None
    for step in range(1000):
        fast.add(step / 100, 10 if step < 400 else 50)
        slow.add(step * 10, 20)
    assert fast.mean_ms(10) == pytest.approx(50, rel=0.01) and fast.mean_ms(13) is None
    assert slow.mean_ms(9999) == pytest.approx(20)


def test_a_mirror_keeps_count_of_its_bytes():
    mirror = StateMirror()
    for key, value in (("a", b"12345"), ("b", b"123"), ("a", b"1"), ("b", None)):
        mirror.write(key, 0, value)
    mirror.expect("c", 1)
    mirror.fill("c", b"1234567")
    assert mirror.size_bytes == 8
