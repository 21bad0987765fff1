"""Long outages, flapping nodes, and restarts of a site or a client."""

import pytest
from msgspec.structs import replace

from fogtrail.application import Sensor
from fogtrail.protocol.link_events import Unreachable
from fogtrail.protocol.records import Handover, PlacementChange
from fogtrail.site import Fault, Links, Timing
from tests.edge_node.engines.stage import (
    assert_exact,
    chain,
    deploy,
    node,
    owners,
    play,
    stage,
    street,
    walk,
    worst_latency_ms,
)
from trials.simulation.faults import invariants
from trials.simulation.faults.workload import with_ballast


def slowly(*names, **settings):
    app = chain(*names, **settings)
    return replace(app, sensor=Sensor(interval_ms=500))


def isolate(name, others, at_s, for_s):
    return tuple(Fault("cut-link", at_s, name, peer=other, for_s=for_s) for other in others)


def behind_an_empty_controller(east_m, **settings):
    """The controller `b` has no slots, so the instance is on `a` and its backup on `p`."""
    nodes = [node("a"), node("b", 300, slots=0), node("p", 300, 2, slots=0)]
    return stage(nodes, slowly("m"), {"w": walk((0, east_m))}, **settings)


def test_a_controller_that_is_cut_off_waits_for_the_state_and_says_so():
    rig = deploy(behind_an_empty_controller(300, faults=isolate("b", "ap", 3, 90)))
    attachment = rig.devices["w"].session.attachment
    rig.begin(100)
    rig.run(90)
    assert attachment.plan.state_unreachable == ("m",)
    rig.run(11)
    assert attachment.plan.state_unreachable == ()
    assert_exact(rig)
    (wait,), (end,) = rig.events("state-unreachable"), rig.events("state-reachable")
    assert "b cannot reach a or p" in wait.text and wait.t < 12 and end.t > 93
    assert worst_latency_ms(rig) < 91_000
    assert [change.reason for change in rig.of(PlacementChange)] == ["placed"]


def test_it_sends_the_device_to_a_node_in_range_that_may_reach_the_state():
    rig = play(behind_an_empty_controller(170, faults=isolate("b", "ap", 3, 90)), 100)
    assert_exact(rig)
    assert (rig.of(Handover)[0].source, rig.of(Handover)[0].destination) == ("b", "a")
    assert worst_latency_ms(rig) < 6000


def test_only_an_explicit_setting_gives_silent_state_up():
    both = tuple(Fault("pause-node", 3, name, for_s=30) for name in "ap")
    rig = play(
        stage(street(), slowly("m"), {"w": walk((0, 140))}, faults=both, timing=Timing(give_up_s=10)), 20
    )
    assert rig.events("state-lost") and "for up to 10 s" in rig.events("state-unreachable")[0].text


@pytest.mark.parametrize("evidence", ["restart", "goodbye"])
def test_dead_nodes_are_waited_for_until_they_show_that_the_state_is_gone(evidence):
    rig = deploy(stage(street(), slowly("m"), {"w": walk((0, 140))}))
    rig.begin(70)
    rig.run(3)
    for name in "ap":
        if evidence == "goodbye":
            rig.nodes["b"].hear(Unreachable(name, left=True))
        rig.nodes[name].kill()
    if evidence == "restart":
        rig.run(50)
        rig.nodes["a"].start()
        rig.run(10)
        assert not rig.events("state-lost")
        rig.nodes["p"].start()
    rig.run(3)
    assert rig.events("state-lost")


@pytest.mark.parametrize("last", "abp")
def test_after_every_node_has_restarted_there_is_no_needless_wait(last):
    restarts = tuple(Fault("restart-node", 5, name, for_s=4 if name == last else 3) for name in "abp")
    rig = play(stage([node("a"), node("b", 300), node("p", 0, 2)], slowly("m"), faults=restarts), 20)
    assert rig.events("state-lost") and list(invariants.accounted_for(rig)) == []
    assert worst_latency_ms(rig) < 5500


def flapping(kind, *names):
    return tuple(
        Fault(kind, 5 + 4 * turn + 10 * flap, name, for_s=2)
        for turn, name in enumerate(names)
        for flap in range(8)
    )


@pytest.mark.parametrize(("kind", "policy"), [("cut-link", "lookahead"), ("restart-node", "dapt")])
def test_between_two_flapping_nodes_a_walker_settles_on_a_steady_one(kind, policy):
    app, between = slowly("m1", "m2", "m3"), {"w": walk((0, 140))}
    rig = play(stage(street(slots=2), app, between, faults=flapping(kind, "a", "b"), policy=policy), 85)
    assert_exact(rig)
    assert max(change.t for change in (*rig.of(Handover), *rig.of(PlacementChange))) < 35
    assert set(owners(rig).values()) <= {"c", "p"}
    assert {event.data["peer"] for event in rig.events("flapping")} == {"a", "b"}
    rig.sense(130)
    rig.run(130)
    assert {"a", "b"} & set(owners(rig).values())


def test_a_steady_controller_is_preferred_to_a_nearer_one_that_flaps():
    nodes = [node("a"), node("b", 100), node("c", 190), node("p", 0, 2)]
    rig = play(stage(nodes, slowly("m"), faults=flapping("cut-link", "a", "b")), 85)
    assert rig.of(Handover)[-1].destination == "c" and rig.of(Handover)[-1].t < 30


def test_coming_back_to_the_same_controller_moves_nothing():
    nodes = [node("west", -300), node("a", slots=0), node("east", 300), node("p", 0, 2)]
    rig = play(stage(nodes, slowly("m"), faults=flapping("pause-node", "a")), 30)
    assert [change.reason for change in rig.of(PlacementChange)] == ["placed"]


def test_a_flapping_node_is_used_when_no_other_has_room():
    nodes = [node("a", slots=0), node("b", 300), node("p", 0, 2, slots=0)]
    rig = stage(nodes, slowly("m"))
    for _ in range(2):
        rig.inflict(Fault("cut-link", 0, "b", for_s=2))
        rig.run(5)
    assert rig.engines["a"].liveness.flapping == {"b"}
    assert owners(play(rig, 2)) == {"m": "b"} and not rig.events("no-room")


def test_a_walker_whose_own_link_flaps_blames_no_node():
    rig = play(stage(street(), slowly("m"), {"w": walk((0, 140))}, faults=flapping("cut-link", "w")), 40)
    assert not rig.engines["a"].controlling.controls["w"]._replication.flapping
    assert owners(rig) == {"m": "a"}


@pytest.mark.parametrize("is_cut_off", [False, True])
def test_a_client_that_is_killed_and_starts_elsewhere_frees_its_old_slots(is_cut_off):
    nodes = [
        node("a", slots=1),
        node("p", 0, 2, slots=0),
        node("z", 5000, slots=1),
        node("q", 5000, 2, slots=0),
    ]
    rig = play(stage([*nodes, node("root", 2500, 3, slots=0)], slowly("m")), 3)
    if is_cut_off:
        rig.inflict(Fault("cut-link", 0, "a", for_s=30))
    rig.restart_client("w", walk((0, 5000)))
    rig.sense(3)
    rig.run(33 if is_cut_off else 4)
    assert owners(rig) == {"m": "z"} and rig.engines["a"].hosting.load().slots == 1
    assert list(invariants.settled(rig)) == []
    assert_exact(rig)


def test_a_failed_restore_is_reported_as_such_and_tried_again():
    nodes = [node("a"), node("b", 300), node("p", 0, 2, slots=0)]
    faults = Fault("kill-node", 20, "a"), Fault("cut-link", 20.5, "p", for_s=8)
    slow = {"links": Links(node_mbps=2), "faults": faults}
    rig = play(stage(nodes, slowly("m"), {"w": walk((0, 140))}, with_ballast(16), **slow), 40)
    assert "could not be restored on b from its backup on p" in rig.events("restore-failed")[0].text
    assert not rig.events("no-room")
    assert_exact(rig)
