import itertools

import pytest

from fogtrail.modules.values import decode
from fogtrail.protocol.records import Handover, PlacementChange, TasksLost
from fogtrail.site import Fault, Limits, Timing
from tests.edge_node.engines.stage import (
    A_TO_B,
    STANDING,
    assert_exact,
    chain,
    deploy,
    fault,
    node,
    owners,
    play,
    stage,
    street,
    walk,
    worst_latency_ms,
)
from tests.edge_node.engines.test_migration import PHASES, heavy
from trials.simulation.faults import invariants

BETWEEN_A_AND_B = {"w": walk((0, 140))}


def tight_site():
    """The controller `a`, its member `b`, the parent and the root each hold one module of four."""
    return [
        node("a", slots=1),
        node("b", 300, slots=1),
        node("p", 0, 2, slots=1),
        node("root", 0, 3, slots=3),
        node("q", 3000, 2),
    ]


@pytest.mark.parametrize("is_silent", [False, True], ids=["reset", "silent"])
@pytest.mark.parametrize("victim", ["a", "b", "p", "root"])
def test_results_are_exact_and_resume_within_three_seconds(victim, is_silent):
    rig = deploy(stage(tight_site(), chain("m1", "m2", "m3", "m4"), BETWEEN_A_AND_B))
    assert list(owners(rig).values()) == ["a", "b", "p", "root"]
    rig.begin(10)
    rig.run(3.5)
    rig.nodes[victim].kill(is_silent=is_silent)
    rig.run(9)
    assert_exact(rig)
    arrivals = [task.t + task.latency_ms / 1000 for task in rig.results["w"]]
    assert max(later - earlier for earlier, later in itertools.pairwise(arrivals)) < 3
    assert any(task.interrupted for task in rig.results["w"])
    assert [handover.reason for handover in rig.of(Handover)] == ["failure"] * (victim == "a")
    assert list(invariants.settled(rig)) == []


@pytest.mark.parametrize("victim", ["a", "b"], ids=["source", "destination"])
@pytest.mark.parametrize(
    ("mode", "phase"), [(mode, phase) for mode, phases in PHASES.items() for phase in phases]
)
def test_either_end_of_a_move_may_die_in_any_phase(mode, phase, victim):
    route = {"w": walk((0, 0), (3.4, 170))}
    rig = play(stage(street(), walks=route, migration=mode, **fault("kill-node", victim, 0, phase=phase)), 7)
    assert victim not in rig.engines
    assert_exact(rig)
    assert worst_latency_ms(rig) < 3000


@pytest.mark.parametrize("victim", ["a", "b"], ids=["source", "destination"])
@pytest.mark.parametrize("phase", PHASES["live"])
def test_two_nodes_alone_always_hold_two_copies_during_a_move(phase, victim):
    route = {"w": walk((0, 0), (3.4, 170))}
    assert_exact(
        play(stage([node("a"), node("b", 300)], walks=route, **fault("kill-node", victim, 0, phase=phase)), 7)
    )


@pytest.mark.parametrize("kind", ["restart-node", "pause-node", "kill-broker", "kill-container", "cut-link"])
def test_a_node_that_comes_back_is_cleared_of_what_it_no_longer_owns(kind):
    rig = play(stage(street(), chain("m1", "m2"), BETWEEN_A_AND_B, **fault(kind, "a", for_s=4)), 12)
    assert_exact(rig)
    assert rig.run_until(lambda: not any(invariants.settled(rig)))


def test_a_restored_module_comes_back_down_to_its_user():
    rig = play(stage(street(), walks=BETWEEN_A_AND_B, **fault("kill-node", "a")))
    assert [(p.node, p.reason) for p in rig.of(PlacementChange)] == [
        ("a", "placed"),
        ("p", "restored"),
        ("b", "migrated"),
    ]


def test_checkpoints_carry_only_what_changed_also_after_a_move():
    rig = deploy(stage(street(), None, {"w": walk((0, 0), (4, 0), (8, 300))}, heavy(100, 100)))
    rig.begin(14)
    rig.run(4)
    sizes, send = [], rig.network.send

    def weigh(sender, hop, packet):
        if hop == "node/p":
            sizes.extend(len(piece.data) for piece in getattr(packet.body, "pieces", ()))
        send(sender, hop, packet)

    rig.network.send = weigh
    rig.run(10)
    assert owners(rig) == {"m": "b"}
    assert 8 <= sum(sizes) // 32768 <= 12


def test_tasks_wait_out_a_gap_in_coverage():
    rig = play(stage([node("a"), node("b", 900), node("p", 0, 2)], walks={"w": walk((0, 0), (9, 900))}), 12)
    assert [handover.reason for handover in rig.of(Handover)] == ["coverage"]
    assert 4500 < worst_latency_ms(rig) < 6000
    assert owners(rig) == {"m": "b"}
    assert_exact(rig)


def test_past_the_buffer_the_loss_is_counted_and_the_rest_arrive():
    nodes, route = [node("a"), node("b", 900), node("p", 0, 2)], {"w": walk((0, 0), (9, 900))}
    rig = play(stage(nodes, walks=route, limits=Limits(buffer_tasks=200)), 12)
    lost = {seq for loss in rig.of(TasksLost) for seq in range(loss.seq, loss.seq + loss.count)}
    assert 280 < len(lost) < 420 and {loss.cause for loss in rig.of(TasksLost)} == {"buffer"}
    assert [task.seq for task in rig.results["w"]] == sorted(set(range(1200)) - lost)
    assert "buffer is full" in rig.events("tasks-dropped")[0].text


def test_a_small_buffer_loses_nothing_within_coverage():
    assert_exact(play(stage(street(), chain("m1", "m2"), limits=Limits(buffer_tasks=40)), 5))


def test_when_every_copy_is_gone_it_says_so_and_goes_on():
    both = tuple(Fault("kill-node", 3, name) for name in "ap")
    rig = play(stage(street(), chain("m1", "m2"), BETWEEN_A_AND_B, faults=both, timing=Timing(give_up_s=2)))
    assert {event.data["module"] for event in rig.events("state-lost")} == {"m1", "m2"}
    assert sorted(rig.devices["w"].session.dataflow.state_lost) == ["m1", "m2"] and rig.events(
        "results-inexact"
    )
    assert rig.results["w"][-1].seq == 999
    assert list(invariants.accounted_for(rig)) == []


def test_an_owner_and_a_backup_that_only_fall_silent_are_waited_for():
    both = tuple(Fault("pause-node", 3, name, for_s=8) for name in "ap")
    assert_exact(play(stage(street(), walks=BETWEEN_A_AND_B, faults=both), 14))


def test_a_silent_owner_takes_over_again_if_the_backup_dies_before_it_has_restored():
    rig = deploy(stage([node("a", slots=0), node("b", 300), node("p", 0, 2)]))
    rig.begin(10)
    rig.run(3)
    rig.inflict(Fault("cut-link", 0, "b", for_s=4))
    rig.run(1.51)
    rig.nodes["p"].kill()
    rig.run(10)
    assert owners(rig) == {"m": "b"}
    assert_exact(rig)


def test_a_module_that_raises_costs_that_task_and_nobody_else_anything():
    def picky(task, state):
        state["count"] = state.get("count", 0) + 1
        if task.seq == 150:
            raise ValueError("not 150")
        return state["count"]

    rig = deploy(stage(street(), None, {"w": A_TO_B, "v": STANDING}, picky))
    rig.begin(2)
    rig.run(3)
    for name in "wv":
        assert [decode(task.value)["m"] for task in rig.results[name]] == list(range(1, 200))
    assert [(loss.seq, loss.count, loss.cause) for loss in rig.of(TasksLost)] == [(150, 1, "failed")] * 2
    assert "ValueError: not 150" in rig.events("module-error")[0].text


def test_the_instances_of_a_device_that_never_returns_are_dropped():
    rig = play(stage(street(), timing=Timing(abandon_s=30)), 2)
    rig.inflict(Fault("cut-link", 0, "w"))
    assert rig.run_until(lambda: not any(invariants.released(rig)), 120)
    assert rig.events("abandoned")
