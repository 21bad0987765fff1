"""Handover on a site whose nodes are the access points: only they know who is associated."""

import dataclasses

import pytest

from device_client.session.engine import Session
from device_client.session.events import Moved
from edge_node.engines.events import StationsSeen
from fogtrail.protocol.control import Station
from fogtrail.protocol.records import Handover, RadioStatus
from fogtrail.site import Fault
from tests.edge_node.engines.stage import assert_exact, deploy, node, owners, stage

ADDRESS = "10.7.0.50"


class AccessPoints:
    """The radios and address tables of a rig's nodes, and a walker who has no GPS and is told nothing by its own."""

    def __init__(self, count=3, *, has_signal=True, **settings):
        names = [f"n{number}" for number in range(count)]
        nodes = [node(name, 100 * number, range_m=60) for number, name in enumerate(names)]
        self.rig = rig = stage([*nodes, node("p", 100, 2)], **settings)
        self.names, self.stations = names, {name: {} for name in names}
        self.rssi_dbm = -50.0 if has_signal else None
        device = rig.devices["w"]
        device.session = self.new_session(dataclasses.replace(device.session.identity, runs_modules=False))
        hear, blind = device.hear, Moved(None, (), tuple(names), address=ADDRESS)
        device.hear = lambda event: hear(blind if isinstance(event, Moved) else event)
        self._poll()

    def new_session(self, identity):
        return Session(identity, self.rig.site, {}, emulate_coverage=False)

    def associate(self, name, *, says_goodbye=True):
        for other in self.names if says_goodbye else ():
            self.stations[other].clear()
        self.stations[name]["phone"] = Station(self.rig.timeline.now, self.rssi_dbm)
        self._see()

    def walk(self, seconds, roams):
        deploy(self.rig).begin(seconds)
        self.began_at = self.rig.timeline.now
        for at_s, act in roams.items():
            self.rig.timeline.after(at_s, act if callable(act) else lambda name=act: self.associate(name))
        self.rig.run(seconds + 5)
        assert_exact(self.rig)
        return [(h.destination, h.reason, h.t - self.began_at) for h in self.rig.of(Handover)]

    def _see(self):
        for number, name in enumerate(self.names):
            others = sorted(set(self.names) - {name}, key=lambda other: abs(int(other[1:]) - number))
            stations = dict(self.stations[name])
            self.rig.nodes[name].hear(StationsSeen(stations, {ADDRESS: "phone"}, tuple(others)))

    def _poll(self):
        self._see()
        self.rig.timeline.after(1, self._poll)


def soon_after(seconds, within_s=0.2):
    return pytest.approx(seconds + within_s / 2, abs=within_s / 2)


@pytest.mark.parametrize("policy", ["dapt", "lookahead"])
def test_the_controller_and_the_modules_follow_each_association_at_once(policy):
    site = AccessPoints(policy=policy)
    site.associate("n0")
    handovers = site.walk(20, {4.3: "n1", 9.7: "n2"})
    assert handovers == [("n1", "radio", soon_after(4.3)), ("n2", "radio", soon_after(9.7))]
    assert owners(site.rig) == {"m": "n2"}
    signals = [status for status in site.rig.of(RadioStatus) if 0 <= status.t - site.began_at < 20]
    assert 19 <= len(signals) <= 25 and {status.mbps for status in signals} == {None}
    assert (signals[-1].access_point, signals[-1].rssi_dbm) == ("n2", -50)


def test_the_later_association_holds_while_the_old_access_point_still_lists_the_station():
    site = AccessPoints(has_signal=False)
    site.associate("n0")
    roams = {
        at_s: lambda n=name: site.associate(n, says_goodbye=False) for at_s, name in ((3, "n1"), (14, "n0"))
    }
    assert site.walk(30, roams) == [("n1", "radio", soon_after(3)), ("n0", "radio", soon_after(14))]
    assert {status.rssi_dbm for status in site.rig.of(RadioStatus)} == {None}


def test_a_walker_finds_an_access_point_that_is_too_far_to_tell_their_first_controller():
    site = AccessPoints(20)
    site.associate("n19")
    assert [(to, reason) for to, reason, _ in site.walk(5, {})] == [("n19", "radio")]
    assert owners(site.rig) == {"m": "n19"}


def test_a_walker_whose_access_point_dies_ends_at_the_one_that_their_radio_chose():
    site = AccessPoints(faults=(Fault("kill-node", 3, "n0"),))
    site.associate("n0")
    handovers = site.walk(15, {4: "n2"})
    assert handovers[-1] == ("n2", "radio", soon_after(4, 1)) and len(handovers) <= 2


def test_a_laptop_on_a_cable_records_no_radio():
    site = AccessPoints()
    assert site.walk(5, {}) == [] and site.rig.of(RadioStatus) == []


def test_a_walker_who_is_on_no_access_point_any_more_goes_by_position_again():
    site = AccessPoints()
    site.associate("n0")
    site.walk(8, {3: site.stations["n0"].clear})
    assert site.rig.devices["w"].session.attachment.radio.access_point is None
    assert not site.rig.engines["n0"].controlling.controls["w"]._tracking.follows_its_radio
    assert {status.access_point for status in site.rig.of(RadioStatus)} == {"n0"}
