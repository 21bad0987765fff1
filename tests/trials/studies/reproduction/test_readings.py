import csv

import pytest

from fogtrail.protocol.records import Migration
from tests.trials.simulation.simulator.street import homes, of, simulate, street, walk
from trials.cli import main
from trials.results.store.paper_metrics import migration_costs
from trials.simulation.simulator.metrics import metrics
from trials.simulation.simulator.output import simulate_into
from trials.simulation.simulator.simulation import Simulation
from trials.studies.reproduction.jobs import Job, outcome_of, site_of
from trials.studies.reproduction.move_costs import other_move_costs

SCHEDULES = {device: {"a": 0, "b": 1, "c": 1} for device in ("w0", "w1")}


def move(module, t, cost_s, cost_j=0.0, device="w0"):
    return Migration(t, device, module, "n0", "n1", "precopy", 1000, 0, 0, 1, {}, cost_s, cost_j)


@pytest.mark.parametrize(
    ("moves", "expected"),
    [
        ([move("a", 1, 1, 1), move("b", 2, 2, 8), move("c", 2.1, 4, 2)], (1 + 4, 1 + 8)),
        ([move("b", 2, 2), move("c", 9, 4)], (6, 0)),
        ([move("b", 2, 2), move("b", 3, 4)], (6, 0)),
        ([move("b", 2, 2), move("c", 2, 4, device="w1")], (6, 0)),
        ([move("b", 2, 2, device="other"), move("c", 2, 4, device="other")], (6, 0)),
    ],
)
def test_only_the_dearest_of_a_users_moves_side_by_side_counts(moves, expected):
    assert migration_costs(moves, SCHEDULES) == migration_costs(moves[::-1], SCHEDULES) == expected


def test_a_trials_summary_has_the_papers_migration_cost(tmp_path):
    job = Job("maas", "ecg", 1000, 3, 100, site="small")
    found = outcome_of(job)[100]
    summary = simulate_into(tmp_path / "trial", Simulation(site_of(job), 100), {})
    assert summary["paper"]["cmwc"] == pytest.approx(found["cmwc"])
    assert found["cmwc"] < 0.9 * found["cmwc_all_moves"]


@pytest.mark.parametrize(
    ("policy", "after_one", "after_two"), [("dapt", "n1", "n2"), ("dapt-stay", "n0", "n1")]
)
def test_dapt_stay_moves_only_what_has_fallen_out_of_the_cluster(policy, after_one, after_two):
    site = street((0, 300, 600), policy=policy)
    assert homes(simulate(site, 40, walk((0, 0), (30, 300)))) == [after_one]
    assert homes(simulate(site, 70, walk((0, 0), (60, 600)))) == [after_two]


def test_the_central_controller_adds_the_way_up_and_down_to_a_move():
    site = street(policy="urmila-linked")
    simulation = simulate(site, 40, walk((0, 0), (30, 300)))
    found, moves = metrics(simulation), of(simulation, Migration)
    other = other_move_costs(site, moves, found)
    assert len(moves) == 1
    assert other["cmwc_charged"] - found["cmwc"] == pytest.approx(0.050 * (0.5 + 0.5 * 0.3))
    assert other["tit_charged"] - found["tit"] == pytest.approx(5)


def test_the_study_writes_each_claim_under_each_reading(tmp_path):
    command = ["reproduce", "--out", str(tmp_path), "--small", "--devices=2", "--seconds=2", "--app=eeg"]
    assert main(command) == 2
    assert main([*command, "--study=readings", "--seeds=1", "--jobs=1"]) == 0
    claims, bound = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines()))
        for name in ("claims.csv", "bound.csv")
    )
    deployment = {(r["policy"], r["against"]): r["difference"] for r in claims if r["metric"] == "pdt_ms"}
    assert deployment["dapt-stay", "urmila-linked-charged"].startswith("-")
    assert len(bound) == 8 and all(float(row["awct"]) >= float(row["bound"]) > 0 for row in bound)
