"""State that goes ahead of its user, and backups that are kept current by inputs."""

import itertools
import random
from collections import Counter

import pytest

from edge_node.engines.migration.transfer import StateChannel
from edge_node.policies import Dapt
from fogtrail.application import Application, Flow, Module, Sensor
from fogtrail.modules.values import decode
from fogtrail.protocol.records import Handover, Migration, PlacementChange
from fogtrail.protocol.state import Chunk
from fogtrail.site import Fault, Limits, Links
from tests.edge_node.engines.stage import STANDING, deploy, fault, node, owners, play, stage, street, walk
from tests.edge_node.engines.test_migration import assert_as_in_one_process
from trials.simulation.faults import invariants

KEYS, KEY_BYTES = 20, 8192
STATE_BYTES = KEYS * KEY_BYTES
# The state takes 1.3 s to cross, and changes faster than that.
SLOW = {"links": Links(node_mbps=1), "limits": Limits(chunk_kb=4)}
# It sets off when the state is whole, and hands over at about 6 s.
TO_B = walk((0, 0), (1.5, 0), (7.5, 180), (9, 300))
# With no third node, there is nowhere to send the state on to.
A_AND_B = [node("a"), node("b", 300), node("p", 300, 2)]


def churning(task, state):
    """Each task rewrites one key from another, so that every result depends on all before it."""
    before = state.get(f"k{task.seq * 7 % KEYS}", b"1234")
    word = (int.from_bytes(before[:4]) * 31 + task.seq) % 2**32
    state[f"k{task.seq % KEYS}"] = random.Random(word).randbytes(KEY_BYTES)
    return word


def counting(task, state):
    state["count"] = state.get("count", 0) + 1
    return state["count"]


def app(*names, **settings):
    flows = [Flow(*pair) for pair in itertools.pairwise(["sensor", *(names or "m"), "actuator"])]
    modules = {name: Module(**settings) for name in names or "m"}
    return Application(name="app", sensor=Sensor(interval_ms=40), modules=modules, flows=flows)


def standby_stage(route=TO_B, nodes=None, application=None, function=churning, **settings):
    walks = route if isinstance(route, dict) else {"w": route}
    return stage(
        nodes or street(),
        application or app(),
        walks,
        function,
        **{"migration": "standby", **SLOW, **settings},
    )


def entry(rig, device="w", module="m"):
    return rig.devices[device].session.attachment.plan.modules[module]


def outcomes(rig):
    return [(event.node, event.data["outcome"]) for event in rig.events("standby")]


@pytest.fixture
def sent(monkeypatch):
    """The bytes of state that each node has been sent by another, by the transfer's purpose."""
    sizes, purposes, send = Counter(), {}, StateChannel.send

    def weighed(channel, message):
        if isinstance(message, Chunk) and channel.peer.node != channel.context.id:
            key = *channel.address, message.transfer
            purpose = purposes.setdefault(key, message.header and message.header.purpose)
            sizes[channel.peer.node, purpose] += sum(len(piece.data) for piece in message.pieces)
        send(channel, message)

    monkeypatch.setattr(StateChannel, "send", weighed)
    return sizes


def test_the_state_is_there_when_the_walker_arrives(sent):
    route = walk((0, 0), (1.5, 0), (7.5, 180), (9, 300), (14, 480), (15, 600))
    rig = play(standby_stage(route), 16)
    moves, handovers = rig.of(Migration), rig.of(Handover)
    assert [(move.mode, move.destination, move.bytes) for move in moves] == [
        ("standby", "b", 0),
        ("standby", "c", 0),
    ]
    assert all(list(move.phases_ms) == ["start", "catch_up", "switch"] for move in moves)
    assert all(move.t - handover.t < 0.1 for move, handover in zip(moves, handovers, strict=True))
    assert not any(task.interrupted for task in rig.results["w"])
    # One snapshot, and then inputs: the changes alone would have been 200 kB each second.
    assert sent["c", "checkpoint"] + sent["c", "inputs"] < 1.1 * STATE_BYTES
    assert outcomes(rig) == [("b", "used"), ("c", "used")]
    assert all(
        event.data["bytes"] >= event.data["state_bytes"] >= STATE_BYTES for event in rig.events("standby")
    )
    assert_as_in_one_process(rig, churning)


def test_the_old_owner_is_the_backup_without_being_sent_the_state(sent):
    rig = play(standby_stage(nodes=A_AND_B), 10)
    assert (entry(rig).owner.node, entry(rig).backup.node) == ("b", "a")
    assert sent["a", "checkpoint"] < STATE_BYTES / 4
    assert_as_in_one_process(rig, churning)


def test_a_walker_who_turns_back_finds_the_state_still_there():
    rig = play(standby_stage(walk((0, 0), (1.5, 0), (7.5, 180), (8, 220), (10, 0)), A_AND_B), 11)
    assert [(move.mode, move.destination, move.bytes) for move in rig.of(Migration)] == [
        ("standby", "b", 0),
        ("standby", "a", 0),
    ]
    assert_as_in_one_process(rig, churning)


def test_a_walker_who_is_quicker_than_the_snapshot_waits_for_that_one(sent):
    rig = play(standby_stage(walk((0, 0), (3, 0), (4.5, 100), (5, 300)), links=Links(node_mbps=0.5)), 10)
    (move,) = rig.of(Migration)
    assert move.mode == "standby" and move.phases_ms["start"] > 500
    assert sum(size for (to, _), size in sent.items() if to == "b") < 1.5 * STATE_BYTES
    assert_as_in_one_process(rig, churning)


def test_after_a_wrong_guess_the_move_is_live_and_the_waste_is_counted(monkeypatch, sent):
    monkeypatch.setattr(Dapt, "predict", lambda _, view, mobility: "north" if view.me.id == "a" else "b")
    rig = play(standby_stage(nodes=[*street(), node("north", 0, north_m=300)]), 12)
    assert [(move.mode, move.destination) for move in rig.of(Migration)] == [("live", "b")]
    assert outcomes(rig) == [("north", "unused")]
    wasted = rig.events("standby")[0].data
    assert wasted["bytes"] == pytest.approx(sent["north", "checkpoint"] + sent["north", "inputs"], rel=0.1)
    assert wasted["state_bytes"] >= STATE_BYTES and wasted["seconds"] > 5
    assert_as_in_one_process(rig, churning)


def test_a_wrong_standby_does_not_draw_the_instance_away_from_the_new_controller(monkeypatch):
    monkeypatch.setattr(Dapt, "predict", lambda _, view, mobility: "north" if view.me.id == "a" else "b")
    rig = play(standby_stage(nodes=[*A_AND_B, node("north", 150, north_m=260)]), 12)
    assert [(move.mode, move.destination) for move in rig.of(Migration)] == [("live", "b")]


def test_a_standby_gives_way_to_a_real_user():
    rig = standby_stage({"w": walk((0, 0), (20, 100)), "v": walk((0, 300))}, street(slots=1))
    rig.devices["w"].start()
    rig.run(1)
    rig.begin(10)
    assert rig.run_until(lambda: entry(rig).backup.node == "b")
    rig.devices["v"].start()
    rig.run(12)
    assert owners(rig, "v") == {"m": "b"}
    assert outcomes(rig) == [("b", "gave-way")]
    assert (entry(rig).standby, entry(rig).backup.node) == (None, "b")
    assert_as_in_one_process(rig, churning)


def test_a_whole_graph_takes_over_a_node_that_it_fills():
    rig = play(standby_stage(nodes=street(slots=2), application=app("m1", "m2"), links=Links(node_mbps=3)), 9)
    assert [(move.mode, move.module) for move in rig.of(Migration)] == [("standby", "m1"), ("standby", "m2")]
    assert outcomes(rig) == [("b", "used")] * 2
    assert_as_in_one_process(rig, churning)


def test_a_module_that_is_not_deterministic_is_sent_changes_and_stops_for_the_last(sent):
    rig = play(standby_stage(TO_B, A_AND_B, app(deterministic=False), links=Links(node_mbps=50)), 9)
    (move,) = rig.of(Migration)
    assert move.mode == "precopy" and entry(rig).backup.node == "a"
    assert not any(purpose == "inputs" for _, purpose in sent)
    assert_as_in_one_process(rig, churning)


@pytest.mark.parametrize("victim", ["a", "b"], ids=["source", "destination"])
@pytest.mark.parametrize("phase", ["prefill", "follow", "start", "catch_up", "switch"])
def test_either_end_may_die_in_any_phase(phase, victim):
    # Within reach of both, so that whichever is left can be the controller.
    route = walk((0, 110), (1.5, 110), (6, 150), (6.5, 190), (7, 190))
    rig = play(standby_stage(route, **fault("kill-node", victim, 0, phase=phase)), 9)
    assert victim not in rig.engines
    assert_as_in_one_process(rig, churning)
    assert rig.run_until(lambda: not any(invariants.settled(rig)))


def test_the_new_owner_may_die_just_after_it_has_taken_over():
    rig = deploy(standby_stage(walk((0, 110), (1.5, 110), (6, 150), (6.5, 190), (7, 190))))
    rig.begin(9)
    assert rig.run_until(lambda: rig.of(Migration))
    rig.nodes["b"].kill()
    rig.run(8)
    assert [(change.node, change.reason) for change in rig.of(PlacementChange)][2] == ("a", "restored")
    assert_as_in_one_process(rig, churning)


@pytest.mark.parametrize(("function", "cheaper"), [(churning, "inputs"), (counting, "checkpoint")])
def test_any_backup_is_kept_current_by_what_is_cheaper_and_can_restore(sent, function, cheaper):
    rig = deploy(standby_stage(walk((0, 140)), function=function, migration="cold"))
    rig.begin(9)
    rig.run(3)
    sent.clear()
    rig.run(3)
    assert set(sent) == {("p", cheaper)} and sent["p", cheaper] < 4000
    rig.nodes["a"].kill()
    rig.run(8)
    assert_as_in_one_process(rig, function)


def test_a_backup_that_gets_other_outcomes_keeps_the_owners_state():
    noise = itertools.count()

    def careless(task, state):
        churning(task, state)
        state["sum"] = state.get("sum", 0) + (step := next(noise) if 50 <= task.seq < 100 else 1)
        return [step, state["sum"]]

    settings = {"migration": "cold", "links": Links(node_mbps=20), "faults": (Fault("kill-node", 7, "a"),)}
    rig = play(standby_stage(walk((0, 140)), function=careless, **settings), 9)
    assert [event.node for event in rig.events("diverged")] == ["p"]
    steps, sums = zip(*(decode(task.value)["m"] for task in rig.results["w"]), strict=True)
    assert list(sums) == list(itertools.accumulate(steps)) and len(sums) == 225


def test_a_node_with_no_mips_to_spare_is_sent_changes(sent):
    application = app()
    application.flows[0] = Flow("sensor", "m", mi=1)
    nodes = [node("a"), node("p", 0, 2, mips=10)]
    rig = play(standby_stage(STANDING, nodes, application, migration="live", links=Links(node_mbps=20)), 4)
    assert set(sent) == {("p", "checkpoint")}
    assert_as_in_one_process(rig, churning)


def test_backups_count_against_a_nodes_memory():
    nodes = [node("a", ram_mb=300), node("b", 300, ram_mb=100), node("p", 0, 2, ram_mb=150)]
    walks = dict.fromkeys("uvw", STANDING)
    rig = play(standby_stage(walks, nodes, app(ram_mb=100), counting, migration="live"), 8)
    assert sorted(entry(rig, name).backup.node for name in walks) == ["a", "b", "p"]
    assert [engine.hosting.load().backup_mb for engine in rig.engines.values()] == [0, 100, 100]
    assert "would lose its state" in rig.events("no-backup")[0].text


def test_a_backup_makes_room_for_an_instance_and_goes_elsewhere():
    nodes = [node("a", slots=1), node("b", 300, slots=0), node("p", 0, 2, ram_mb=100)]
    rig = standby_stage(dict.fromkeys("wv", STANDING), nodes, app(ram_mb=100), counting, migration="live")
    for name in "wv":
        rig.devices[name].start()
        rig.run(3)
    assert (owners(rig, "v"), entry(rig).backup.node) == ({"m": "p"}, "b")
    assert not rig.events("no-backup") and list(invariants.always(rig)) == []
