import json
import time
from types import SimpleNamespace

import msgspec
import pytest

from broker.mqtt.connection import Connection
from broker.server.private_broker import free_port
from fogtrail.protocol import topics
from fogtrail.protocol.control import Presence
from fogtrail.protocol.records import Event, Handover, PlacementChange
from tests.needs import until
from tests.trials.live.dashboard.rig import Room, first_frame, opener, order
from tests.trials.live.recording.rig import task
from trials import open_trial
from trials.live.dashboard import frames, live, node_orders
from trials.live.dashboard.playback import Playback
from trials.live.recording.influx import Influx


class StandIn:
    """A node's heartbeat, and the orders that reach it. It obeys none by itself."""

    def __init__(self, room, broker, name):
        self.room, self.names, self.name, self.orders = room, topics.Topics(room.recorder.site.name), name, []
        inbox = self.names.mail(topics.node(name), "control", topics.HUB)
        hear = {inbox: lambda _, data: self.orders.append(json.loads(data)["body"])}
        self.link = room.call(Connection, lambda: broker, name, hear)
        until(lambda: self.link.up and not room.call(room.recorder.brokers.unreachable))

    def beat(self, policy="dapt", state="up", incarnation=1):
        beat = msgspec.json.encode(Presence(incarnation, state, policy=policy, migration="live"))
        self.room.call(self.link.publish, self.names.presence(self.name), beat)


def states(room):
    return {node["id"]: node["state"] for node in room.frame()["nodes"]}


def alert_titles(room):
    return [alert.title for alert in room.frame()["alerts"]]


def events(folder):
    with open_trial(folder) as trial:
        return list(trial.records(Event))


def test_a_last_will_shows_at_once_and_junk_does_not(room, broker):
    gate = StandIn(room, broker, "gate")
    room.call(gate.link.publish, gate.names.presence("gate"), b"\xff{")
    StandIn(room, broker, "stranger").beat()
    for state in ("up", "draining", "lost", "up", "left"):
        gate.beat("maas", state)
        if state != "draining":
            until(lambda state=state: states(room) == {"gate": state, "pond": "waiting", "hall": "waiting"})
        assert alert_titles(room) == ["Node silent"] * (state == "lost")
    assert not gate.orders


def test_no_trial_starts_under_a_policy_that_a_node_has_not_confirmed(site, broker, tmp_path, monkeypatch):
    monkeypatch.setattr(node_orders, "_PATIENCE_S", 0.6)
    with Room(site, lambda _: broker, trials=tmp_path) as room:
        gate = StandIn(room, broker, "gate")
        gate.beat()
        until(lambda: states(room)["gate"] == "up")
        start = {"do": "start", "name": "one", "policy": "maas", "migration": "live"}
        assert "gate: did not confirm maas" in order(room.url, 400, **start)["problem"]
        assert until(lambda: gate.orders)[0] == {"type": "configure", "policy": "maas", "migration": "live"}
        assert room.frame()["trial"]["policy"] == "dapt" and not (tmp_path / "one").exists()
        assert "did not confirm" in order(room.url, 400, do="drain", node="gate")["problem"]
        for wrong in ({"name": "../up"}, {"policy": "/tmp/any.py:Any"}, {"policy": "optimal"}):
            order(room.url, 400, **start | wrong)
        assert "no trial" in order(room.url, 400, do="stop")["problem"]


def test_a_node_that_was_away_is_told_the_policy_and_the_trial_says_so(site, broker, tmp_path):
    with Room(site, lambda _: broker, trials=tmp_path) as room:
        order(room.url, do="start", name="one", policy="maas", migration="live")
    # The recorder has restarted too, and must go by the trial and not by the site file.
    with Room(site, lambda _: broker, trials=tmp_path) as room:
        gate = StandIn(room, broker, "gate")
        gate.beat("dapt")
        assert until(lambda: gate.orders)[0]["policy"] == "maas"
        assert alert_titles(room) == ["Node on another policy"]
        gate.beat("maas")
        until(lambda: not alert_titles(room))
    found = [(event.kind, event.data["policy"]) for event in events(tmp_path / "one")]
    assert found == [("policy-differs", "dapt"), ("policy-confirmed", "maas")]


def test_each_trial_counts_from_nothing_and_knows_where_the_modules_were(site, broker, tmp_path):
    with Room(site, lambda _: broker, trials=tmp_path) as room:
        room.tell(task(0, 0), PlacementChange(0, "w1", "total", "pond", "gate", 1, "placed", "member"))
        until(lambda: room.frame()["totals"]["completed"] == 1)
        order(room.url, do="start", name="one", policy="dapt", migration="cold")
        assert (
            "Stop that trial" in order(room.url, 400, do="start", policy="dapt", migration="live")["problem"]
        )
        room.tell(task(-0.001, 1), task(-30, 2), task(0, 3))
        order(room.url, do="stop")
        room.tell(task(0, 4), Event(0, "note", "after"))
        until(lambda: room.frame()["events"])
        frame = room.frame()
    past = Playback(tmp_path / "one")
    past.load()
    assert frame["trial"]["state"] == "stopped"
    assert frame["totals"]["completed"] == past.history.completed(None, 1e9) > 0
    assert past.frame(1e9, frames.Focus())["walkers"][0]["modules"] == [("total", "pond")]


def test_a_restarted_recorder_shows_the_whole_of_its_trial(site, broker, tmp_path):
    with Room(site, lambda _: broker, trials=tmp_path) as room:
        order(room.url, do="start", name="one", policy="dapt", migration="live")
        room.tell(*(task(0, seq) for seq in range(50)), Handover(0, "w1", "gate", "pond", "planned", 9.0))
        room.tell(
            PlacementChange(0, "w1", "total", "pond", "gate", 1, "placed", "member"),
            Event(0, "withdrawn", "", device="w1"),
        )
    with Room(site, lambda _: broker, trials=tmp_path) as room:
        room.tell(task(0, 50))
        until(lambda: room.frame()["totals"]["completed"] == 51)
        frame = first_frame(room.url)
    assert (frame["totals"]["handovers"], frame["walkers"][0]["modules"]) == (1, [["total", "pond"]])
    assert frame["alerts"][0]["title"] == "A participant withdrew"
    assert all(0 <= event["t"] <= frame["now_s"] for event in frame["events"])
    assert not events(tmp_path / "one")[1:]


def test_the_recorders_own_troubles_are_alerts(site, broker, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    away = Influx(f"http://127.0.0.1:{free_port()}")
    monkeypatch.setattr(live.shutil, "disk_usage", lambda _: SimpleNamespace(free=2e8))
    with Room(site, lambda _: broker, trial=tmp_path / "trial", influx=away) as room:
        room.tell(task(0, 0))
        until(lambda: alert_titles(room) == ["InfluxDB is unavailable", "The disk is nearly full"])
        monkeypatch.setattr(room.recorder, "_write", refuse)
        room.tell(task(0, 1))
        until(lambda: alert_titles(room)[0] == "The disk is full")
        assert "free some space" in room.frame()["alerts"][0].fix
        monkeypatch.undo()


def test_frames_are_made_only_for_a_viewer_and_hold_only_what_changed(room, monkeypatch):
    made, positions = [], frames.positions
    monkeypatch.setattr(
        frames, "positions", lambda *given: made.append(time.monotonic()) or positions(*given)
    )
    room.tell(task(0, 0))
    until(lambda: room.call(room.dashboard._watch.history.completed, None, 0))
    assert not made
    with opener().open(room.url + "api/stream") as stream:
        first, second = json.loads(stream.readline()), json.loads(stream.readline())
    assert "nodes" in first and set(second) == {"now_s"}
    until(lambda: time.monotonic() - made[-1] > 1)
    assert len(made) == pytest.approx(3, abs=2)
