import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fogtrail.protocol.records import (
    Event,
    Handover,
    LinkStatus,
    Migration,
    NodeStatus,
    PlacementChange,
    Position,
    TasksLost,
)
from tests.trials.live.recording.rig import make_site, status
from trials.live.dashboard.alerts import alerts
from trials.live.dashboard.scene import MOST_WALKERS, Scene


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return make_site(tmp_path_factory.mktemp("site"))


def node(t, name, **health):
    return NodeStatus(t, name, 1, -37.8, 144.96, "hall", [], 1, 8, 1, **health)


def placed(t, module, on, reason="placed"):
    return PlacementChange(t, "w1", module, on, "gate", 1, reason, "controller")


def said(t, kind, level="warning", device="w1"):
    return Event(t, kind, f"{kind}. Do this.", level, device)


def scene_of(site, *records, **options):
    """At 100 s, when every node and w1 have just reported."""
    scene = Scene(site, 0.0, **options)
    for record in (*(node(99, each.id) for each in site.nodes), status(99, 10), *records):
        scene.add(record)
    return scene


def titles(scene, now_s=100):
    return [(alert.title, alert.about) for alert in alerts(scene, now_s)]


STORY = [
    placed(1, "a", "gate"),
    placed(1, "b", "gate"),
    placed(2, "c", "hall"),
    Migration(5, "w1", "a", "gate", "pond", "live", 500, 3, 10, 1, {}),
    placed(4.9, "a", "pond", "migrated"),
    placed(7, "b", "hall", "restored"),
    placed(8, "c", None, "released"),
    status(3, 300),
    Handover(4, "w1", "gate", "pond", "planned", 10),
    Position(1, "w1", 1.0, 1.0),
    Position(6, "w1", 2.0, 2.0),
]


@given(st.permutations(STORY))
def test_the_order_of_arrival_does_not_matter(site, records):
    scene = Scene(site, 0.0)
    for record in records:
        scene.add(record)
    walker = scene.walkers["w1"]
    assert {module: on for module, (on, _) in walker.modules.items()} == {"a": "pond", "b": "hall", "c": None}
    assert (walker.controller, walker.position.lat, scene.migrations, scene.handovers) == ("pond", 2.0, 1, 1)


@pytest.mark.parametrize(
    ("trouble", "alert", "mended"),
    [
        (said(99, "no-fix"), ("No position", "w1"), said(100, "fix", "info")),
        (said(99, "no-coverage"), ("Out of coverage", "w1"), said(100, "coverage", "info")),
        (said(99, "no-room"), ("No room for modules", "w1"), placed(100, "a", "hall")),
        (said(99, "withdrawn"), ("A participant withdrew", "w1"), said(100, "consent", "info")),
        (said(98, "no-fix"), ("No position", "w1"), status(100, 0, session=2)),
        (
            status(99, 10, battery_percent=19.0),
            ("Battery low", "w1 (19%)"),
            status(100, 9, battery_percent=20.0),
        ),
        (status(99, 900, completed=100), ("Results overdue", "w1"), status(100, 1000, completed=990)),
        (node(99, "gate", temperature_c=83.0), ("Node hot or throttled", "gate (83 °C)"), node(100, "gate")),
    ],
)
def test_an_alert_lasts_as_long_as_its_cause(site, trouble, alert, mended):
    scene = scene_of(site, trouble)
    assert titles(scene) == [alert]
    scene.add(mended)
    assert titles(scene) == []


def test_silence_is_noticed_but_not_after_a_clean_end(site):
    scene = scene_of(site, node(110, "gate"), node(110, "hall"))
    assert titles(scene, 110) == [("Node silent", "pond (11 s)"), ("Walker silent", "w1 (11 s)")]
    scene.add(status(101, 10, final=True))
    scene.nodes["pond"].gone = 101, "left"
    assert titles(scene, 110) == []


def test_a_node_that_never_spoke_is_given_time_to_start(site):
    assert titles(Scene(site, 0.0), 20) == []
    assert titles(Scene(site, 0.0), 40)[0][1].startswith("gate (never heard), pond")


def test_a_withdrawal_outlasts_the_walk_and_the_trial(site):
    scene = scene_of(site, said(99, "withdrawn"), status(100, 10, final=True))
    scene.start_afresh()
    (alert,) = alerts(scene, 100)
    assert "fogtrail trial erase" in alert.fix


def test_losses_and_errors_are_alerts_for_a_while(site):
    losses = [TasksLost(t, "w1", 1, 0, 600, "buffer") for t in (98, 99)]
    scene = scene_of(site, *losses, said(99, "telemetry-dropped", "error"), is_simulated=True)
    assert titles(scene) == [("Tasks lost", "w1 (1,200: buffer)"), ("Records dropped", "")]
    assert (titles(scene, 300), scene.lost) == ([], 1200)


def test_a_crowd_in_trouble_is_one_alert_whose_key_changes_only_with_news(site):
    scene = scene_of(site, *(status(90, 1, device=f"p{n}") for n in range(80)))
    (alert,) = alerts(scene, 100)
    assert alert.about.endswith("p4 (10 s) and 75 more")
    assert alerts(scene, 101)[0].key == alert.key
    scene.add(status(90, 1, device="another"))
    assert alerts(scene, 101)[0].key != alert.key


def test_a_simulated_node_is_down_on_its_neighbours_word(site):
    scene = scene_of(
        site, Event(200, "node-lost", "", "warning", node="hall", data={"peer": "gate"}), is_simulated=True
    )
    assert [scene.node_state(each, 300) for each in scene.nodes.values()] == ["lost", "up", "up"]
    scene.add(Event(301, "parent", "", node="gate"))
    assert titles(scene, 302) == []


def test_a_simulated_walkers_first_controller_is_known_from_its_placement(site):
    scene = Scene(site, 0.0, is_simulated=True)
    scene.add(placed(-1, "a", "hall"))
    assert scene.walkers["w1"].controller == "gate"


def test_its_size_is_bounded_and_no_flood_pushes_out_a_note(site):
    scene, sizes = scene_of(site, Event(0, "note", "rain")), []
    for start in (1000, 4000):
        for t in range(start, start + 3000):
            for record in (
                Position(t, "w1", 1.0, 1.0),
                placed(t, f"m{t}", "gate"),
                Migration(t, "w1", "a", "gate", "pond", "live", 500, 3, 10, 1, {}),
                said(t, f"k{t}", "error"),
            ):
                scene.add(record)
        sizes.append(len(pickle.dumps(scene)))
    assert sizes[1] == pytest.approx(sizes[0], rel=0.01)
    assert [line.text for line in scene.notes] == ["rain"]
    for number in range(MOST_WALKERS + 5):
        scene.add(Position(0, f"p{number}", 1.0, 1.0))
    assert len(scene.walkers) == MOST_WALKERS and "w1" in scene.walkers


def test_only_the_latest_period_of_links_is_shown_and_not_for_ever(site):
    def used(t, name, share):
        return LinkStatus(t, "radio", name, None, None, 1.0, share, 0.0)

    assert scene_of(site).busy_links(100) is None
    scene = scene_of(
        site, used(98, "hall", 1.0), used(99, "gate", 0.2), used(99, "pond", 0.7), used(97, "hall", 1)
    )
    assert [link.node for link in scene.busy_links(100)] == ["pond", "gate"]
    assert scene.busy_links(110) == []


def test_one_task_in_flight_is_overdue_once_enough_readings_were_skipped_behind_it(site):
    scene = scene_of(site, status(99, 5, completed=4, skipped=5000))
    assert titles(scene) == []
    scene.add(status(100, 5, completed=4, skipped=6000))
    assert titles(scene) == [("Results overdue", "w1")]
