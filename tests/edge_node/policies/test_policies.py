import pytest
from msgspec.structs import replace

from device_client.positions.walks import Walk
from edge_node.policies.loading import BUILT_IN
from fogtrail.protocol.records import Handover, Migration
from fogtrail.site import Node
from tests.trials.simulation.simulator.street import at, homes, of, simulate, street, walk
from trials.simulation.simulator.measured import Measurements
from trials.simulation.simulator.metrics import metrics
from trials.simulation.simulator.simulation import Simulation


@pytest.mark.parametrize(
    ("policy", "second"), [("dapt", "n1"), ("lookahead", "n1"), ("maas", "top"), ("urmila", "top")]
)
def test_only_a_policy_with_clusters_spills_sideways(policy, second):
    assert sorted(homes(simulate(street(slots=1, length=2, policy=policy), 1))) == ["n0", second]


@pytest.mark.parametrize("policy", [*BUILT_IN, "optimal"])
def test_the_last_scraps_of_room_are_found(policy):
    site = street((0,), slots=1, above=1, length=4, policy=policy)
    higher = Node("l3", 3, *at(0), slots=1), Node("cloud", 4, *at(0), slots=1, cloud=True)
    simulation = simulate(replace(site, nodes=(*site.nodes, *higher)), 5)
    assert sorted(homes(simulation)) == ["cloud", "l3", "n0", "top"]


@pytest.mark.parametrize("policy", BUILT_IN)
def test_a_fast_walk_with_no_parent_and_tight_slots_loses_nothing(policy):
    site = street((0, 300, 600, 900), slots=2, above=None, length=2, walkers=1, policy=policy)
    found = metrics(simulate(site, 20, walk((0, 0), (15, 900))))
    assert (found["handovers"], found["lost"]) == (3, 0)


@pytest.mark.parametrize(
    ("policy", "chosen"), [("maas", "n1"), ("urmila", "n1"), ("dapt", "n2"), ("lookahead", "n2")]
)
def test_the_baselines_take_the_nearest_node_and_the_others_the_longest_stay(policy, chosen):
    simulation = simulate(street((0, 220, 360), policy=policy), 21, walk((0, 0), (50, 500)))
    assert [handover.destination for handover in of(simulation, Handover)] == [chosen]


def test_lookahead_keeps_a_graph_whole_where_dapt_splits_it():
    site = street((0,), slots=1, length=2)
    assert homes(simulate(site, 1)) == ["n0", "top"]
    assert homes(simulate(replace(site, policy="lookahead"), 1)) == ["top", "top"]


def test_two_users_who_race_for_one_node_each_end_up_whole():
    site = street((0, 600, 300), slots=2, length=2, walkers=4, policy="lookahead")
    site = replace(
        site, nodes=tuple(replace(node, slots=3) if node.id == "n2" else node for node in site.nodes)
    )
    walks = {walker.id: walk((0, 600 * (number % 2))) for number, walker in enumerate(site.walkers)}
    simulation = Simulation(site, 1, Measurements(walks))
    simulation.run()
    assert sorted(homes(simulation, device) for device in walks) == [
        [n, n] for n in ("n0", "n1", "n2", "top")
    ]


def test_lookahead_brings_modules_down_when_room_frees_up():
    site = street((0,), slots=1, walkers=2, policy="lookahead")
    simulation = simulate(site, 1)
    assert (homes(simulation, "w0"), homes(simulation, "w1")) == (["n0"], ["top"])
    simulation = simulate(site, 30, spans={"w0": (0.0, 100)})
    assert homes(simulation, "w1") == ["n0"] and len(of(simulation, Migration)) == 1


def test_lookahead_leaves_someone_who_stands_on_a_boundary_alone():
    def handovers(policy):
        site = street((0, 390), noise_m=10, policy=policy)
        site = replace(site, timing=replace(site.timing, report_s=1.0))
        return metrics(simulate(site, 400, walk((0, 194))))["handovers"]

    assert handovers("lookahead") == 0 < handovers("dapt")


@pytest.mark.parametrize(("speed_mps", "chosen"), [(2, "n2"), (10, "n3")])
def test_lookahead_takes_a_shorter_stay_near_the_modules_if_it_lasts(speed_mps, chosen):
    site = street((-150, 0, 220, 360), slots=0, above=0, policy="lookahead")
    site = replace(site, nodes=(replace(site.nodes[0], slots=1), *site.nodes[1:]))
    simulation = simulate(site, 210 / speed_mps, walk((0, 0), (500 / speed_mps, 500)))
    assert [handover.destination for handover in of(simulation, Handover)] == [chosen]


@pytest.mark.parametrize(("walkers", "home"), [(1, "n1"), (4, "n0")])
def test_lookahead_spares_a_move_of_little_gain_in_a_crowd(walkers, home):
    site = street(slots=4, walkers=walkers, policy="lookahead")
    site = replace(site, nodes=(*site.nodes, Node("beside", 2, *at(700))))
    walks = {walker.id: walk((0, 0)) for walker in site.walkers} | {"w0": walk((0, 0), (30, 300))}
    simulation = Simulation(site, 60, Measurements(walks))
    simulation.run()
    assert len(of(simulation, Handover)) == 1 and homes(simulation) == [home]


@pytest.mark.parametrize("every_report", [False, True])
@pytest.mark.parametrize(("others", "controllers"), [(2, ["n1", "n2"]), (3, ["n1", "n2", "n1", "n2"])])
def test_in_a_crowd_lookahead_hands_a_user_back_towards_their_modules(others, controllers, every_report):
    site = street((-300, 0, 300), slots=0, above=0, walkers=1 + others, policy="lookahead")
    slots = {"n0": 1, "n2": others}
    nodes = [replace(node, slots=slots.get(node.id, 0)) for node in site.nodes]
    site = replace(site, nodes=(*nodes, Node("beside", 2, *at(700), slots=0)))
    way = walk((0, -300), (30, 250), (35, 150), (80, 150), (90, 300))
    walks = {walker.id: walk((0, 300)) for walker in site.walkers} | {"w0": way}
    simulation = Simulation(site, 120, Measurements(walks), every_report=every_report)
    simulation.run()
    handovers = of(simulation, Handover)
    assert [handover.destination for handover in handovers] == controllers
    assert {handover.reason for handover in handovers} == {"planned"} and homes(simulation) == ["n0"]


@pytest.mark.parametrize("noise_m", [0, 10])
@pytest.mark.parametrize("policy", BUILT_IN)
def test_a_walker_just_outside_every_disc_goes_from_node_to_node(policy, noise_m):
    site = street((0, 300, 600, 900), noise_m=noise_m, policy=policy)
    site = replace(site, timing=replace(site.timing, report_s=1.0))
    way = Walk([(0, *at(0, 210)), (200, *at(900, 210))])
    simulation = Simulation(site, 200, Measurements({"w0": way}), every_report=True)
    # As in the field, where nothing stops at a disc's edge.
    device = simulation.devices["w0"]
    device.walking._emulate = device.session.attachment._emulate_coverage = False
    simulation.run()
    assert [handover.destination for handover in of(simulation, Handover)] == ["n1", "n2", "n3"]
