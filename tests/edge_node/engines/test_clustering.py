from hypothesis import given
from hypothesis import strategies as st

from edge_node.engines.clustering.discovery import discover
from edge_node.engines.events import Relocated
from fogtrail.site import Site
from tests.edge_node.engines.stage import node, stage, street
from trials.simulation.faults import invariants
from trials.simulation.faults.rig import Rig


def place(rig, name):
    return rig.engines[name].clustering.place


@given(
    st.lists(st.tuples(st.integers(1, 5), st.integers(0, 1500), st.floats(0, 5), st.booleans()), max_size=10)
)
def test_nodes_that_start_in_any_order_and_fail_find_the_right_topology(layout):
    nodes = [node("first"), *(node(f"n{i}", east_m, level) for i, (level, east_m, _, _) in enumerate(layout))]
    rig = Rig(Site(name="s", nodes=tuple(nodes)))
    rig.nodes["first"].start()
    for index, (_, _, start_s, fails) in enumerate(layout):
        rig.timeline.at(start_s, rig.nodes[f"n{index}"].start)
        if fails:
            rig.timeline.at(6, rig.nodes[f"n{index}"].kill)
    rig.run(12)
    assert list(invariants.settled(rig)) == []


def test_clusters_overlap():
    rig = stage(street(), walks={})
    assert [place(rig, name).members for name in "abc"] == [("b",), ("a", "c"), ("b",)]
    assert rig.engines["p"].clustering.beneath == ("a", "b", "c")


def test_an_orphan_takes_the_next_nearest_parent_then_a_higher_one_and_comes_back():
    parents = [node(f"p{i}", 1000 * i, 2) for i in (1, 2, 3)]
    rig = stage([node("a"), *parents, node("root", 0, 3)], walks={})
    seen = [place(rig, "a").parent]
    for name in ("p1", "p2", "p3"):
        rig.nodes[name].kill(is_silent=True)
        rig.run(3)
        seen.append(place(rig, "a").parent)
    rig.nodes["p2"].start()
    rig.run(1)
    assert [*seen, place(rig, "a").parent] == ["p1", "p2", "p3", "root", "p2"]


def test_measured_latency_decides_between_parents_at_one_distance():
    rig = Rig(Site(name="s", nodes=(node("a"), node("p", -100, 2), node("q", 100, 2))))
    rig.network.impair("a", "p", delay_s=0.02)
    for each in rig.nodes.values():
        each.start()
    rig.run(3)
    assert place(rig, "a").parent == "q"


def test_a_member_under_another_parent_is_missed_too():
    rig = stage([node("a"), node("b", 300), node("p", -100, 2), node("q", 400, 2)], walks={})
    assert (place(rig, "a").members, place(rig, "b").parent) == (("b",), "q")
    rig.nodes["b"].kill(is_silent=True)
    rig.run(2)
    assert place(rig, "a").members == ()


def test_a_node_that_nobody_was_told_of_joins_by_its_own_greeting():
    nodes = street()
    rig = Rig(Site(name="s", nodes=tuple(nodes)))
    for name in "abp":
        rig.nodes[name].neighbours = discover(
            rig.site.node[name], [n for n in nodes if n.id != "c"], "overlap"
        )
    for each in rig.nodes.values():
        each.start()
    rig.run(1)
    assert list(invariants.settled(rig)) == []


def test_a_node_that_is_carried_off_leaves_its_cluster():
    rig = stage(street(), walks={})
    far = node("a", -5000)
    rig.nodes["a"].hear(Relocated(far.lat, far.lon))
    rig.run(1)
    assert place(rig, "b").members == ("c",)


def test_a_settled_site_sends_nothing():
    rig = stage(street(), walks={})
    rig.run(2)
    assert [engine.deadline for engine in rig.engines.values()] == [None] * 4
