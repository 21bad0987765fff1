import argparse
import http.server
import json
import os
import subprocess
import threading
import urllib.request

import pytest

from broker.server.private_broker import free_port
from fogtrail.errors import InputError
from fogtrail.protocol.records import Event, NodeStatus
from tests import needs
from tests.trials.live.recording.rig import is_listening, status, task
from tests.trials.results.store import made_up
from trials import open_trial
from trials.live.recording import influx_export
from trials.live.recording.influx import Influx, InfluxClient, InfluxError, add_influx_arguments, influx_from
from trials.results.store.writer import Setup, TrialWriter


@pytest.fixture
def client(influxd):
    with InfluxClient(influxd.influx) as client:
        yield client


def counts(client, tag):
    found = client.query(f"SELECT count(latency_ms) FROM task GROUP BY {tag}")
    return {series["tags"][tag]: series["values"][0][1] for series in found}


def test_one_point_a_task_however_often_it_is_sent_and_whatever_the_folders_name(site, client, tmp_path):
    folders = [tmp_path / parent / 'a "b", c=d\n' for parent in "12"]
    made_up.busy_trial(folders[0], site, seconds=2)
    with TrialWriter.create(folders[1], site, Setup("simulated")) as writer:
        writer.add_run("w1", 0, 7000, 0.0, 0.01, 12, 0, "gate")
        writer.add_all(Event(1.0, text, text, node=text) for text in made_up.AWKWARD)
        writer.commit()
        influx_export.load(folders[1], client)
        writer.facts.zero_s = 0.3
    for folder in folders:
        assert influx_export.load(folder, client, afresh=True) == []
    ids = [open_trial(folder).facts.id for folder in folders]
    assert counts(client, "trial") == {ids[0]: 600, ids[1]: 7000}
    (fields,) = client.query("SHOW FIELD KEYS FROM task")
    assert {("latency_ms", "float"), ("energy_j", "float")} <= set(map(tuple, fields["values"]))
    for trial in ids:
        (texts,) = client.query(f"SELECT text FROM event WHERE trial = '{trial}' AND kind != 'deployed'")
        assert [text for _, text in texts["values"]] == made_up.AWKWARD
    assert client.query('SELECT "name" FROM trial')[0]["values"][0][1] == folders[0].name
    client.query("DROP DATABASE fogtrail")
    influx_export.load(folders[0], client)
    assert counts(client, "trial") == {ids[0]: 600}


def test_a_refused_point_is_reported_and_holds_up_no_other(site, client, tmp_path):
    folder = made_up.busy_trial(tmp_path / "out", site, seconds=2)
    client.create_database()
    client.write(['handover duration_ms="from another program"'])
    (reason,) = influx_export.load(folder, client)
    assert "field type conflict" in reason
    assert sum(counts(client, "device").values()) == 600
    assert not influx_export.can_resume(folder, client)


def test_a_load_starts_over_once_the_database_has_been_emptied(site, client, tmp_path):
    folder = made_up.write_trial(tmp_path / "out", site, [task(0, 0)])
    influx_export.load(folder, client)
    assert influx_export.can_resume(folder, client)
    client.query("DROP DATABASE fogtrail")
    client.create_database()
    needs.fogtrail("trial", "load", folder, "--influx", client.influx.url)
    assert counts(client, "device") == {"w1": 1}


def test_load_and_erase_from_the_command_line(site, client, tmp_path):
    url = client.influx.url
    records = [*made_up.walk("w1", 2), *made_up.walk("w10", 2), Event(1.0, "note", "w1 and w10 met")]
    folders = [made_up.write_trial(tmp_path / name, site, records) for name in "ab"]
    assert "points sent to `fogtrail`" in needs.fogtrail("trial", "load", folders[0], "--influx", url).stdout
    influx_export.load(folders[1], client)
    away = needs.fogtrail(
        "trial", "erase", folders[0], "w1", "--influx", f"127.0.0.1:{free_port()}", status=1
    )
    assert "not from InfluxDB" in away.stderr
    needs.fogtrail("trial", "erase", folders[0], "w1", "--influx", url)
    erased, other = (
        json.dumps(client.query(f"SELECT * FROM /.*/ WHERE trial = '{open_trial(folder).facts.id}'"))
        for folder in folders
    )
    assert "w1" not in erased.replace("w10", "")
    assert "[erased] and w10 met" in erased
    assert "w1 and w10 met" in other
    assert counts(client, "device") == {"w1": 200, "w10": 400}


def test_every_query_of_the_grafana_dashboard_finds_data(site, client, tmp_path):
    warm = NodeStatus(1, "gate", 1, 0, 0, None, [], 0, 8, 0, cpu_percent=3, temperature_c=50)
    records = [*made_up.walk("w1", 2), *made_up.notes(), warm, status(1, 100, battery_percent=80)]
    folder = made_up.write_trial(tmp_path / "out", site, records)
    influx_export.load(folder, client)
    dashboard = json.loads(needs.fogtrail("trial", "grafana").stdout)
    parts = [target for panel in dashboard["panels"] for target in panel["targets"]]
    parts += dashboard["annotations"]["list"] + dashboard["templating"]["list"][1:]
    variables = {
        "$timeFilter": "time > now() - 9m AND time < now() + 1m",
        "$__interval": "1s",
        "$device": "w1",
    }
    assert len(parts) > 20
    # InfluxDB 3 looks back only one day unless a query has a bound of its own.
    assert all("time > " in part["query"] or "$timeFilter" in part["query"] for part in parts)
    client.write(['trial,trial=old name="old" 1000000000000000000'])
    assert ["trial", "old"] in client.query(dashboard["templating"]["list"][1]["query"])[0]["values"]
    client.query("DROP SERIES WHERE trial = 'old'")
    for part in parts:
        query = part["query"].replace("$trial", open_trial(folder).facts.id)
        for name, value in variables.items():
            query = query.replace(name, value)
        (series,) = client.query(query)
        for name, column in zip(series["columns"], zip(*series["values"], strict=True), strict=True):
            assert name == "node" or any(value is not None for value in column), query


def test_the_v2_path_against_victoriametrics(site, tmp_path):
    port = free_port()
    command = [
        needs.program("victoria-metrics"),
        f"-httpListenAddr=127.0.0.1:{port}",
        "-memory.allowedBytes=64MB",
    ]
    command += [f"-storageDataPath={tmp_path}/data", "-loggerLevel=ERROR"]
    folder = made_up.busy_trial(tmp_path / "out", site, seconds=2)

    def get(path):
        with urllib.request.urlopen(f"http://127.0.0.1:{port}{path}") as answer:
            return answer.read().decode()

    def latencies():
        get("/internal/force_flush")
        lines = get("/api/v1/export?match=task_latency_ms&end=4000000000").splitlines()
        found = [value for line in lines for value in json.loads(line)["values"]]
        return len(found) == 600 and sorted(found)

    with subprocess.Popen(command) as server:
        try:
            needs.until(lambda: is_listening(port))
            with InfluxClient(Influx(f"http://127.0.0.1:{port}", org="lab", token="secret")) as client:
                assert influx_export.load(folder, client) == []
                found = needs.until(latencies)
                assert 'path="/api/v2/write"' in get("/metrics") or 'path="/influx/write"' in get("/metrics")
                with pytest.raises(InfluxError):
                    client.delete("a", "w1")
        finally:
            server.kill()
    assert found == pytest.approx(sorted(row["latency_ms"] for row in open_trial(folder).rows("tasks")))


def test_a_token_goes_in_the_header_and_never_into_the_folder(site, tmp_path):
    requests = []

    class Server(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            requests.append((self.path, self.headers["Authorization"], body))
            self.send_response(204)
            self.end_headers()

    folder = made_up.write_trial(tmp_path / "out", site, [task(0, 0)])
    (tmp_path / "token").write_text("\ufeffs3cret==\r\n", encoding="utf-8")
    with http.server.HTTPServer(("127.0.0.1", 0), Server) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        options = [
            "--influx",
            f"127.0.0.1:{server.server_port}",
            "--influx-org",
            "our lab",
            "--influx-bucket",
            "b",
        ]
        needs.fogtrail("trial", "load", folder, *options, "--influx-token-file", tmp_path / "token")
        needs.fogtrail(
            "trial", "erase", folder, "w1", *options, env={**os.environ, "INFLUX_TOKEN": "s3cret=="}
        )
        server.shutdown()
    assert {request[:2] for request in requests} == {
        (f"/api/v2/{action}?org=our+lab&bucket=b", "Token s3cret==") for action in ("write", "delete")
    }
    assert (
        json.loads(requests[-1][2])["predicate"] == f'trial="{open_trial(folder).facts.id}" AND device="w1"'
    )
    assert not any(b"s3cret" in path.read_bytes() for path in folder.rglob("*") if path.is_file())


def test_a_token_meant_for_another_server_does_not_keep_us_from_1x(site, influxd, client, tmp_path):
    with InfluxClient(Influx(influxd.influx.url, token="unused")) as with_token:
        influx_export.load(made_up.write_trial(tmp_path / "out", site, [task(0, 0)]), with_token)
    assert counts(client, "device") == {"w1": 1}


@pytest.mark.parametrize("url", ["ftp://host", "http://", "http://me:pw@host:port", "http://[::1"])
def test_a_bad_address_is_refused_without_its_password(url):
    parser = argparse.ArgumentParser()
    add_influx_arguments(parser)
    with pytest.raises(InputError, match="Write it as") as caught:
        influx_from(parser.parse_args(["--influx", url]))
    assert "pw" not in str(caught.value)
