import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from device_client.positions.walks import Walk
from fogtrail.application import load_application
from fogtrail.geo import Point, distance_m, moved
from fogtrail.site import Node, Site, Walker
from trials.planning.coverage import WalkCoverage
from trials.planning.forecast import forecast
from trials.planning.layout import nodes_along, with_hierarchy
from trials.planning.paper import paper_site

HOME = Point(48.0, 8.0)
METRES = st.integers(-900, 900)


def at(east_m, north_m=0):
    point = moved(HOME, east_m, north_m)
    return point.lat, point.lon


def test_stays_worked_out_on_paper():
    nodes = [Node(name, 1, *at(x)) for name, x in (("a", 0), ("brief", 250), ("b", 350), ("c", 900))]
    stays = WalkCoverage(nodes).stays([(0, *at(0)), (100, *at(100)), (1000, *at(1000))])
    found = [(round(start), round(end), node and node.id) for start, end, node in stays]
    assert found == [(0, 200, "a"), (200, 550, "b"), (550, 700, None), (700, 1000, "c")]


@given(st.lists(st.tuples(METRES, METRES), min_size=1, max_size=8), st.integers(1, 500))
def test_stays_agree_with_sampling_the_walk(spots, seed):
    nodes = [Node(f"n{index}", 1, *at(*spot)) for index, spot in enumerate(spots)]
    walk = Walk([(10 * step, *at(seed * step**2 % 1800 - 900, seed * step % 700)) for step in range(6)])
    stays = WalkCoverage(nodes).stays(walk.waypoints(50))
    assert sum(stay.end_s - stay.start_s for stay in stays) == pytest.approx(50)
    for start_s, end_s, node in stays:
        for share in (0.01, 0.5, 0.99):
            fix = walk.read(start_s + share * (end_s - start_s))
            assert distance_m(node, fix) < 201 if node else all(distance_m(n, fix) > 199 for n in nodes)


@given(st.lists(st.tuples(METRES, METRES), min_size=2, max_size=5))
def test_proposed_nodes_cover_the_route_under_one_root(corners):
    waypoints = [(100 * index, *at(*corner)) for index, corner in enumerate(corners)]
    nodes = with_hierarchy(nodes_along(waypoints, 200))
    assert all(stay.node for stay in WalkCoverage(nodes).stays(waypoints))
    assert [node.level for node in nodes].count(nodes[-1].level) == 1


def test_a_straight_route_takes_a_node_for_each_320_m():
    assert len(nodes_along([(0, *at(0)), (1, *at(1500))], 200)) == 5


def test_room():
    def plan(walkers, **size):
        standing = tuple(Walker(f"w{n}", lat=HOME.lat, lon=HOME.lon) for n in range(walkers))
        nodes = (Node("a", 1, *at(0), **size), Node("b", 2, *at(0), **size))
        return forecast(
            Site(name="s", nodes=nodes, walkers=standing, applications={"ecg": load_application("ecg")})
        )

    assert not plan(2).crowded
    [crowding] = plan(3).crowded
    assert (crowding.node.id, crowding.walkers, crowding.lacking) == ("a", 3, ["12 slots (it has 8)"])
    assert not plan(4).shortages
    assert "the site cannot hold" in plan(5).shortages[0]
    assert "no node can hold module `trends`" in plan(1, mips=399).shortages[0]


def test_the_papers_site():
    site = paper_site(3)
    assert [[node.level for node in site.nodes].count(level) for level in (1, 2, 3, 4)] == [30, 5, 1, 1]
    assert all(3000 <= node.mips <= 4000 for node in site.nodes[:30])
    assert [node.mips for node in site.nodes[-3:]] == [8000, 10_000, 80_000]
    south, west, north, east = site.area
    sides = (
        distance_m(Point(south, west), Point(south, east)),
        distance_m(Point(south, west), Point(north, west)),
    )
    assert sides == pytest.approx((2000, 1000), rel=1e-3)
    assert site == paper_site(3) != replace(paper_site(4), seed=3)
    largest = forecast(paper_site(3, devices=160))
    assert not largest.shortages
    members = [len(largest.hierarchy.place(node).members) for node in largest.hierarchy.nodes]
    assert (max(members), members[30:35]) == (8, [1, 2, 2, 2, 1])
    assert not any(route.gaps for route in largest.routes)
