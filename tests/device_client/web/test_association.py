"""The phone follows its access point as the laptop's client does."""

from msgspec import to_builtins

from device_client.coverage import Coverage
from device_client.walking import Walking
from fogtrail.site import Fault, Site, Walker
from tests.device_client.web.test_parity import Noted, assert_same_effects
from tests.edge_node.engines.stage import node
from tests.edge_node.engines.test_stations import AccessPoints


class NotedAccessPoints(AccessPoints):
    def new_session(self, identity):
        return Noted(identity, self.rig.site)


def test_roams_a_death_and_no_association_have_the_same_effects(bench):
    site = NotedAccessPoints(faults=(Fault("kill-node", 5, "n1"),))
    site.associate("n0")
    handovers = site.walk(14, {2: "n1", 6: "n2", 10: site.stations["n2"].clear})
    assert handovers[0][:2] == ("n1", "radio") and handovers[-1][0] == "n2"
    assert_same_effects(bench, site.rig.devices["w"].session, site.rig.site)


def test_the_access_point_and_its_neighbours_come_first_whatever_the_position_says(bench):
    nodes = tuple(node(f"n{number}", 100 * number + number**2, range_m=60) for number in range(8))
    walker = Walker("w", "app", lat=nodes[0].lat, lon=nodes[0].lon)
    coverage = Coverage(nodes)
    moved = Walking(Site(name="s", nodes=nodes), walker, coverage, emulate=False).step(0, 0, "n5")
    assert [beacon.id for beacon in moved.sensed] == ["n5", "n0", "n4", "n6", "n3"]
    assert moved.further == ("n1", "n2", "n7")
    script = "nodes => bench.geo.withAccessPoint(nodes, bench.geo.coverage(nodes, nodes[0]), 'n5', true)"
    expected = {"sensed": list(to_builtins(moved.sensed)), "further": list(moved.further)}
    assert bench.evaluate(script, to_builtins(coverage.beacons)) == expected
