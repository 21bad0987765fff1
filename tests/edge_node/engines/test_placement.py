import pytest

from device_client.session.events import Leave
from fogtrail.application import Application, Flow, Module
from fogtrail.protocol import topics
from fogtrail.protocol.control import Adopt, Attach, Drain, Packet
from fogtrail.protocol.link_events import Received
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.records import PlacementChange
from fogtrail.protocol.tasks import Data
from fogtrail.routes import DEVICE
from tests.edge_node.engines.stage import (
    STANDING,
    assert_exact,
    chain,
    deploy,
    node,
    owners,
    play,
    stage,
    street,
    walk,
)
from trials.simulation.faults import invariants


def test_modules_fill_the_controller_then_its_cluster_then_the_parent():
    rig = play(stage(street(slots=2), chain("m1", "m2", "m3", "m4", "m5")), 2)
    assert owners(rig) == {"m1": "a", "m2": "a", "m3": "b", "m4": "b", "m5": "p"}
    relations = {placed.module: placed.relation for placed in rig.of(PlacementChange)}
    assert (relations["m1"], relations["m3"], relations["m5"]) == ("controller", "member", "parent")
    assert_exact(rig)


def test_within_a_schedule_the_higher_rank_chooses_first():
    flows = [
        Flow("sensor", "light", 1),
        Flow("sensor", "heavy", 9),
        Flow("light", "actuator"),
        Flow("heavy", "actuator"),
    ]
    app = Application(name="app", modules={"light": Module(), "heavy": Module()}, flows=flows)
    assert owners(deploy(stage(street(slots=1), app))) == {"heavy": "a", "light": "b"}


@pytest.mark.parametrize("limit", [{"slots": 1}, {"ram_mb": 100}, {"mips": 150}])
def test_a_node_needs_the_slot_the_memory_and_the_mips(limit):
    rig = deploy(stage([node("a", **limit), node("b", 300, **limit)], chain("m1", "m2")))
    assert sorted(owners(rig).values()) == ["a", "b"]


def test_a_second_user_shares_the_running_container():
    rig = play(stage(street(), walks={"w": STANDING, "v": STANDING}), 1)
    assert list(rig.nodes["a"].containers) == [("app", "m")]
    assert len(rig.engines["a"].hosting.containers["app", "m"].users) == 2
    assert_exact(rig)


def test_pins_hold_a_module_to_a_level_or_to_the_device():
    app = chain("high", "low", "own")
    app.modules.update(high=Module(pin=2), low=Module(pin=1), own=Module(pin="device"))
    rig = play(stage(street(), app), 1)
    assert owners(rig) == {"high": "p", "low": "a"}
    assert_exact(rig)


def test_two_controllers_do_not_both_get_the_last_slot():
    nodes = [node("a", slots=0), node("b", 300, slots=1), node("c", 600, slots=0), node("p", 300, 2)]
    rig = deploy(stage(nodes, walks={"w": STANDING, "v": walk((0, 600))}))
    assert sorted([owners(rig, "w")["m"], owners(rig, "v")["m"]]) == ["b", "p"]
    assert list(invariants.always(rig)) == []


def test_two_users_who_each_get_half_the_room_do_not_wait_for_each_other():
    nodes = [node("a", slots=1), node("b", 300, slots=1)]
    rig = stage(nodes, chain("m1", "m2"), {"w": STANDING, "v": walk((0, 300))})
    for device in rig.devices.values():
        device.start()
    assert rig.run_until(lambda: any(device.session.is_deployed for device in rig.devices.values()))


def test_a_node_that_does_not_answer_is_passed_over():
    rig = stage([node("a", slots=0), node("b", 300), node("p", 0, 2)])
    rig.nodes["b"].pause()
    assert owners(deploy(rig)) == {"m": "p"}


def test_room_is_found_beyond_the_cluster_before_the_site_counts_as_full():
    nodes = [node("a", slots=0), node("b", 300, slots=0), node("c", 600, slots=1), node("p", 0, 2, slots=0)]
    assert owners(deploy(stage(nodes))) == {"m": "c"}


def test_a_full_site_says_so_and_serves_the_device_once_there_is_room():
    rig = stage([node("a", slots=1)], walks={"first": STANDING, "w": STANDING})
    first, second = rig.devices.values()
    first.start()
    rig.run(2)
    second.start()
    rig.run(2)
    assert not second.session.is_deployed
    assert "no room" in second.session.attachment.notice.text
    first.hear(Leave())
    assert rig.run_until(lambda: second.session.is_deployed)
    assert second.session.attachment.notice is None


def test_a_device_that_leaves_frees_everything():
    rig = play(stage(street(slots=1), chain("m1", "m2")), 2)
    rig.leave()
    assert rig.run_until(lambda: not any(invariants.released(rig)))
    assert rig.devices["w"].session.attachment.is_closed


@pytest.mark.parametrize(
    "packet",
    [
        pytest.param(
            Packet(DEVICE, "a", Data("w", 1, "sensor", "m", 0, 0, 0, [(b"\x09", 0, 0, False)], 1)), id="data"
        ),
        pytest.param(Packet(DEVICE, "a", Attach("w", 9, 1, 1, "app")), id="attach"),
        pytest.param(Packet("b", "a", Adopt(Plan("w", 9, 9, "app", "b"))), id="plan"),
        pytest.param(Packet("@hub", "a", Drain()), id="drain"),
    ],
)
def test_a_device_cannot_speak_for_anyone_else(packet):
    rig = deploy(stage(street()))
    rig.nodes["a"].hear(Received(topics.device("other"), packet))
    rig.begin(1)
    rig.run(2)
    assert rig.engines["a"].forged == 1
    assert_exact(rig)
