import asyncio
import itertools
import json
import subprocess
import sys
import time

import psutil
import pytest

from tests import needs
from tests.trials.live.recording import lone_recorder
from tests.trials.live.recording.rig import Source, eventually, is_listening, status, task
from trials import open_trial
from trials.live.recording.influx import InfluxClient
from trials.live.recording.influx_export import read_cursors


@pytest.mark.parametrize(("away_s", "kills"), [(0, 2), pytest.param(60, 10, marks=pytest.mark.soak)])
def test_the_counts_agree_after_influxdb_stops_and_the_recorder_is_killed(
    site, broker, influxd, tmp_path, away_s, kills
):
    out, sent, started = tmp_path / "out", 0, []

    async def start_recorder():
        command = [
            sys.executable,
            "-m",
            lone_recorder.__name__,
            site.path,
            out,
            str(broker),
            influxd.influx.url,
        ]
        started.append(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert await asyncio.to_thread(started[-1].stdout.readline) == b"ready\n"

    def stored():
        with open_trial(out) as trial:
            return trial.summary["tasks"]["completed"]

    async def walk(walker):
        nonlocal sent
        for tick in itertools.count():
            # Several at one instant, as from a coarse timer: they must not overwrite each other in InfluxDB.
            now = time.monotonic()
            for _ in range(5):
                walker.record(task(now, sent))
                sent += 1
            if tick % 20 == 0:
                walker.record(status(now, sent))
            await asyncio.sleep(0.01)

    async def scenario():
        walker = Source(site, "device/w1", broker, tmp_path / "spool")
        walking = asyncio.create_task(walk(walker))
        await start_recorder()
        await eventually(lambda: read_cursors(out) and read_cursors(out)[0].block)
        await asyncio.to_thread(influxd.stop)
        for _ in range(kills):
            await asyncio.sleep(away_s / kills)
            await eventually(lambda goal=sent: stored() > goal)
            started[-1].kill()
            started[-1].communicate()
            assert stored() > 0
            assert json.loads((out / "summary.json").read_text())["status"] == "recording"
            await start_recorder()
        await asyncio.to_thread(influxd.start)
        walking.cancel()
        walker.record(status(time.monotonic(), sent, final=True))
        assert await walker.close()
        started[-1].communicate(timeout=60)
        assert started[-1].returncode == 0

    try:
        asyncio.run(scenario())
    finally:
        for process in started:
            process.kill()
    summary = json.loads((out / "summary.json").read_text())
    assert summary["tasks"] == {
        "sent": sent,
        "completed": sent,
        "lost": 0,
        "skipped": 0,
        "duplicated": 0,
        "interrupted": 0,
    }
    with InfluxClient(influxd.influx) as client:
        (points,) = client.query("SELECT seq FROM task")
    assert sorted(seq for _, seq in points["values"]) == [*range(sent)]


def test_a_private_influxd_listens_only_on_loopback_and_dies_with_its_parent(tmp_path):
    code = (
        "import pathlib, sys; from trials.live.recording.influxd import *;"
        "server = PrivateInflux(pathlib.Path(sys.argv[1]), find_influxd()); server.start();"
        "print(flush=True); input()"
    )
    needs.program("influxd")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], **pipes) as parent:
        parent.stdout.readline()
        children = psutil.Process(parent.pid).children()
        addresses = [c.laddr for child in children for c in child.net_connections() if c.status == "LISTEN"]
        parent.kill()
    assert {address.ip for address in addresses} == {"127.0.0.1"}
    needs.until(lambda: not any(is_listening(address.port) for address in addresses))
