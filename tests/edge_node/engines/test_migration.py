import itertools
import random

import pytest

from fogtrail.application import Application, Flow, Module
from fogtrail.modules.values import decode
from fogtrail.protocol import topics
from fogtrail.protocol.control import OPERATOR, Drain, Packet
from fogtrail.protocol.link_events import Received
from fogtrail.protocol.records import Handover, Migration
from fogtrail.site import MODES, Links, Model
from tests.edge_node.engines.stage import (
    A_TO_B,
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
from trials.simulation.faults import invariants
from trials.simulation.faults.workload import expected_results

PHASES = {
    "cold": ["start", "stop", "switch"],
    "precopy": ["start", "copy", "stop", "switch"],
    "postcopy": ["start", "stop", "fetch", "switch"],
    "hybrid": ["start", "copy", "stop", "fetch", "switch"],
    "live": ["start", "copy", "catch_up", "switch"],
    # For a module whose changes are smaller than its inputs. See test_standby.py for the others.
    "standby": ["start", "copy", "catch_up", "switch"],
}


def heavy(keys, rewritten_every):
    """A module with `keys` values of 32 KiB, which rewrites one in every so many tasks."""

    def module(task, state):
        if task.seq < keys or task.seq % rewritten_every == 0:
            state[f"k{task.seq // (1 if task.seq < keys else rewritten_every) % keys}"] = random.Random(
                task.seq
            ).randbytes(32768)
        return state[f"k{task.seq * 7 % min(keys, task.seq + 1)}"][:4]

    return module


def assert_as_in_one_process(rig, function):
    wanted = expected_results(rig.site.catalogue["app"], rig.devices["w"].session.dataflow.sent, function)
    assert [task.value for task in rig.results["w"]] == list(wanted)


@pytest.mark.parametrize("mode", MODES)
def test_the_application_follows_its_user(mode):
    rig = play(stage(street(), chain("m1", "m2"), {"w": walk((0, 0), (12, 600))}, migration=mode), 16)
    assert [(h.source, h.destination, h.reason) for h in rig.of(Handover)] == [
        ("a", "b", "planned"),
        ("b", "c", "planned"),
    ]
    moves = rig.of(Migration)
    assert [(m.module, m.destination) for m in moves] == [("m1", "b"), ("m2", "b"), ("m1", "c"), ("m2", "c")]
    for move in moves:
        assert (move.mode, list(move.phases_ms)) == (mode, PHASES[mode])
        assert sum(move.phases_ms.values()) == pytest.approx(move.total_ms)
        assert move.downtime_ms == pytest.approx(move.phases_ms.get("stop", 0))
    assert_exact(rig)
    assert rig.run_until(lambda: not any(invariants.settled(rig)))


def test_the_stop_shrinks_from_cold_to_precopy_to_nothing_in_live():
    function, stalls, interrupted, moves = heavy(100, 10), {}, {}, {}
    for mode in ("cold", "precopy", "live"):
        rig = play(stage(street(), None, {"w": A_TO_B}, function, migration=mode, links=Links(node_mbps=40)))
        assert_as_in_one_process(rig, function)
        stalls[mode], (moves[mode],) = worst_latency_ms(rig), rig.of(Migration)
        interrupted[mode] = sum(task.interrupted for task in rig.results["w"])
    # 3.3 MB at 40 Mbit/s take 685 ms with their headers, in which 68 tasks come.
    assert moves["cold"].downtime_ms == pytest.approx(690, abs=15)
    assert stalls["cold"] == pytest.approx(moves["cold"].downtime_ms, abs=25)
    assert 65 <= interrupted["cold"] <= 75
    assert 0 < interrupted["precopy"] < 10
    assert (interrupted["live"], moves["live"].downtime_ms) == (0, 0)
    # While the module is one hop behind its user, a task takes 18 ms.
    # Tasks do not stop, but they cross the link behind the state that is in its queue.
    assert stalls["live"] < 22 + Links().queue_ms


def test_precopy_ends_when_state_changes_faster_than_it_can_be_sent():
    function = heavy(50, 1)
    rig = play(stage(street(), None, {"w": A_TO_B}, function, migration="precopy", links=Links(node_mbps=16)))
    assert [move.rounds for move in rig.of(Migration)] == [2]
    assert_as_in_one_process(rig, function)


def test_postcopy_serves_before_the_state_has_all_come():
    function = heavy(200, 50)
    rig = play(
        stage(street(), None, {"w": A_TO_B}, function, migration="postcopy", links=Links(node_mbps=40))
    )
    (move,) = rig.of(Migration)
    fetching_until = move.t - move.phases_ms["switch"] / 1000
    arrivals = [task.t + task.latency_ms / 1000 for task in rig.results["w"] if task.interrupted]
    assert move.downtime_ms < 30 and move.phases_ms["fetch"] > 1000
    assert min(arrivals) < fetching_until - 0.5
    assert_as_in_one_process(rig, function)


def test_a_module_that_declares_itself_random_moves_by_precopy():
    rig = play(stage(street(), chain("m", deterministic=False), {"w": A_TO_B}))
    assert [move.mode for move in rig.of(Migration)] == ["precopy"]


def test_a_divergence_is_reported_and_no_result_of_the_second_copy_gets_out():
    noise = itertools.count()

    def careless(task, state):
        state["sum"] = state.get("sum", 0) + (step := next(noise))
        return [step, state["sum"]]

    rig = play(stage(street(), None, {"w": A_TO_B}, careless))
    assert "deterministic = false" in rig.events("diverged")[0].text
    assert [move.mode for move in rig.of(Migration)] == ["precopy"]
    steps, sums = zip(*(decode(task.value)["m"] for task in rig.results["w"]), strict=True)
    assert list(sums) == list(itertools.accumulate(steps))


def test_the_next_controller_is_the_longest_sojourn_not_the_nearest():
    nodes = [node("a"), node("near", 150, north_m=120), node("long", 290), node("p", 0, 2)]
    rig = play(stage(nodes, walks={"w": walk((0, 0), (6, 300))}), 7)
    assert [handover.destination for handover in rig.of(Handover)] == ["long"]


def test_room_counts_for_more_than_the_sojourn():
    nodes = [node("a"), node("near", 150, north_m=120), node("long", 290, slots=0), node("p", 0, 2)]
    rig = play(stage(nodes, walks={"w": walk((0, 0), (4, 200))}), 5)
    assert [handover.destination for handover in rig.of(Handover)] == ["near"]


def test_modules_move_schedule_by_schedule_and_the_largest_state_takes_the_last_slot():
    ends = [
        ("sensor", "first"),
        ("first", "small"),
        ("first", "large"),
        ("small", "actuator"),
        ("large", "actuator"),
    ]
    modules = {"first": Module(ram_mb=5), "small": Module(ram_mb=10), "large": Module(ram_mb=70)}
    app = Application(name="app", modules=modules, flows=[Flow(*pair) for pair in ends])
    rig = play(stage([node("a"), node("b", 300, slots=2), node("p", 0, 2)], app, {"w": A_TO_B}))
    assert [move.module for move in rig.of(Migration)] == ["first", "large"]


@pytest.mark.parametrize(("epsilon", "home"), [(0.001, "a"), (1.0, "p")])
def test_a_move_that_would_cost_more_than_epsilon_is_not_made(epsilon, home):
    nodes = [node("a"), node("b", 300, slots=0), node("p", 0, 2)]
    assert owners(play(stage(nodes, walks={"w": A_TO_B}, model=Model(epsilon=epsilon)))) == {"m": home}


def test_a_module_on_level_two_is_decided_there():
    nodes = [node("a"), node("b", 300), node("p", 0, 2), node("q", 300, 2)]
    assert owners(play(stage(nodes, chain("m", pin=2), {"w": A_TO_B}))) == {"m": "q"}


def test_a_failed_move_is_tried_elsewhere():
    nodes = [node("a"), node("b", 300), node("c", 600), node("p", 0, 2)]
    rig = play(stage(nodes, walks={"w": A_TO_B}, **fault("fail-migrations", "b", 0, share=1)))
    assert len(rig.events("migration-failed")) == 1
    assert owners(rig) == {"m": "c"}
    assert_exact(rig)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("to_m", "home"), [(0, "a"), (600, "c")], ids=["turns back", "moves on"])
def test_a_user_who_does_not_wait_for_the_move(mode, to_m, home):
    function, route = heavy(100, 50), walk((0, 0), (2, 0), (3, 300), (4, to_m))
    rig = play(stage(street(), None, {"w": route}, function, migration=mode, links=Links(node_mbps=12)), 16)
    assert owners(rig) == {"m": home}
    assert len(rig.events("migration-cancelled")) == (home == "a")
    assert_as_in_one_process(rig, function)


@pytest.mark.parametrize("drained", ["a", "p"])
def test_a_draining_node_empties_without_interrupting_a_task(drained):
    rig = deploy(stage(street(), chain("m1", "m2"), {"w": walk((0, 140))}))
    rig.begin(8)
    rig.timeline.after(2, rig.nodes[drained].hear, Received(topics.HUB, Packet(OPERATOR, drained, Drain())))
    rig.run(9)
    assert (rig.engines[drained].hosting.copies, rig.engines[drained].controlling.devices) == (0, 0)
    assert not any(task.interrupted for task in rig.results["w"])
    assert_exact(rig)
