"""Whole simulated trials in `standby` mode, and what their folders say that it cost."""

import pytest

from fogtrail.application import Module
from fogtrail.protocol.records import Event, Handover, Migration
from fogtrail.site import Links
from tests.e2e.runs import table
from tests.e2e.sites import node, walking, write_site
from tests.needs import fogtrail
from tests.trials.simulation.simulator.street import of, simulate, street, walk
from trials.results.store.reader import Trial


def heavy_street(**settings):
    site = street(migration="standby", links=Links(node_mbps=30), **settings)
    site.applications["chain"].modules["m0"] = Module(run="x.py:x", params={"state_mb": 16})
    return site


def outcomes(simulation):
    return [(event.node, event.data["outcome"]) for event in of(simulation, Event) if event.kind == "standby"]


@pytest.mark.parametrize("noise_m", [0, 10])
def test_a_walker_who_stops_keeps_the_standby_for_when_they_go_on(noise_m):
    site = heavy_street(noise_m=noise_m)
    simulation = simulate(site, 320, walk((0, 0), (60, 90), (180, 90), (320, 300)))
    (handover,), (move,) = of(simulation, Handover), of(simulation, Migration)
    assert move.mode == "standby" and move.t - handover.t < 0.1
    assert outcomes(simulation)[0] == ("n1", "used")


def test_a_walker_who_turns_back_before_the_handover_has_the_state_sent_the_other_way():
    simulation = simulate(heavy_street(easts_m=(0, 300, -300)), 280, walk((0, 0), (50, 80), (280, -280)))
    (handover,), (move,) = of(simulation, Handover), of(simulation, Migration)
    assert (move.mode, move.destination) == ("standby", "n2") and move.t - handover.t < 0.1
    assert outcomes(simulation)[:2] == [("n1", "unused"), ("n2", "used")]


def test_a_standby_that_the_walk_ends_with_is_counted():
    simulation = simulate(heavy_street(), 30, walk((0, 0), (30, 60)))
    (event,) = (event for event in of(simulation, Event) if event.kind == "standby")
    assert event.data["outcome"] == "ended" and event.data["bytes"] > 16 * 2**20


def test_the_summary_and_the_report_count_what_standbys_cost(tmp_path):
    nodes = [node("a"), node("b", 300), node("c", -300), node("parent", 0, 2)]
    walker = walking(tmp_path, "w", [(0, 0), (20, 80), (80, -280)], app="ecg-heavy")
    site = write_site(tmp_path, nodes, [walker], migration="standby", links={"node_mbps": 300})
    fogtrail("simulate", site, "--out", tmp_path / "trial", "--seconds", 80)
    with Trial(tmp_path / "trial") as trial:
        standbys, backups = trial.summary["standbys"], trial.summary["backups"]
    costs = [row["data"] for row in table(tmp_path / "trial", "events") if row["kind"] == "standby"]
    wrong = [cost for cost in costs if cost["outcome"] == "unused"]
    assert standbys["used"] >= standbys["unused"] == len(wrong) > 0
    assert standbys["wasted_bytes"] >= sum(cost["state_bytes"] for cost in wrong) > 10 * 2**20
    assert standbys["bytes"] == sum(cost["bytes"] for cost in costs) > standbys["wasted_bytes"]
    assert standbys["cpu_s"] > 0
    assert backups["most_mb_on_a_node"] * 1e6 >= standbys["largest_state_bytes"]
    assert "wasted (MB)" in (tmp_path / "trial" / "report.html").read_text()
