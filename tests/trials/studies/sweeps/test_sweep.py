import csv
import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import trials
from fogtrail.errors import InputError
from tests import needs
from trials.cli import main
from trials.studies.sweeps import sweep as sweeping


@pytest.fixture
def threads(monkeypatch):
    """An executor that starts at once, and no report."""
    monkeypatch.setattr(sweeping, "write_pooled", lambda *_: None)
    with ThreadPoolExecutor(1) as executor:
        yield executor


def rows_of(out):
    with (out / "results.csv").open() as file:
        return list(csv.DictReader(file))


def test_one_command_gives_rows_that_equal_single_runs(park, tmp_path, capsys):
    out, vary = tmp_path / "s", ["--vary", "policy=dapt,maas,urmila", "--vary", "walkers.app=ecg,eeg"]
    assert main(["sweep", str(park), "--out", str(out), "--seconds", "8", "--seeds", "2", *vary]) == 0
    assert capsys.readouterr().out.startswith("With walkers.app = ecg:\n")
    rows = rows_of(out)
    assert list(rows[0])[:3] == ["policy", "walkers.app", "seed"]
    assert len({(row["policy"], row["walkers.app"], row["seed"]) for row in rows}) == len(rows) == 12
    assert len({row["latency_ms.mean"] for row in rows}) > 4
    for index, row in enumerate(rows):
        settings = {"policy": row["policy"], "walkers.app": row["walkers.app"], "seed": int(row["seed"])}
        with trials.simulate(park, seconds=8, out=tmp_path / str(index), settings=settings) as trial:
            summary = trial.summary
        for key in ("latency_ms", "tasks", "traffic_bytes"):
            assert {name: float(row[f"{key}.{name}"]) for name in summary[key]} == summary[key]
    page = (out / "report.html").read_text()
    assert page.index("mean latency") < page.index("<table")


def test_a_script_needs_no_main_guard_and_outlives_failed_and_killed_runs(park, tmp_path):
    (tmp_path / "script.py").write_text(
        "import json, trials\n"
        "vary = {'policy': ['dapt', 'my.py:Broken', 'my.py:Fatal', 'my.py:FatalOnce']}\n"
        f"print(json.dumps(trials.sweep({str(park)!r}, seconds=3, out='s', seeds=1, vary=vary).to_pylist()))\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    good, broken, fatal, once = json.loads(done.stdout)
    assert "4 of 4 runs done" in done.stderr
    assert [row["status"] for row in (good, broken, fatal, once)] == [
        "finished",
        "failed",
        "failed",
        "finished",
    ]
    assert "no idea" in broken["error"] and "killed twice" in fatal["error"]
    assert broken["latency_ms.mean"] is None
    assert once["latency_ms.mean"] == good["latency_ms.mean"]
    assert "failed, and is left out" in (tmp_path / "s/report.html").read_text()


def test_it_resumes_grows_and_repeats_but_never_mixes(park, tmp_path, threads):
    out = tmp_path / "s"

    def sweep(seeds=2, seconds=2, mbps=(30, 100.5)):
        return trials.sweep(park, seconds, out, seeds, {"links.node_mbps": mbps}, threads)

    def trial_ids():
        return {json.loads(file.read_text())["trial"] for file in out.glob("runs/*/summary.json")}

    first, made = sweep(), trial_ids()
    assert first.to_pandas()["links.node_mbps"].tolist() == [30, 30, 100.5, 100.5]
    (out / "runs.jsonl").write_bytes((out / "runs.jsonl").read_bytes()[:-9])
    assert sweep() == first
    assert len(made & trial_ids()) == 3 and len(list(out.glob("failed/*/summary.json"))) == 1
    made = trial_ids()
    assert sweep(seeds=3).num_rows == 6 and made < trial_ids()
    for changes in ({"seeds": 1}, {"seeds": 3, "seconds": 3}, {"seeds": 3, "mbps": [5]}):
        with pytest.raises(InputError, match="new folder"):
            sweep(**changes)
    park.write_text(park.read_text().replace("[15, 20]", "[1, 2]"))
    with pytest.raises(InputError, match=r"before site\.toml changed"):
        sweep(seeds=3)
    shutil.rmtree(park.parent)
    sweeping.run_sweep(*sweeping.stored_grid(out), tmp_path / "again", threads)
    assert rows_of(tmp_path / "again") == rows_of(out)


def test_trials_share_a_large_crowd(park, tmp_path, threads):
    park.with_name("crowd.movements").write_text("0 0 0 9 9 9\n0 1 1 9 5 5\n" + "# padding\n" * 110_000)
    park.write_text(park.read_text() + '[[crowds]]\nfile = "crowd.movements"\norigin = [-37.8, 144.96]\n')
    table = trials.sweep(park, 1, tmp_path / "s", 1, {"crowds.count": [1, 2]}, threads)
    assert table["devices"].to_pylist() == [3, 4]
    assert [file.stat().st_nlink for file in tmp_path.glob("s/runs/*/tracks/*/*")] == [3, 3]


def test_a_setting_reaches_one_entry_or_all(park, tmp_path):
    settings = {"nodes.slots": 3, "nodes.b.slots": 1, "nodes.0.mips": 900, "radio.preset": "wifi-2.4"}
    with trials.simulate(park, 1, tmp_path / "t", settings | {"area": None}) as trial:
        assert [(node.slots, node.mips) for node in trial.site.nodes[:3]] == [(3, 900), (1, 3500), (3, 3500)]
        assert (trial.site.radio.preset, trial.site.area) == ("wifi-2.4", None)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--vary polcy=dapt", "Did you mean `policy`?"),
        ("--vary node_mbps=1,2", "Did you mean `links.node_mbps`?"),
        ("--vary policy=dapt,mas", "Did you mean `maas`?"),
        ("--vary migration=live,hot", "migration = hot"),
        ("--vary links.node_mbps=30,-1", "links.node_mbps = -1"),
        ("--vary links.node_mbps=30,fast", "expected a number"),
        ("--vary links.node_mbps=30,30.0", "twice"),
        ("--vary links.up_ms=[1,2],[-3]", "links.up_ms = [-3]"),
        ("--vary nodes.z.slots=1", "no entry `z`"),
        ("--vary walkers.app=ecg,egg", "egg"),
        ("--vary seed=1,2", "--seeds"),
        ("--vary policy=dapt,", "needs a key and its values"),
        ("--vary policy=optimal --live", "simulator only"),
        ("--seeds 0", "out of range"),
        (
            "--seeds 1000000000 --vary policy=dapt,maas",
            "2,000,000,000 runs (2 of policy × 1,000,000,000 seeds)",
        ),
    ],
)
def test_bad_input_is_refused_before_anything_runs(park, tmp_path, capsys, options, said):
    assert main(["sweep", str(park), "--out", str(tmp_path / "s"), "--seconds", "5", *options.split()]) == 2
    assert said in capsys.readouterr().err
    assert not (tmp_path / "s").exists()


@pytest.mark.soak
def test_a_live_sweep(park, tmp_path):
    options = ["--seconds", 3, "--seeds", 1, "--vary", "policy=dapt,maas", "--live", "--runtime", "process"]
    needs.fogtrail("sweep", park, "--out", tmp_path / "s", *options)
    for row in rows_of(tmp_path / "s"):
        with trials.open_trial(tmp_path / "s" / row["folder"]) as trial:
            assert (trial.summary["mode"], trial.summary["policy"]) == ("emulated", row["policy"])
            assert trial.summary["tasks"]["completed"] == int(row["tasks.completed"]) > 0
