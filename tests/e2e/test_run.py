"""Whole runs with nothing going wrong."""

import json
import os
import re
import tomllib
import urllib.parse
import urllib.request

import tomli_w

from broker.server.private_broker import PrivateBroker, free_port
from tests.device_client.positions.test_gpsd import gpsfake
from tests.e2e.runs import (
    ENDLESS,
    LIGHT,
    Command,
    assert_exact,
    containers,
    docker,
    host_configs,
    json_lines,
    start_run,
    summary,
    table,
    unique,
)
from tests.e2e.sites import DIAMOND, PATIENT, RESTLESS, SINGLE, node, standing, walking, write_site
from tests.fogtrail.tracks.test_formats import gpsd_reports
from tests.needs import fogtrail, program, shared, until
from trials.live.local.demo import write_demo_site
from trials.live.recording.influxd import PrivateInflux


def test_a_users_graph_follows_a_walk_past_four_tight_nodes_in_docker(tmp_path):
    names = unique("a", "b", "c", "d")
    nodes = [node(name, 300 * index, slots=3) for index, name in enumerate(names)]
    site = write_site(tmp_path, nodes, [walking(tmp_path, "w", [(0, 0), (15, 900)], DIAMOND)])
    with docker() as engine, start_run(site, *ENDLESS, "--runtime", "docker", "--no-influx") as run:
        run.hear("w's modules are running")
        limits = until(lambda: len(found := host_configs(engine, *names)) >= 5 and found)
        assert all(each["Memory"] and (each["CpuQuota"] or each["NanoCpus"]) for each in limits)
        run.hear(f"handed over: .* -> {names[3]}")
        run.hear(f"moved: .* -> {names[3]}")
        run.interrupt()
        assert not containers(engine, *names)
    trial = tmp_path / "trial"
    facts = assert_exact(trial, {"w": DIAMOND})
    assert (facts["runtime"], facts["status"]) == ("docker", "interrupted")
    assert facts["migrations"] == len(table(trial, "migrations")) > 0
    assert "member" in {row["relation"] for row in table(trial, "placements") if row["reason"] == "placed"}
    assert (trial / "report.html").is_file()


def test_a_real_track_drives_handovers_and_influxdb_gets_one_point_a_task(tmp_path):
    fogtrail("init", tmp_path, "--route", shared("tracks/mapsource-multitrack.gpx"))
    site = tmp_path / "site.toml"
    written = tomllib.loads(site.read_text())
    (walker,) = written["walkers"]
    walker |= {"app": SINGLE, "speedup": 100}
    site.write_text(tomli_w.dumps(written | {"timing": PATIENT}))
    with PrivateInflux(tmp_path / "influxdb", program("influxd")) as server:
        url = server.influx.url
        with start_run(site, *ENDLESS, "--runtime", "process", "--influx", url) as run:
            run.hear("handed over", 2)
            run.stop()
        query = urllib.parse.urlencode({"db": "fogtrail", "q": "SELECT * FROM task"})
        with urllib.request.urlopen(f"{url}/query?{query}") as answer:
            (series,) = json.load(answer)["results"][0]["series"]
    facts = assert_exact(tmp_path / "trial", {walker["id"]: SINGLE})
    assert facts["handovers"] >= 2
    points = [dict(zip(series["columns"], values, strict=True)) for values in series["values"]]
    assert [point["seq"] for point in points] == list(range(facts["tasks"]["sent"]))
    assert {(point["trial"], point["device"]) for point in points} == {(facts["trial"], walker["id"])}
    assert all(point["latency_ms"] > 0 and point["energy_j"] > 0 for point in points)


def test_the_starting_site_runs_securely_with_an_influxdb_of_its_own(tmp_path):
    program("mosquitto"), program("influxd")
    fogtrail("init", cwd=tmp_path)
    arguments = "run", "site.toml", "--out", "trial", "--seconds", 2, "--secure", "--runtime", "process"
    with Command(tmp_path / "run.log", *arguments, cwd=tmp_path) as run:
        run.end()
    trial = tmp_path / "trial"
    facts = assert_exact(trial, {"w1": str(tmp_path / "app.toml")})
    assert (facts["status"], facts["details"]["secure"]) == ("finished", True)
    assert re.search(
        rf"InfluxDB +{facts['tasks']['sent']} task points .*fogtrail trial load trial", run.printed
    )
    assert (trial / "report.html").as_uri() in run.printed
    assert not any(b"PRIVATE KEY" in file.read_bytes() for file in trial.rglob("*") if file.is_file())


def test_a_recording_gives_the_same_beats_through_ten_migrations_on_one_outside_broker(tmp_path):
    recording = shared("ecg/100.hea")
    walker = standing("w", app="ecg", input=str(recording))
    site = write_site(tmp_path, [node("a"), node("b", 100)], [walker])
    policy = os.path.relpath(RESTLESS)
    with (
        PrivateBroker(tmp_path / "broker.log") as broker,
        start_run(site, *ENDLESS, *LIGHT, "--broker", broker.url, "--policy", policy) as run,
    ):
        run.hear("moved: ", 10)
        run.see_results_flow()
        run.stop()
    trial = tmp_path / "trial"
    results, facts = table(trial, "results"), summary(trial)
    reference = fogtrail("app", "run", "ecg", "--input", recording, "--tasks", facts["tasks"]["sent"])
    assert [{"seq": row["seq"], "value": row["value"]} for row in results] == json_lines(reference.stdout)
    assert sum(len(row["value"]["display"]["beats_s"]) for row in results) >= 5
    assert (facts["broker"], facts["policy"].endswith(":Restless")) == ("outside", True)
    assert facts["migrations"] >= 10


def test_the_demo_runs_with_python_alone(tmp_path):
    bare = {"PATH": str(tmp_path), "FOGTRAIL_BROKER": "amqtt", "DOCKER_HOST": f"unix://{tmp_path}/absent"}
    (tmp_path / "sh").symlink_to(program("sh"))
    with Command(tmp_path / "run.log", "demo", "--seconds", 10, env=bare, cwd=tmp_path) as run:
        run.end()
    for stand_in in ("modules: processes", "brokers: amqtt", "the trial folder alone"):
        assert stand_in in run.said
    facts = assert_exact(tmp_path / "runs" / "demo-1", {"w1": "ecg", "w2": "eeg", "w3": "steps"})
    assert (facts["runtime"], facts["broker"]) == ("process", "amqtt")
    assert facts["handovers"] > 0
    assert "member" in {row["relation"] for row in table(tmp_path / "runs" / "demo-1", "placements")}


def test_even_a_short_demo_has_handovers_and_migrations(tmp_path):
    """In virtual time, where the machine's speed does not count."""
    fogtrail(
        "simulate", write_demo_site(tmp_path, 20), "--out", tmp_path / "trial", "--seconds", 20, "--no-report"
    )
    facts = summary(tmp_path / "trial")
    assert min(facts["handovers"], facts["migrations"]) >= 4


def test_gpsd_drives_a_device_beside_a_node_and_a_recorder_started_by_hand(tmp_path):
    reports, port = gpsd_reports("nmea-rtk"), free_port()
    here = {"id": "a", "level": 1, "lat": reports[0]["lat"], "lon": reports[0]["lon"]}
    site = write_site(tmp_path, [here], [], apps=[SINGLE])
    with PrivateBroker(tmp_path / "broker.log") as broker, gpsfake("nmea-rtk", port):

        def start(name, *args):
            return Command(tmp_path / f"{name}.log", name, site, "--broker", broker.url, *args)

        walk = "--id", "w", "--gpsd", f"127.0.0.1:{port}", "--seconds", 2, "--patience-s", 0
        with (
            start("record", "--out", tmp_path / "trials", "--trial", "first") as recorder,
            start("node", "--id", "a", "--runtime", "process", "--state", tmp_path / "a") as daemon,
        ):
            recorder.hear("recording")
            with start("device", *walk, "--state", tmp_path / "w") as device:
                device.end()
            daemon.interrupt(0)
            recorder.interrupt(0)
    trial = tmp_path / "trials" / "first"
    assert assert_exact(trial, {"w": SINGLE})["tasks"]["sent"] == len(json_lines(device.printed)) == 100
    fixes = {(row["lat"], row["lon"]) for row in table(trial, "positions")}
    assert len(fixes) > 1
    assert all(any(abs(lat - r["lat"]) + abs(lon - r["lon"]) < 2e-6 for r in reports) for lat, lon in fixes)
