"""Nothing is lost when InfluxDB and the recorder fail in mid-trial, with real daemons and a real device."""

import json
import re
import signal
import time

import pytest

from tests.needs import program, until
from tests.trials.live.dashboard.fleet import Fleet
from trials import open_trial
from trials.live.recording.influx import InfluxClient
from trials.live.recording.influxd import PrivateInflux


@pytest.mark.parametrize("away_s", [3, pytest.param(60, marks=pytest.mark.soak)])
def test_the_counts_agree_after_influxdb_stops_and_record_is_killed(tmp_path, away_s):
    def shown():
        return fleet.frame()["totals"]["completed"]

    def has_database():
        with InfluxClient(influxd.influx) as client:
            return [influxd.influx.database] in client.query("SHOW DATABASES")[0].get("values", [])

    def points():
        with InfluxClient(influxd.influx) as client:
            return [seq for series in client.query("SELECT seq FROM task") for _, seq in series["values"]]

    with PrivateInflux(tmp_path / "influxd", program("influxd")) as influxd, Fleet(tmp_path) as fleet:
        options = ["--trial", "walk", "--influx", influxd.influx.url]
        fleet.start_nodes()
        recorder = fleet.start_recorder(*options)
        until(lambda: fleet.frame()["trial"]["state"] == "recording")
        walker = fleet.start_walker()
        until(shown)
        until(has_database)
        until(points)

        influxd.stop()
        stopped_at = time.monotonic()
        until(lambda: "InfluxDB is unavailable" in [alert["title"] for alert in fleet.frame()["alerts"]])
        time.sleep(away_s / 3)
        before = shown()
        recorder.kill()
        assert recorder.wait() == -signal.SIGKILL
        time.sleep(away_s / 3)
        recorder = fleet.start_recorder(*options)
        assert shown() >= before
        time.sleep(max(0, stopped_at + away_s - time.monotonic()))
        influxd.start()
        before = shown()
        until(lambda: shown() > before)

        walker.send_signal(signal.SIGINT)
        assert walker.wait(60) == 0
        until(lambda: fleet.frame()["walkers"][0]["state"] == "ended")
        on_screen = shown()
        recorder.send_signal(signal.SIGINT)
        assert recorder.wait(120) == 0
        in_influxdb = sorted(points())

    # What the device printed itself, which never went through the recorder.
    sent = int(re.search(r"of (\d+) tasks completed", fleet.log("w1"))[1])
    with open_trial(fleet.out / "walk") as trial:
        in_folder = [task["seq"] for task in trial.rows("tasks")]
    assert in_folder == in_influxdb == [*range(sent)]
    assert on_screen == sent > 50 * away_s
    summary = json.loads((fleet.out / "walk/summary.json").read_text())
    assert summary["tasks"]["sent"] == sent and summary["telemetry"]["complete"]
