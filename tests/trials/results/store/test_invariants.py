"""The published figures against arithmetic, on made-up and on simulated trials."""

import json
import math
import tempfile
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fogtrail.protocol.records import Migration, TasksLost
from fogtrail.site import Fault, Model
from fogtrail.site_file import load_site
from tests.trials.live.recording.rig import status, task
from tests.trials.results.store.made_up import write_trial
from trials import open_trial
from trials.live.progress import summary_lines
from trials.live.recording import points
from trials.live.recording.validation import screen
from trials.results.store.waits import RunningEnergy
from trials.results.store.writer import Setup, TrialWriter
from trials.simulation.simulator.output import simulate_into
from trials.simulation.simulator.simulation import Simulation

SITE = load_site(Path(__file__).parents[3] / "fixtures/v1/site/site.toml")
IDLE_W = Model().idle_w


def waiting(latencies_ms, interval_s=0.1, device="w1"):
    """Tasks that only wait, costed as a device does."""
    tasks = [task(seq * interval_s, seq, device, ms) for seq, ms in enumerate(latencies_ms)]
    for done in tasks:
        done.energy_j = IDLE_W * done.latency_ms / 1000
    return tasks


def assert_adds_up(trial):
    summary, rows, model = trial.summary, list(trial.rows("tasks")), SITE.model
    tasks, latency = summary["tasks"], summary["latency_ms"]
    assert tasks["sent"] == tasks["completed"] + tasks["lost"]
    assert summary["paper"]["tit"] <= tasks["interrupted"] == sum(row["interrupted"] for row in rows)
    assert 0 < latency["min"] <= latency["p50"] <= latency["p95"] <= latency["p99"] <= latency["max"]
    for row in rows:
        parts_ms = row["link_ms"], row["queue_ms"], row["module_ms"]
        assert min(parts_ms) >= 0 and sum(parts_ms) == pytest.approx(row["latency_ms"], abs=1e-5)
    assert summary["energy_j"]["total"] == pytest.approx(sum(row["energy_j"] for row in rows), rel=1e-6)
    for device in trial.devices:
        own = [row for row in rows if row["device"] == device]
        span_s = max(row["due_s"] + row["latency_ms"] / 1000 for row in own) - own[0]["due_s"]
        assert sum(row["energy_j"] for row in own) <= max(model.cpu_w, model.transmit_w) * span_s


@settings(max_examples=25, deadline=None)
@given(
    st.lists(st.tuples(st.integers(1, 9), st.sampled_from([2, 30, 100, 170, 2500])), min_size=1, max_size=8)
)
def test_idle_energy_is_the_power_times_the_time_in_which_any_task_waited(runs):
    latencies_ms = [ms for count, ms in runs for _ in range(count)]
    ends_ms = np.maximum.accumulate([100 * seq + ms for seq, ms in enumerate(latencies_ms)])
    waited_ms = len({ms for seq, end in enumerate(ends_ms) for ms in range(100 * seq, end)})
    with tempfile.TemporaryDirectory() as folder:
        with TrialWriter.create(Path(folder), SITE, Setup("simulated")) as writer:
            seq = 0
            for count, ms in runs:
                writer.add_run("w1", seq, count, seq / 10, 0.1, ms, IDLE_W * ms / 1000, "gate")
                seq += count
        with open_trial(folder) as trial:
            assert trial.summary["energy_j"]["total"] == pytest.approx(IDLE_W * waited_ms / 1000)
            assert_adds_up(trial)


def test_an_outage_is_counted_alike_in_the_tables_in_influxdb_and_on_the_dashboard(tmp_path):
    latencies_ms = [12.0] * 10 + [3012.0 - 100 * step for step in range(30)] + [12.0] * 10
    tasks = waiting(latencies_ms)
    with TrialWriter.create(tmp_path, SITE, Setup("field")) as writer:
        for pair in zip(tasks, waiting(latencies_ms, device="w2"), strict=True):
            writer.add_all(pair)
            writer.commit()
    with open_trial(tmp_path) as trial:
        assert_adds_up(trial)
        summary, rows = trial.summary, [row for row in trial.rows("tasks") if row["device"] == "w1"]
        lines = [line for block in range(0, 100, 3) for line in points.task_lines(trial, block, block + 3)]
    assert summary["energy_j"]["total"] == pytest.approx(2 * IDLE_W * (19 * 0.012 + 3.012))
    assert summary["paper"]["aect_j"] == pytest.approx(IDLE_W * np.mean(latencies_ms) / 1000)
    assert [row["seq"] for row in rows if row["interrupted"]] == list(range(10, 41))
    assert summary["paper"]["tit"] == 0
    sent = [dict(f.split("=") for f in line.split()[1].split(",")) for line in lines if "=w1," in line]
    assert [float(point["energy_j"]) for point in sent] == [row["energy_j"] for row in rows]
    assert [point["interrupted"] == "1i" for point in sent] == [row["interrupted"] for row in rows]
    running = RunningEnergy(IDLE_W)
    shown_j = [running.of("w1", done.t, done.latency_ms, done.energy_j) for done in tasks]
    assert shown_j == pytest.approx([row["energy_j"] for row in rows], abs=1e-8)


def test_a_slow_module_or_a_steady_backlog_is_no_interruption(tmp_path):
    slow = waiting([1500.0] * 5, 2.0)
    for done in slow:
        done.module_ms = 1480.0
    backlog = waiting([20.0 + 50 * seq for seq in range(60)], device="w2")
    assert open_trial(write_trial(tmp_path, SITE, slow + backlog)).summary["tasks"]["interrupted"] == 0


@pytest.mark.parametrize("kind", ["cut-link", "pause-node", "restart-node"])
def test_a_simulated_outage_adds_up(kind, tmp_path):
    site = msgspec.structs.replace(SITE, faults=(Fault(kind, 2, "gate", for_s=4),))
    summary = simulate_into(tmp_path, Simulation(site, 10), {})
    assert summary["tasks"]["interrupted"] > 0
    with open_trial(tmp_path) as trial:
        assert_adds_up(trial)


def test_lost_tasks_leave_no_maximum(tmp_path):
    records = [*waiting([10.0 + seq for seq in range(9)]), TasksLost(1, "w1", 1, 9, 2, "buffer")]
    summary = open_trial(write_trial(tmp_path, SITE, [*records, status(2, 11, lost=2, final=True)])).summary
    assert summary["latency_with_lost_ms"] == {"min": 10, "p50": 15, "p95": None, "p99": None, "max": None}
    (line,) = (line for line in summary_lines(summary) if line.startswith("latency"))
    assert "max" not in line and "2 lost" in line


def test_the_downtime_of_a_live_move_is_the_stall_that_the_device_saw(tmp_path):
    tasks = waiting([12.0] * 20 + [47.0] + [12.0] * 20 + [90.0])
    moves = [Migration(t, "w1", "m", "gate", "pond", "live", 300, 0, 9, 1, {"copy": 300}) for t in (2.1, 60)]
    with open_trial(write_trial(tmp_path, SITE, tasks + moves)) as trial:
        assert [row["downtime_ms"] for row in trial.rows("migrations")] == [35, None]
        first, second = points.record_lines(trial, 0, 2)
    assert "downtime_ms=35.0" in first and "downtime_ms" not in second


def test_a_summary_that_could_not_be_renewed_claims_nothing(tmp_path):
    writer = TrialWriter.create(tmp_path, SITE, Setup("field"))
    first = json.loads((tmp_path / "summary.json").read_text())
    writer.facts.unstored = ["device/w1"]
    for summary in (first, writer.finish()):
        assert (summary["tasks"]["sent"], summary["telemetry"]["complete"]) == (None, False)
        assert "unknown sent" in summary_lines(summary)[1]


def test_an_impossible_latency_is_refused_and_its_result_kept():
    tasks = waiting([12.0, 0.0, -3.0, math.nan, 0.2])
    tasks[2].energy_j = 0.0
    (*good, event), refused = screen("device/w1", msgspec.Raw(msgspec.msgpack.encode(tasks)))
    assert ([(done.seq, done.latency_ms) for done in good], refused) == ([(0, 12.0), (4, 1.5)], 3)
    assert [(seq, json.loads(value)) for _, seq, _, value in event.data["tasks"]] == [
        (1, {"total": 1}),
        (2, {"total": 2}),
    ]
