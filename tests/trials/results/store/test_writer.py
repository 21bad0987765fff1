import json
import shutil
import sqlite3

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from fogtrail.errors import InputError
from fogtrail.protocol.records import Event, TasksLost
from fogtrail.site import Hub, Walker
from fogtrail.site_file import load_site
from tests.trials.live.recording.rig import make_site, status, task
from tests.trials.results.store import made_up
from trials import open_trial
from trials.results.store import tables
from trials.results.store.writer import Setup, TrialWriter


def summary_of(tmp_path, site, records):
    return json.loads((made_up.write_trial(tmp_path / "out", site, records) / "summary.json").read_text())


def test_the_summary_of_a_case_worked_by_hand(site, tmp_path):
    # Of ten tasks: 3 is given up, 4 comes twice, the record of 6 is missing, and 8 and 9 are under way.
    records = [task(seq, seq, latency_ms=10 + 2 * seq, interrupted=seq == 7) for seq in (0, 1, 2, 4, 4, 5, 7)]
    records += [TasksLost(3, "w1", 1, 3, 1, "buffer full"), Event(1, "migration-failed", "no answer")]
    records += [
        status(5, 5, 4, measured_j=3.0, energy_sensor="rapl"),
        status(9, 10, 7, lost=1, measured_j=4.0),
    ]
    summary = summary_of(tmp_path, site, records)
    assert summary["tasks"] == {
        "sent": 10,
        "completed": 6,
        "lost": 4,
        "skipped": 0,
        "duplicated": 1,
        "interrupted": 1,
    }
    assert summary["latency_ms"] == pytest.approx(
        {"mean": 116 / 7, "min": 10, "p50": 18, "p95": 22.8, "p99": 23.76, "max": 24}
    )
    assert (summary["deadline"]["missed"], summary["deadline"]["tasks"]) == (1 + 4, 7 + 4)
    # The second result of task 4 waited through the same 18 ms as the first.
    assert (summary["energy_j"]["total"], summary["energy_j"]["kind"]) == (6 * 0.004, "modelled")
    assert summary["energy_j"]["measured"]["per_task"] == 0.7
    assert summary["paper"]["awct"] == pytest.approx(0.5 * 116 / 7000 + 0.5 * 0.004)
    assert (summary["migrations"], summary["failed_migrations"]) == (0, 1)
    gaps = summary["telemetry"]
    assert (gaps["complete"], gaps["unrecorded_tasks"], gaps["unfinished_devices"]) == (False, 1, ["w1"])


def test_measured_energy_is_shared_only_among_the_tasks_that_the_sensor_saw(site, tmp_path):
    records = [status(1, 100), status(2, 200, measured_j=5.0), status(3, 300)]
    assert summary_of(tmp_path, site, records)["energy_j"]["measured"]["per_task"] == 0.05


def test_a_new_session_starts_its_numbers_again_without_duplicates(site, tmp_path):
    records = [task(s + n / 10, n, session=s) for s in (1, 2) for n in range(3)]
    summary = summary_of(
        tmp_path, site, records + [status(s + 0.5, 3, session=s, final=True) for s in (1, 2)]
    )
    assert summary["tasks"] == {
        "sent": 6,
        "completed": 6,
        "lost": 0,
        "skipped": 0,
        "duplicated": 0,
        "interrupted": 0,
    }


def test_an_empty_trial_has_no_figures_and_says_who_is_missing(site, tmp_path):
    with pytest.raises(KeyboardInterrupt), TrialWriter.create(tmp_path / "out", site, made_up.EMULATED):
        raise KeyboardInterrupt
    trial = open_trial(tmp_path / "out")
    summary = trial.summary
    assert (summary["status"], summary["telemetry"]["absent_devices"]) == ("interrupted", ["w1"])
    assert (
        summary["latency_ms"]["p50"]
        is summary["energy_j"]["per_task"]
        is summary["energy_j"]["measured"]
        is None
    )
    assert [trial.arrow(table).num_rows for table in tables.TABLES] == [0] * len(tables.TABLES)


@given(
    st.lists(
        st.tuples(st.sampled_from("abc"), st.integers(1, 40), st.floats(0.1, 1e4)), min_size=1, max_size=20
    )
)
def test_runs_read_back_as_ordinary_tasks(tmp_path_factory, runs):
    folder = tmp_path_factory.mktemp("runs")
    expected, seqs = [], dict.fromkeys("abc", 0)
    with TrialWriter.create(folder / "out", make_site(folder / "site"), Setup("simulated")) as writer:
        for device, count, latency_ms in runs:
            seq = seqs[device]
            writer.add_run(device, seq, count, seq / 4, 0.25, latency_ms, 0.5, "gate", paper_ms=9.0)
            expected += [(device, n, n / 4, latency_ms) for n in range(seq, seq + count)]
            seqs[device] += count
    with open_trial(folder / "out") as trial:
        assert [tuple(row.values())[:4] for row in trial.rows("tasks")] == sorted(expected)
        summary = trial.summary
    latencies_ms = [row[3] for row in expected]
    found = [summary["latency_ms"][name] for name in ("mean", "p50", "p99")]
    assert found == pytest.approx([np.mean(latencies_ms), *np.percentile(latencies_ms, [50, 99])])
    assert (summary["tasks"]["completed"], summary["paper"]["artt_ms"]) == (len(expected), 9.0)


def test_millions_of_simulated_tasks_take_little_room(site, tmp_path):
    with TrialWriter.create(tmp_path / "out", site, Setup("simulated")) as writer:
        for walker in range(80):
            for run in range(10):
                writer.add_run(f"w{walker}", run * 4000, 4000, run * 40, 0.01, 12.0 + run, 0.004, "gate")
    assert (tmp_path / "out/tables.sqlite").stat().st_size < 200_000
    chunks = open_trial(tmp_path / "out").tasks()
    assert sum(int(chunk["seq"].sum()) for chunk in chunks) == 80 * sum(range(40_000))


def test_the_saved_site_stands_alone_and_holds_no_secret(site, tmp_path):
    here = site.path.parent
    (here / "other").mkdir()
    (here / "other/w1.gpx").write_text((here / "w1.gpx").read_text() + "\n")
    (here / "beat.hea").write_text("beat 1 360\nbeat.dat 212\n")
    (here / "beat.dat").write_bytes(b"123")
    (here / "mine.py").write_text("class Mine: ...\n")
    second = Walker("w2", "code/chain.toml", track="other/w1.gpx", input="beat.hea")
    hub = Hub(influx="http://me:hunter2@hub:8086?p=hunter2")
    changed = replace(site, walkers=(*site.walkers, second), hub=hub, policy="mine.py:Mine", seed=7)
    made_up.write_trial(tmp_path / "out", changed, [])
    shutil.rmtree(here)
    saved = load_site(shutil.move(tmp_path / "out", tmp_path / "moved") / "site.toml")
    assert len({saved.resolve(walker.track).read_text() for walker in saved.walkers}) == 2
    assert saved.resolve(saved.walkers[1].input).with_suffix(".dat").read_bytes() == b"123"
    assert saved.catalogue["chain"].path.with_suffix(".py").is_file()
    assert saved.resolve(saved.policy.removesuffix(":Mine")).is_file()
    assert (saved.hub.influx, saved.seed) == ("http://hub:8086", 7)


def test_nothing_is_overwritten_and_what_is_no_trial_is_refused(site, tmp_path):
    folder = made_up.write_trial(tmp_path / "out", site, [task(0, 0)])
    for taken in (folder, site.path.parent, site.path):
        with pytest.raises(InputError, match="overwritten"):
            TrialWriter.create(taken, site, made_up.EMULATED)
    with pytest.raises(InputError, match="is not a trial"):
        open_trial(tmp_path)
    sqlite3.connect(folder / "tables.sqlite").execute("PRAGMA user_version = 2").connection.close()
    with pytest.raises(InputError, match="Upgrade"):
        open_trial(folder)
    (folder / "tables.sqlite").write_bytes(b"half a copy" * 500)
    with pytest.raises(InputError, match="Copy the whole folder"):
        open_trial(folder)
