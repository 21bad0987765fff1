"""Servers that limit the rate or cannot delete, by a stand-in that answers as their manuals say."""

import contextlib
import email.utils
import http.server
import json
import re
import shlex
import threading
import time

import pytest

from fogtrail.protocol.records import Migration
from tests import needs
from tests.trials.live.recording.rig import task
from tests.trials.results.store import made_up
from trials.cli import main
from trials.live.recording import influx_export
from trials.live.recording.influx import Influx, InfluxClient, InfluxError
from trials.results.store.erasure import erase
from trials.results.store.writer import Setup, TrialWriter


@contextlib.contextmanager
def stand_in(refusal):
    """`refusal(path, lines)` gives None, or a status, a Retry-After and a text."""
    taken = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            lines = self.rfile.read(int(self.headers["Content-Length"] or 0)).decode().splitlines()
            status, retry_after, text = refusal(self.path, lines) or (204, None, "")
            taken.extend(line for line in lines if status == 204 and line.startswith("task,"))
            self.send_response(status)
            if retry_after is not None:
                self.send_header("retry-after", retry_after)
            self.end_headers()
            self.wfile.write(text.encode())

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield Influx(f"http://127.0.0.1:{server.server_port}", org="lab"), taken
        finally:
            server.shutdown()


class Allowance:
    """So many lines, and then 429 until it is renewed."""

    def __init__(self, lines, retry_after="300"):
        self.left = self._lines = lines
        self._retry_after, self.waits = retry_after, []

    def __call__(self, _path, lines):
        if len(lines) > self.left:
            return 429, self._retry_after, '{"code": "too many requests"}'
        self.left -= len(lines)
        return None

    def renew(self, seconds=0):
        self.left = self._lines
        self.waits.append(seconds)
        return True


@pytest.fixture
def folder(site, tmp_path):
    """21,000 tasks: 12,000 in one block of runs, and the rest in small blocks."""
    with TrialWriter.create(tmp_path / "out", site, Setup("simulated")) as writer:
        writer.add_run("w2", 0, 12_000, 0.0, 0.01, 12, 0, "gate")
        for first in range(0, 9000, 1500):
            writer.commit()
            writer.add_all(task(seq / 100, seq) for seq in range(first, first + 1500))
    return writer.folder


def load_command(folder, influx, *more):
    return main(["trial", "load", str(folder), "--influx", influx.url, "--influx-org", "lab", *more])


@pytest.mark.parametrize("lines", [8000, 900])
def test_a_load_waits_as_long_as_it_is_told_and_sends_each_point_once(folder, lines):
    allowance = Allowance(lines)
    with stand_in(allowance) as (influx, taken), InfluxClient(influx) as client:
        assert influx_export.load(folder, client, wait=allowance.renew) == []
    assert len(taken) == len(set(taken)) == 21_000
    assert set(allowance.waits) == {300}


@pytest.mark.parametrize(("header", "seconds"), [(None, 1), ("soon", 1), ("-3", 1), ("date", 600)])
def test_a_wait_may_be_a_date_or_missing(folder, header, seconds):
    header = email.utils.formatdate(time.time() + 600, usegmt=True) if header == "date" else header
    waits = []
    with (
        stand_in(Allowance(0, header)) as (influx, _),
        InfluxClient(influx) as client,
        pytest.raises(InfluxError, match="429"),
    ):
        influx_export.load(folder, client, wait=waits.append)
    assert waits == [pytest.approx(seconds, rel=0.2)]


def test_the_command_goes_on_where_it_was_cut_off(folder):
    allowance = Allowance(5001)
    with stand_in(lambda *request: allowance(*request) and (500, None, "down")) as (influx, taken):
        statuses = [allowance.renew() and load_command(folder, influx) for _ in range(6)]
        assert statuses == [1, 1, 1, 1, 0, 0]
        assert len(taken) == len(set(taken)) == 21_000
        allowance.left = 30_000
        assert load_command(folder, influx, "--again") == 0
        assert len(taken) == 42_000


def test_erasing_a_half_sent_block_loses_nobody_elses_tasks(site, tmp_path):
    with TrialWriter.create(tmp_path / "out", site, Setup("simulated")) as writer:
        for device in ("w1", "w2"):
            writer.add_run(device, 0, 6000, 0.0, 0.01, 12, 0, "gate")
    allowance = Allowance(5001)
    with stand_in(allowance) as (influx, taken), InfluxClient(influx) as client:
        with pytest.raises(InfluxError):
            influx_export.load(writer.folder, client)
        erase(writer.folder, "w1")
        influx_export.load(writer.folder, client, wait=allowance.renew)
    assert sum("device=w2" in line for line in taken) == 6000


def test_a_live_move_is_sent_once_more_when_its_downtime_is_known(site, tmp_path):
    move, moves = Migration(1.0, "w1", "only", "gate", "pond", "live", 200, 0, 9, 1, {"replay": 200}), []
    with (
        stand_in(lambda _, lines: moves.extend(line for line in lines if line.startswith("migration,"))) as (
            influx,
            _,
        ),
        InfluxClient(influx) as client,
    ):
        with TrialWriter.create(tmp_path / "out", site, Setup("field")) as writer:
            writer.add_all([*(task(seq / 100, seq) for seq in range(300)), move])
            writer.commit()
            influx_export.load(writer.folder, client)
        for _ in range(2):
            influx_export.load(writer.folder, client)
    assert ["downtime_ms" in line for line in moves] == [False, True]


def test_the_live_export_waits_too_but_not_beyond_its_end(folder):
    asked_at, answers = [], iter([(429, "0.3", "slow down"), None, (429, "3600", "slow down")])
    with stand_in(lambda *_: asked_at.append(time.monotonic()) or next(answers)) as (influx, _):
        export = influx_export.InfluxExport(influx)
        export.watch(folder)
        needs.until(lambda: len(asked_at) == 3)
        assert "limits how fast" in export.problem
        assert not export.close(600)
    assert len(asked_at) == 3
    assert asked_at[1] - asked_at[0] >= 0.3


@pytest.mark.parametrize(
    "answer",
    [(404, None, "Not found"), (405, None, '{"message": "Deletes ranges are not supported for v3 buckets"}')],
)
def test_where_nothing_can_be_deleted_the_advice_leaves_the_participant_out(site, tmp_path, capsys, answer):
    folder = made_up.write_trial(tmp_path / "a b", site, [*made_up.walk("w1", 1), *made_up.walk("w2", 1)])
    with stand_in(lambda path, _: answer if "/delete" in path else None) as (influx, taken):
        load_command(folder, influx)
        assert main(["trial", "erase", str(folder), "w1", "--influx", influx.url, "--influx-org", "lab"]) == 1
        said = capsys.readouterr().err
        assert "`influxdb3 delete database --hard-delete now fogtrail`" in said
        taken.clear()
        assert main(shlex.split(re.search("`fogtrail (trial load .*?)`", said)[1])) == 0
    assert {line.split(",")[1] for line in taken} == {"device=w2"}


def test_a_missing_bucket_is_not_taken_for_a_server_that_cannot_delete():
    answer = 404, None, json.dumps({"code": "not found", "message": 'bucket "fogtrail" not found'})
    with (
        stand_in(lambda *_: answer) as (influx, _),
        InfluxClient(influx) as client,
        pytest.raises(InfluxError) as caught,
    ):
        client.delete("a", "w1")
    assert caught.type is InfluxError
