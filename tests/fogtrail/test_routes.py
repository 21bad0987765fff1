import random

import pytest

from fogtrail.geo import Point, distance_m, moved
from fogtrail.node_index import NodeIndex
from fogtrail.routes import Topology, TreePosition, parent_rank
from fogtrail.site import Node, share_cluster

#            r
#      p1 ~~ p2    p3        ~ joins cluster members
#    a ~ b    c ~~~ d
PLACES = [
    TreePosition("r", 3, 1),
    TreePosition("p1", 2, 1, "r", ("p2",)),
    TreePosition("p2", 2, 1, "r", ("p1",)),
    TreePosition("p3", 2, 1, "r"),
    TreePosition("a", 1, 1, "p1", ("b",)),
    TreePosition("b", 1, 1, "p1", ("a",)),
    TreePosition("c", 1, 1, "p2", ("d",)),
    TreePosition("d", 1, 1, "p3", ("c",)),
]


@pytest.mark.parametrize(
    "path",
    [
        pytest.param("a", id="already there"),
        pytest.param("a p1 r", id="up"),
        pytest.param("r p3 d", id="down through the child that has it beneath"),
        pytest.param("a b", id="to a cluster member"),
        pytest.param("c d", id="to a member under another parent"),
        pytest.param("a p1 p2 c", id="down through a member that has it beneath"),
        pytest.param("a p1 r p3 d", id="up until an ancestor is shared"),
        pytest.param("a p1 p2", id="up first, to a higher level"),
        pytest.param("p2 r p3 d", id="a child's member is no way down"),
    ],
)
def test_the_next_hop_rule(path):
    path = path.split()
    assert Topology(PLACES).path(path[0], path[-1]) == path


def test_the_two_ends_and_their_ancestors_are_enough():
    known = [place for place in PLACES if place.id in ("a", "p1", "r", "p2", "c")]
    assert Topology(known).path("a", "c") == ["a", "p1", "p2", "c"]


def test_without_a_common_ancestor_the_last_hop_is_direct():
    assert Topology([TreePosition("a", 1, 1, "p"), TreePosition("p", 2, 1), TreePosition("z", 1, 1)]).path(
        "a", "z"
    ) == [
        "a",
        "p",
        "z",
    ]


def node(name, level, east_m):
    point = moved(Point(10, 10), east_m, 0)
    return Node(name, level, point.lat, point.lon)


def test_clusters_overlap_and_the_nearest_parent_wins_whatever_its_range():
    nodes = [node("a", 1, 0), node("b", 1, 390), node("c", 1, 780), node("far", 2, 9000), node("r", 3, 0)]
    places = Topology.settled(nodes, "overlap").places
    assert [places[name].members for name in "abc"] == [("b",), ("a", "c"), ("b",)]
    assert [places[name].parent for name in ("a", "far", "r")] == ["far", "r", None]


@pytest.mark.parametrize(
    ("rule", "members"), [("overlap", "bc"), ("within", "b"), ("level", "bcd"), ("none", "")]
)
def test_each_cluster_rule(rule, members):
    nodes = [node("a", 1, 0), node("b", 1, 150), node("c", 1, 350), node("d", 1, 5000)]
    assert Topology.settled(nodes, rule).places["a"].members == tuple(members)


@pytest.mark.parametrize("rule", ["overlap", "within", "level", "none"])
@pytest.mark.parametrize(("centre", "spread_m"), [((48, 11), 2), ((48, 11), 3000), ((-16, 180), 3000)])
def test_the_index_finds_what_a_look_at_every_node_does(rule, centre, spread_m):
    draw, nodes = random.Random(5), []
    for number in range(150):
        at = moved(Point(*centre), draw.uniform(-1, 1) * spread_m, draw.uniform(-1, 1) * spread_m)
        range_m = draw.choice([0, 50, 200, 2500])
        nodes.append(Node(f"n{number}", draw.choice([1, 1, 2, 4]), at.lat, at.lon, range_m))
    places = Topology.settled(nodes, rule).places
    near = sorted((distance_m(node, nodes[0]), node.id) for node in nodes)
    found = NodeIndex(nodes).by_distance(nodes[0], near[40][0])
    assert [node.id for node in found] == [name for _, name in near[:41]]
    for node in nodes:
        ranked = sorted((parent_rank(node, other), other.id) for other in nodes if other.level > node.level)
        assert places[node.id].parent == (ranked[0][1] if ranked else None)
        assert list(places[node.id].members) == sorted(o.id for o in nodes if share_cluster(node, o, rule))
