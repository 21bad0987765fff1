import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from fogtrail.protocol.records import DeviceStatus, NodeStatus, Position, TaskDone
from fogtrail.site_file import load_site
from tests.trials.simulation.simulator.street import at
from trials import open_trial
from trials.cli import main
from trials.results.store.writer import Setup, TrialWriter

EXAMPLE = Path(__file__).parents[4] / "examples" / "policy" / "roomiest.py"


def write_site(folder, easts_m=(0, 300), name="site.toml", walker="speedup = 20"):
    nodes = "".join(
        '[[nodes]]\nid = "n{}"\nlevel = 1\nlat = {}\nlon = {}\n'.format(east_m, *at(east_m))
        for east_m in easts_m
    )
    path = folder / name
    path.write_text(f'name = "s"\n{nodes}[[walkers]]\nid = "w"\napp = "steps"\n{walker}\n')
    return path


def simulate(site, out, *more):
    status = main(["simulate", str(site), "--out", str(out), "--no-report", *map(str, more)])
    return status, json.loads((out / "summary.json").read_text()) if status < 2 else None


def test_it_writes_a_whole_trial_under_the_example_policy(tmp_path, capsys):
    site, out = write_site(tmp_path, walker="lat = {}\nlon = {}".format(*at(0))), tmp_path / "out"
    assert (
        main(["simulate", str(site), "--out", str(out), "--seconds", "9", "--policy", f"{EXAMPLE}:Roomiest"])
        == 0
    )
    assert capsys.readouterr().out.strip() == str(out / "report.html")
    with open_trial(out) as trial:
        summary, tasks = trial.summary, list(trial.rows("tasks"))
    assert summary["mode"] == "simulated" and summary["telemetry"]["complete"]
    assert [task["seq"] for task in tasks] == list(range(summary["tasks"]["sent"]))
    assert simulate(site, out, "--seconds", 1)[0] == 2


def test_the_same_seed_gives_the_same_tables_in_any_process(tmp_path):
    def tables(name, seed, hash_seed):
        command = [sys.executable, "-m", "trials", "simulate", write_site(tmp_path), "--out", tmp_path / name]
        command += ["--seconds", "30", "--seed", seed, "--no-report", "--policy", "lookahead"]
        subprocess.run(
            command, env={**os.environ, "PYTHONHASHSEED": hash_seed}, capture_output=True, check=False
        )
        with open_trial(tmp_path / name) as trial:
            return [list(trial.rows(table)) for table in ("tasks", "migrations", "handovers", "events")]

    assert tables("a", "1", "1") == tables("b", "1", "2") != tables("c", "2", "1")


def test_lost_tasks_and_a_broken_policy_fail_the_run(tmp_path, caplog):
    far = write_site(tmp_path, walker="lat = {}\nlon = {}".format(*at(900)))
    status, summary = simulate(far, tmp_path / "far", "--seconds", 5)
    assert status == 1 and summary["tasks"]["lost"] == summary["tasks"]["sent"] > 0
    (tmp_path / "bad.py").write_text(
        "from edge_node.policies import Dapt\nclass Bad(Dapt):\n  place = None\n"
    )
    near = write_site(tmp_path, walker="lat = {}\nlon = {}".format(*at(0)))
    assert simulate(near, tmp_path / "bad", "--seconds", 1, "--policy", f"{tmp_path}/bad.py:Bad")[0] == 1
    assert "the policy Bad raised an error" in caplog.text


@pytest.mark.parametrize("more", [(), ("--seconds", "nan"), ("--seconds", 1, "--policy", "dpat")])
def test_bad_arguments_leave_no_folder(tmp_path, more):
    assert simulate(write_site(tmp_path), tmp_path / "out", *more)[0] == 2
    assert not (tmp_path / "out").exists()


def test_a_replay_takes_the_recorded_walk_and_the_measured_times(tmp_path):
    site = load_site(write_site(tmp_path))
    rate_hz = site.catalogue["steps"].rate_hz
    count = round(30 * rate_hz)
    with TrialWriter.create(tmp_path / "field", site, Setup("field")) as writer:
        writer.add_all(Position(t, "p7", *at(10 * t)) for t in range(31))
        writer.add_all(
            TaskDone(n / rate_hz, "p7", 1, n, 47, 0.01, "n0", False, 4, 3, b"\x80") for n in range(count)
        )
        writer.add(DeviceStatus(30, "p7", 1, "steps", "n0", count, count, 0, link_rtt_ms=40, final=True))
        writer.add(NodeStatus(1, "n0", 1, *at(0), None, [], 1, 8, 1, module_ms={"steps/counter": 4.0}))
    status, same = simulate(tmp_path / "field", tmp_path / "same", "--policy", "maas")
    assert (status, same["handovers"], same["tasks"]["completed"]) == (0, 1, count)
    assert same["latency_ms"]["p50"] == pytest.approx(47, abs=0.3)
    other = write_site(tmp_path, (150,), "other.toml")
    assert simulate(tmp_path / "field", tmp_path / "moved", "--nodes", other)[1]["handovers"] == 0
    assert simulate(tmp_path / "same" / "site.toml", tmp_path / "again", "--seconds", 30)[1]["handovers"] == 1
