import asyncio
import json
import time

import psutil
import pytest
from msgspec import msgpack

from broker.mqtt.connection import Connection
from fogtrail.errors import InputError
from fogtrail.protocol import topics
from fogtrail.protocol.records import Event
from tests.trials.live.recording.rig import Source, eventually, mosquitto, status, task
from trials import open_trial
from trials.live.recording.influx import InfluxClient
from trials.live.recording.recorder import Recorder, Setup
from trials.results.store.schema import read_streams
from trials.results.store.writer import TrialWriter

FIELD = Setup("field")


def seqs(folder):
    return [row["seq"] for row in open_trial(folder).rows("tasks")]


def test_records_reach_the_folder_the_listener_and_influxdb(site, broker, influxd, tmp_path):
    out, heard = tmp_path / "out", []

    async def scenario():
        recorder = Recorder(site, lambda _: broker, influx=influxd.influx)
        recorder.listen(lambda record, folder: heard.append((record, folder)))
        walker = Source(site, "device/w1", broker, tmp_path / "spool")
        zero = time.monotonic()
        walker.record(Event(zero - 2, "early", "before the trial was opened"))
        await recorder.start(out, Setup("emulated", "process", "mosquitto"))
        await recorder.begin(zero)
        for seq in range(5000):
            walker.record(task(zero + seq / 100, seq))
        walker.record(status(zero + 50, 5000, final=True))
        assert await walker.close()
        recorder.note("rain")
        summary = await recorder.stop()
        assert recorder.brokers.unreachable() == {}
        assert recorder.zero_at(out) == pytest.approx(zero, abs=1e-6)
        assert await recorder.close()
        return summary

    summary = asyncio.run(scenario())
    assert summary == json.loads((out / "summary.json").read_text())
    assert summary["tasks"] == {
        "sent": 5000,
        "completed": 5000,
        "lost": 0,
        "skipped": 0,
        "duplicated": 0,
        "interrupted": 0,
    }
    assert summary["telemetry"]["complete"]
    trial = open_trial(out)
    assert [row["due_s"] for row in trial.rows("tasks")] == [seq / 100 for seq in range(5000)]
    assert [(row["kind"], row["time_s"] < 0) for row in trial.rows("events")] == [
        ("early", True),
        ("note", False),
    ]
    assert len(heard) == 5003
    assert (round(heard[0][0].t, 6), heard[0][1]) == (-2, out)
    with InfluxClient(influxd.influx) as client:
        (series,) = client.query("SELECT count(latency_ms) FROM task GROUP BY trial, device")
    assert (series["tags"], series["values"][0][1]) == ({"device": "w1", "trial": summary["trial"]}, 5000)


def test_trials_in_turn_each_get_their_own_records_even_late(site, broker, tmp_path):
    first, second, between = (tmp_path / name for name in ("first", "second", "between"))

    async def scenario():
        recorder = Recorder(site, lambda _: broker, outside=between)
        moments = [time.monotonic()]
        for folder in (first, second):
            await recorder.start(folder, FIELD)
            moments.append(time.monotonic())
            await recorder.stop()
            moments.append(time.monotonic())
        await recorder.close()
        # The walker was out of reach all along, and it is another recorder that hears from it.
        recorder = Recorder(site, lambda _: broker, outside=between)
        walker = Source(site, "device/w1", broker, tmp_path / "spool")
        for stretch, moment in enumerate(moments):
            for seq in range(10 * stretch, 10 * stretch + 10):
                walker.record(task(moment, seq))
            walker.record(status(moment, 10 * stretch + 10))
        assert await walker.close()
        await recorder.close()

    asyncio.run(scenario())
    assert (seqs(first), seqs(second)) == ([*range(10, 20)], [*range(30, 40)])
    assert seqs(between) == [*range(10), *range(20, 30), *range(40, 50)]
    for folder in (first, second):
        summary = json.loads((folder / "summary.json").read_text())
        assert (summary["status"], summary["tasks"]["sent"], summary["tasks"]["lost"]) == ("finished", 10, 0)
        assert summary["telemetry"]["complete"]


def test_a_stop_waits_for_the_records_that_are_under_way(site, broker, tmp_path):
    async def scenario():
        recorder = Recorder(site, lambda _: broker, outside=tmp_path / "between")
        await recorder.start(tmp_path / "out", FIELD)
        walker = Source(site, "device/w1", broker, tmp_path / "spool")
        walker.record(task(time.monotonic(), 0))
        await eventually(lambda: seqs(tmp_path / "out"))
        walker.record(task(time.monotonic(), 1))
        summary, _ = await asyncio.gather(recorder.stop(), walker.close())
        await recorder.close()
        return summary

    assert asyncio.run(scenario())["tasks"]["completed"] == 2


def test_an_open_trial_is_resumed_and_a_stopped_one_is_never_reopened(site, broker, tmp_path):
    out, between = tmp_path / "out", tmp_path / "between"

    async def scenario():
        recorder = Recorder(site, lambda _: broker, outside=between)
        await recorder.start(out, FIELD)
        with pytest.raises(InputError, match="still open"):
            await recorder.start(tmp_path / "other", FIELD)
        with pytest.raises(InputError, match="another command"):
            TrialWriter(out)
        await recorder.close()
        recorder = Recorder(site, lambda _: broker, outside=between)
        assert recorder.folder == out
        await recorder.stop()
        for reopen in (recorder.resume(out), recorder.start(out, FIELD)):
            with pytest.raises(InputError, match="overwritten"):
                await reopen
        await recorder.close()

    asyncio.run(scenario())


def test_one_connection_to_each_broker_and_nodes_can_join(site, broker, tmp_path):
    heard = []

    async def scenario(other):
        recorder = Recorder(
            site,
            lambda node: other if node == "late" else broker,
            subscriptions={"extra": lambda _node, _topic, payload: heard.append(payload)},
        )
        await recorder.start(tmp_path / "out", FIELD)
        recorder.brokers.add("late")
        late = Source(site, "node/late", other, tmp_path / "spool")
        late.record(Event(time.monotonic(), "joined", "hello", node="late"))
        assert await late.close()
        await eventually(lambda: not recorder.brokers.unreachable())
        for node in site.node:
            assert recorder.brokers.publish(node, "extra", node.encode())
        await eventually(lambda: b"hall" in heard)
        recorder.brokers.subscribe("later", lambda node, _topic, _payload: heard.append(node))
        recorder.brokers.publish("late", "later", b"")
        await eventually(lambda: "late" in heard)
        await recorder.close()
        return [c.raddr.port for c in psutil.Process().net_connections() if c.raddr]

    with mosquitto(tmp_path) as other:
        assert not {broker.port, other.port} & set(asyncio.run(scenario(other)))
    assert heard == [b"gate", b"pond", b"hall", "late"]
    assert [row["node"] for row in open_trial(tmp_path / "out").rows("events")] == ["late"]


class Phone:
    """The wire format as docs/telemetry.md gives it, from a clock of its own and with a wrong date."""

    AHEAD_S = 86_400

    def __init__(self, site, broker):
        names = topics.Topics(site.name)
        self.outbox, self.stamp, self.receipts = (
            names.mail(topics.HUB, "telemetry", "device/w1"),
            [None, 0],
            [],
        )
        self.link = Connection(lambda: broker, "w1", {names.mail("device/w1", "telemetry"): self.receive})

    def now(self):
        return time.monotonic() + self.AHEAD_S

    def receive(self, _topic, payload):
        _version, stamp, *stored = msgpack.decode(payload)
        self.stamp = [stamp, self.now()]
        self.receipts.append(stored)

    async def deliver(self, number, records, wall_s=12):
        while ["s1", number] not in self.receipts:
            batch = ["s1", number, "page-1", wall_s, 0, records]
            self.link.publish(self.outbox, msgpack.encode([1, "page-1", self.now(), *self.stamp, [batch]]))
            await asyncio.sleep(0.1)
        self.receipts.clear()


def test_a_phone_with_a_wrong_clock_falls_in_order_and_cannot_speak_for_others(site, broker, tmp_path):
    out = tmp_path / "out"

    async def scenario():
        recorder, phone = Recorder(site, lambda _: broker), Phone(site, broker)
        await recorder.start(out, FIELD)
        t = int(phone.now()) + 1
        await recorder.begin(t - Phone.AHEAD_S - 3)
        good = ["TaskDone", t, "w1", 1.7e12, 0, 12, 0, "gate", False, 1, 0, b"\x80"]
        bad = [
            ["Position", t, "w2", 1, 2],
            ["Position", t, "w1", 91, 2],
            ["NodeStatus", t, "gate", 1, 0, 0, None, [], 0, 0, 0],
            ["Unheard", t],
            [*good[:5], float("nan"), *good[6:]],
        ]
        for _ in range(2):
            await phone.deliver(0, [good, *bad])
        for payload in (b"", b"\xc1", msgpack.encode([2, "new"]), b"\x91" * 300_000):
            phone.link.publish(phone.outbox, payload)
        await phone.deliver(1, [["Event", t + 1, "battery", "low"]])
        await phone.deliver(2, [good], wall_s="noon")
        phone.link.close()
        summary = await recorder.stop()
        await recorder.close()
        return summary

    summary = asyncio.run(scenario())
    assert summary["telemetry"]["malformed"] >= 5 + 4 + 1
    trial = open_trial(out)
    (row,) = trial.rows("tasks")
    (stream,) = read_streams(trial.database).values()
    assert (stream.method, row["latency_ms"]) == ("round trips", 12.0)
    assert abs(row["due_s"] - 3) < 1
    assert not [*trial.rows("positions"), *trial.rows("nodes")]
    kinds = {row["kind"]: row["device"] for row in trial.rows("events")}
    assert kinds == {"clock-wrong": "w1", "telemetry-malformed": "w1", "battery": "w1"}


def test_a_full_disk_at_the_recorder_is_reported_and_loses_nothing(site, broker, tmp_path):
    out = tmp_path / "out"

    async def scenario():
        recorder = Recorder(site, lambda _: broker)
        await recorder.start(out, FIELD)
        database = recorder._open_trials.current.writer.database
        await recorder._on_disk(database.execute, "PRAGMA max_page_count = 1")
        walker = Source(site, "device/w1", broker, tmp_path / "spool")
        for seq in range(1000):
            walker.record(task(time.monotonic(), seq))
        await eventually(lambda: recorder.problems)
        assert "disk is full" in recorder.problems[0]
        await recorder._on_disk(database.execute, "PRAGMA max_page_count = 100000")
        assert await walker.close()
        assert not recorder.problems
        await recorder.close()

    asyncio.run(scenario())
    assert seqs(out) == [*range(1000)]
    assert {row["kind"] for row in open_trial(out).rows("events")} == {"disk-full"}
