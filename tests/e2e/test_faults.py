"""Faults from the site file, done to real processes. `-m soak -s` runs the whole matrix and prints its table."""

import pytest

from edge_node.runtimes.selection import docker_problem
from tests.e2e.runs import ENDLESS, LIGHT, assert_exact, print_gaps, start_run, table
from tests.e2e.sites import CHURNING, DIAMOND, RESTLESS, SINGLE, fault, node, standing, walking, write_site
from tests.needs import need

PHASES = {
    "live": ("start", "copy", "catch_up", "switch"),
    "precopy": ("start", "copy", "stop", "switch"),
    "postcopy": ("start", "stop", "fetch", "switch"),
}


@pytest.fixture(params=["docker", "process"])
def options(request):
    need(request.param == "process" or not docker_problem(), "Docker")
    return "--runtime", request.param, "--no-influx"


def test_results_are_exact_when_a_controller_a_host_a_broker_or_a_container_dies(tmp_path):
    """Each walker has two nodes to itself, so that however slow the machine, none suffers two crashes at once."""
    kinds = {
        "controller": "kill-node",
        "host": "kill-node",
        "broker": "kill-broker",
        "container": "kill-container",
        "restart": "restart-node",
    }
    nodes, walkers, faults = [], [], []
    for index, (name, kind) in enumerate(kinds.items()):
        near, far = node(f"{name}-near", 1000 * index), node(f"{name}-far", 1000 * index + 100)
        if name == "host":
            near["slots"] = 0
            nodes.append(node("host-spare", 1000 * index + 150, mips=1000))
        nodes += [near, far]
        walkers.append(standing(name, 1000 * index))
        faults.append(fault(kind, (far if name == "host" else near)["id"], 2 + index / 2))
    with start_run(write_site(tmp_path, nodes, walkers, faults=faults), *ENDLESS, *LIGHT) as run:
        run.hear("restart-node restart-near has ended")
        for name in ("controller", "host", "broker", "restart"):
            run.hear(f"{name}/only restored")
        run.see_results_flow()
        run.stop()
    trial = tmp_path / "trial"
    assert_exact(trial, dict.fromkeys(kinds, SINGLE))
    events = table(trial, "events")
    assert [row["node"] for row in events if row["kind"] == "container-died"] == ["container-near"]
    assert not [row for row in events if row["kind"] == "fault-missed"]


def test_results_are_exact_through_silences_bad_links_and_the_death_of_parent_and_root(tmp_path):
    nodes = [
        node("a", slots=3),
        node("b", 100, slots=5),
        node("parent", 0, 2, slots=0),
        node("root", 0, 3, slots=0),
    ]
    faults = [
        fault("degrade-link", "w", 0.5, delay_ms=40, loss=0.2, for_s=2),
        fault("kill-node", "root", 1),
        fault("kill-node", "parent", 2),
        fault("cut-link", "a", 4, peer="b", for_s=2.5),
        fault("pause-node", "a", 9, for_s=2.5),
    ]
    site = write_site(tmp_path, nodes, [standing("w", app=DIAMOND)], faults=faults, timing={})
    with start_run(site, *ENDLESS, *LIGHT) as run:
        run.hear("pause-node a has ended")
        run.see_results_flow()
        run.stop()
    trial = tmp_path / "trial"
    assert_exact(trial, {"w": DIAMOND})
    lost = {row["data"]["peer"] for row in table(trial, "events") if row["kind"] == "node-lost"}
    assert lost >= {"root", "parent", "a"}


def test_nothing_is_lost_when_one_migration_in_twenty_fails(tmp_path):
    nodes = [node(name, 50 * index) for index, name in enumerate("abcd")]
    site = write_site(
        tmp_path, nodes, [standing("w", app=DIAMOND)], faults=[fault("fail-migrations", None, 0, share=0.05)]
    )
    with start_run(site, *ENDLESS, *LIGHT, "--policy", RESTLESS, "--migration", "precopy") as run:
        run.hear("moved: ", 20)
        run.hear("`fail-migrations` fault chose it", timeout=240)
        run.see_results_flow()
        run.stop()
    assert assert_exact(tmp_path / "trial", {"w": DIAMOND})["failed_migrations"] > 0


def kill_in_phases(folder, mode, role, phases, options, env=None, app=SINGLE, walk_s=4, **settings):
    """Each phase has a walker and a street of its own. They walk in turn, and the destination takes control."""
    nodes, walkers, faults = [node("parent", 0, 2, slots=20)], [], []
    for index, phase in enumerate(phases):
        east_m, start_s = 1000 * index, 1 + 3 * index
        nodes += [node(f"source-{phase}", east_m), node(f"destination-{phase}", east_m + 250)]
        if role == "destination":
            nodes.append(node(f"spare-{phase}", east_m + 250, north_m=180))
        stops = [(0, east_m), (start_s, east_m), (start_s + walk_s, east_m + 230)]
        walkers.append(walking(folder, phase, stops, app))
        faults.append(fault("kill-node", f"{role}-{phase}", 0, phase=phase))
    site = write_site(folder, nodes, walkers, faults=faults, migration=mode, **settings)
    with start_run(site, *ENDLESS, *options, env=env) as run:
        run.hear("fault: kill-node", len(phases))
        run.see_results_flow()
        run.stop()
    assert_exact(folder / "trial", dict.fromkeys(phases, app))


@pytest.mark.parametrize(
    ("mode", "role", "phases", "broker"),
    [("postcopy", "source", ["stop", "fetch"], "mosquitto"), ("live", "destination", ["switch"], "amqtt")],
)
def test_results_are_exact_when_one_end_of_a_move_dies(tmp_path, mode, role, phases, broker):
    kill_in_phases(tmp_path, mode, role, phases, LIGHT, {"FOGTRAIL_BROKER": broker})


FAILURES = {
    "controller": fault("kill-node", "a", 3),
    "host": fault("kill-node", "b", 3),
    "parent": fault("kill-node", "parent", 3),
    "root": fault("kill-node", "root", 3),
    "controller-broker": fault("kill-broker", "a", 3),
    "host-broker": fault("kill-broker", "b", 3),
    "container": fault("kill-container", "a", 3),
    "restart": fault("restart-node", "a", 3),
    "paused-controller": fault("pause-node", "a", 3, for_s=4),
    "paused-host": fault("pause-node", "b", 3, for_s=4),
    "cut-controller": fault("cut-link", "a", 3, for_s=4),
    "cut-device-link": fault("cut-link", "w", 3, peer="a", for_s=4),
    "degraded-link": fault("degrade-link", "a", 3, delay_ms=50, loss=0.1, for_s=4),
}


@pytest.mark.soak
@pytest.mark.parametrize("name", FAILURES)
def test_each_failure(tmp_path, options, name):
    """Each of the four nodes hosts some of the five modules, until it fails."""
    nodes = [
        node("a", slots=2),
        node("b", 100, slots=1),
        node("parent", 0, 2, slots=1),
        node("root", 0, 3, slots=8),
    ]
    # Without the root, the others are a slot short.
    spare = [node("spare", 2000)] * (name == "root")
    site = write_site(
        tmp_path, nodes + spare, [standing("w", app=DIAMOND)], faults=[FAILURES[name]], timing={}
    )
    with start_run(site, *ENDLESS, *options) as run:
        run.hear("fault: ")
        run.see_results_flow()
        run.stop()
    trial = tmp_path / "trial"
    assert_exact(trial, {"w": DIAMOND})
    assert {row["node"] for row in table(trial, "placements") if row["reason"] == "placed"} == {
        each["id"] for each in nodes
    }
    print_gaps(trial, name)


@pytest.mark.soak
@pytest.mark.parametrize("role", ["source", "destination"])
@pytest.mark.parametrize("mode", PHASES)
def test_each_end_of_a_move_dying_in_each_phase(tmp_path, options, mode, role):
    kill_in_phases(tmp_path, mode, role, PHASES[mode], options, timing={})
    print_gaps(tmp_path / "trial", f"{mode}: {role}")


@pytest.mark.soak
@pytest.mark.parametrize("role", ["source", "destination"])
@pytest.mark.parametrize("feed", ["inputs", "changes"])
def test_each_end_of_a_standby_dying_in_each_phase(tmp_path, options, feed, role):
    """Only a standby that follows by changes has a `copy` phase, for the last of them."""
    app, copy = (CHURNING, []) if feed == "inputs" else (SINGLE, ["copy"])
    phases = ["prefill", "follow", "start", *copy, "catch_up", "switch"]
    kill_in_phases(tmp_path, "standby", role, phases, options, app=app, walk_s=12, timing={})
    print_gaps(tmp_path / "trial", f"standby by {feed}: {role}")
