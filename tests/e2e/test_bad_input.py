"""What a run makes of bad files, bad addresses, bad modules and bad messages."""

import os
import socket

import pytest
from paho.mqtt import publish

from broker.link.wire import MOST_MESSAGE_BYTES
from broker.server.private_broker import PrivateBroker, free_port
from fogtrail.protocol.topics import Topics
from tests.e2e.runs import ENDLESS, LIGHT, json_lines, start_run, summary, table
from tests.e2e.sites import DIAMOND, SINGLE, node, standing, write_site
from tests.needs import fogtrail, until

APP = """\
name = "mine"
flows = [{ from = "sensor", to = "m" }, { from = "m", to = "n" }, { from = "n", to = "actuator" }]
modules = { m = { run = "mine.py:step" }, n = { run = "mine.py:step" } }
"""


def refused(site, *args):
    done = fogtrail("run", site, "--out", site.parent / "trial", "--seconds", 1, *LIGHT, *args, status=2)
    assert done.stdout == ""
    assert "Traceback" not in done.stderr
    assert not (site.parent / "trial").exists()
    return done.stderr


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("mine.toml", "flows = [", 'flows = [{ from = "n", to = "m" }, ', ["cycle"]),
        ("site.toml", "range_m", "rnage_m", ["rnage_m", "range_m"]),
        ("site.toml", '"east"', '"west"', ["west"]),
        ("site.toml", "lat = 45.0, lon = 7.0", "lat = 144.9, lon = -37.8", ["swap"]),
        ("site.toml", '"east"', '"ea/st"', ["ea/st"]),
        ("mine.py", "def step", "import absent_package\ndef step", ["absent_package"]),
    ],
)
def test_a_bad_file_gets_one_message_and_leaves_no_trial(tmp_path, file, old, new, words):
    (tmp_path / "mine.toml").write_text(APP)
    (tmp_path / "mine.py").write_text("def step(task, state):\n    return 1\n")
    (tmp_path / "site.toml").write_text(
        'name = "mine"\nwalkers = [{ id = "w", app = "mine.toml" }]\nnodes = [\n'
        '{ id = "west", level = 1, lat = 45.0, lon = 7.0, range_m = 200 },\n'
        '{ id = "east", level = 1, lat = 45.0, lon = 7.001 }]\n'
    )
    text = (tmp_path / file).read_text()
    assert old in text
    (tmp_path / file).write_text(text.replace(old, new))
    (message,) = refused(tmp_path / "site.toml").splitlines()
    assert all(word in message for word in [file, *words]), message


@pytest.mark.parametrize(
    ("option", "value", "words"),
    [
        ("--broker", "mqtt://127.0.0.1:{port}", "the broker cannot be reached"),
        ("--influx", "http://127.0.0.1:{port}", "InfluxDB cannot be reached"),
        ("--policy", "dpat", "dapt"),
    ],
)
def test_a_bad_option_gets_one_message_and_leaves_no_trial(tmp_path, option, value, words):
    site = write_site(tmp_path, [node("a")], [standing("w")])
    (message,) = refused(site, option, value.format(port=free_port())).splitlines()
    assert words in message


def test_a_taken_dashboard_port_leaves_no_trial(tmp_path):
    site = write_site(tmp_path, [node("a")], [standing("w")])
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert str(port) in refused(site, "--dashboard", port).splitlines()[-1]


def test_a_site_with_no_room_says_so_and_does_not_walk(tmp_path):
    site = write_site(tmp_path, [node("a", slots=2)], [standing("w", app=DIAMOND)])
    with start_run(site, *ENDLESS, *LIGHT) as run:
        run.end(1)
    assert "raise `slots`" in run.said
    assert "failed: w got no result; there was no room" in run.said
    assert summary(tmp_path / "trial")["tasks"]["sent"] == 0


def test_bad_messages_and_a_raising_module_do_no_harm_to_a_healthy_walker(tmp_path):
    (tmp_path / "mine.toml").write_text(APP)
    (tmp_path / "mine.py").write_text("def step(task, state):\n    return 1 / (task.seq % 10)\n")
    site = write_site(tmp_path, [node("a")], [standing("well"), standing("ill", app="mine.toml")])
    trial, topics = tmp_path / "trial", Topics("street")
    junk = [
        (topics.mail("node/a", lane, "device/stranger"), payload, 1)
        for lane in ("control", "tasks", "state")
        for payload in (b"\xc1 no message", os.urandom(MOST_MESSAGE_BYTES + 1))
    ]
    with (
        PrivateBroker(tmp_path / "broker.log") as broker,
        start_run(site, *ENDLESS, *LIGHT, "--broker", broker.url) as run,
    ):
        run.hear("ZeroDivisionError")
        publish.multiple(junk, "127.0.0.1", broker.port)
        until(lambda: table(trial, "nodes")[-1]["dropped_messages"] == len(junk))
        run.see_results_flow()
        run.interrupt(1)
    assert 'mine.py", line 2, in step' in run.said
    assert run.said.count("ZeroDivisionError") < 10
    results = table(trial, "results")
    well = [{"seq": row["seq"], "value": row["value"]} for row in results if row["device"] == "well"]
    assert well == json_lines(fogtrail("app", "run", SINGLE, "--tasks", len(well)).stdout)
    losses = table(trial, "losses")
    assert {(row["device"], row["seq"] % 10, row["cause"]) for row in losses} == {("ill", 0, "failed")}
    assert f"failed: {len(losses)} tasks were lost" in run.said
