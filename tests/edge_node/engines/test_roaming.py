"""Walkers under the radio model, with the real engines and tasks."""

import pytest
from msgspec.structs import replace

from device_client.session.events import Moved
from fogtrail.protocol import topics
from fogtrail.protocol.control import OPERATOR, Drain, Packet
from fogtrail.protocol.link_events import Received
from fogtrail.protocol.records import Handover, RadioStatus
from fogtrail.site import Radio
from tests.edge_node.engines.stage import assert_exact, fault, node, owners, play, stage, walk

RADIO = Radio(reference_dbm=-30, exponent=2.5, shadowing_db=0, rates=((-85, 2), (-60, 40)), roam_ms=250)
# It roams two thirds of the way from one node to the next.
ACROSS = walk((0, 0), (20, 200))


def row(**settings):
    return [*(node(name, 100 * n, **settings) for n, name in enumerate("abc")), node("p", 100, 2)]


def changes(rig):
    return [(h.source, h.destination, h.reason) for h in rig.of(Handover)]


class WithoutGps:
    """The radio knows where the walker is, but the device does not."""

    def __init__(self, device):
        self._hear, device.hear = device.hear, self

    def __call__(self, event):
        self._hear(replace(event, whereabouts=None) if isinstance(event, Moved) else event)


@pytest.mark.parametrize("policy", ["dapt", "lookahead", "maas"])
def test_the_controller_and_the_modules_follow_the_association_with_no_gps(policy):
    rig = stage(row(), walks={"w": ACROSS}, radio=RADIO, policy=policy)
    WithoutGps(rig.devices["w"])
    play(rig, 24)
    assert changes(rig) == [("a", "b", "radio"), ("b", "c", "radio")]
    assert owners(rig) == {"m": "c"}
    assert_exact(rig)


def test_a_walker_who_leaves_every_signal_has_no_controller_until_they_are_back():
    rig = stage(row(), walks={"w": walk((0, 0), (2, 0, 300), (6, 200, 300), (8, 200))}, radio=RADIO)
    play(rig, 12)
    assert changes(rig) == [("a", "c", "coverage")]
    assert_exact(rig)


def test_a_walker_leaves_an_access_point_that_dies():
    rig = stage(row(), walks={"w": walk((0, 30))}, radio=RADIO, **fault("kill-node", "a"))
    play(rig)
    assert [change[:2] for change in changes(rig)] == [("a", "b")]
    assert [status.access_point for status in rig.of(RadioStatus)][-1] == "b"
    assert_exact(rig)


def test_a_weak_signal_is_recorded_and_costs_time_and_energy():
    rig = stage(row(), walks={"near": walk((0, 0)), "far": walk((0, 200, 145))}, radio=RADIO)
    play(rig, 3)
    last = {status.device: status for status in rig.of(RadioStatus)}
    assert (last["near"].rssi_dbm, last["near"].mbps, last["near"].heard) == (-30, 40, {"a": -30, "b": -80})
    assert (last["far"].access_point, last["far"].rssi_dbm, last["far"].mbps) == ("c", -84, 3.52)
    near, far = (rig.results[name][-1] for name in ("near", "far"))
    model, radio_s = rig.site.model, 1000 * 8 / 3.52e6
    assert far.latency_ms > near.latency_ms + 0.5
    assert far.energy_j == pytest.approx(
        radio_s * model.transmit_w + (far.latency_ms / 1000 - radio_s) * model.idle_w
    )


def test_a_policy_sees_the_signal_but_cannot_send_a_walker_from_their_access_point(tmp_path):
    (tmp_path / "eager.py").write_text(
        "from edge_node.policies import Dapt\n"
        "class Eager(Dapt):\n"
        "    review_s, seen = 1.0, []\n"
        "    def is_leaving(self, mobility):\n"
        "        return True\n"
        "    def migrate(self, view, request):\n"
        "        m = request.mobility\n"
        "        self.seen.append((m.access_point, m.signal_dbm('a'), m.signal_dbm('b'), request.radio[-1].mbps))\n"
        "        request.hand_over('b')\n"
    )
    rig = stage(
        row(), walks={"w": walk((0, 10))}, radio=RADIO, policy="eager.py:Eager", path=tmp_path / "s.toml"
    )
    play(rig, 4)
    assert changes(rig) == []
    assert set(rig.engines["a"].context.policy.seen) == {("a", -55, -79, 40)}


def test_a_draining_access_point_sends_its_walker_on_once():
    rig = stage(row(), walks={"w": walk((0, 10))}, radio=RADIO)
    rig.timeline.after(2, rig.nodes["a"].hear, Received(topics.HUB, Packet(OPERATOR, "a", Drain())))
    play(rig)
    assert changes(rig) == [("a", "b", "planned")]
    assert owners(rig)["m"] != "a"
    assert_exact(rig)
