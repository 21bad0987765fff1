import asyncio
import random
import subprocess
import sys
import time

import msgspec
import pytest

from broker.telemetry import batch_format, uplink
from broker.telemetry.uplink import Uplink
from fogtrail.protocol.records import AnyRecord, DeviceStatus, Event, TaskDone
from tests.trials.live.recording.rig import eventually, status, task


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    for name in ("BATCH_S", "_RECEIPT_S", "_PROBE_S"):
        monkeypatch.setattr(uplink, name, 0.01)


class Hub:
    """Answers as the recorder does, over a link that may lose, repeat and delay."""

    def __init__(self, loss=0.0):
        self.present, self.loss, self.chance = True, loss, random.Random(1)
        self.batches, self.sizes = {}, []

    def connect(self, folder, budget_mb=64):
        self.uplink = Uplink("device/w1", folder, budget_mb, self.publish)
        return self.uplink

    def publish(self, payload):
        self.sizes.append(len(payload))
        if self.present and self.chance.random() >= self.loss:
            receipt = batch_format.Receipt(1, b"stamp")
            for batch in map(batch_format.decode_batch, batch_format.decode_delivery(payload).batches):
                self.batches.setdefault((batch.stream, batch.number), batch)
                receipt.stream, receipt.number = batch.stream, batch.number
            for _ in range(2):
                if self.chance.random() >= self.loss:
                    delay_s, encoded = self.chance.random() * self.loss / 20, msgspec.msgpack.encode(receipt)
                    asyncio.get_running_loop().call_later(delay_s, self.uplink.receive, encoded)
        return True

    def records(self, kind):
        lists = (
            msgspec.msgpack.decode(batch.records, type=list[AnyRecord]) for batch in self.batches.values()
        )
        return [record for records in lists for record in records if isinstance(record, kind)]


def test_a_bad_link_loses_nothing_and_messages_stay_small(tmp_path):
    hub = Hub(loss=0.4)

    async def scenario():
        link = hub.connect(tmp_path)
        for seq in range(30_000):
            link.record(task(time.monotonic(), seq))
            if seq > 20_000 and seq % 500 == 0:
                link.receive(b"\xc1 not a receipt")
                await asyncio.sleep(0.02)
        return await link.close(60)

    assert asyncio.run(scenario())
    assert [done.seq for done in hub.records(TaskDone)] == list(range(30_000))
    assert 100_000 < max(hub.sizes) <= 256 << 10
    assert not list(tmp_path.glob("*.spool"))


def test_the_next_run_delivers_what_was_left_and_an_absent_recorder_gets_only_probes(tmp_path):
    hub = Hub()

    async def run(seqs, timeout_s):
        link = hub.connect(tmp_path)
        for seq in seqs:
            link.record(task(time.monotonic(), seq))
        return await link.close(timeout_s)

    hub.present = False
    assert not asyncio.run(run(range(500), 0.2))
    assert max(hub.sizes) < 100
    hub.present = True
    assert asyncio.run(run(range(500, 600), 30))
    assert asyncio.run(run([], 30))
    assert [done.seq for done in hub.records(TaskDone)] == list(range(600))


def test_past_the_budget_drops_are_counted_and_the_totals_survive(tmp_path, caplog):
    hub = Hub()

    async def scenario():
        hub.present = False
        link = hub.connect(tmp_path, budget_mb=0.05)
        for seq in range(5000):
            link.record(task(time.monotonic(), seq))
        await eventually(lambda: link.dropped)
        for seq in range(5000, 5100):
            link.record(task(time.monotonic(), seq))
        link.record(status(time.monotonic(), 5100, final=True))
        assert not await link.close(0)
        assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 50_000
        hub.present = True
        assert await hub.connect(tmp_path).close(30)

    asyncio.run(scenario())
    kept = len(hub.records(TaskDone))
    assert 300 < kept == 5100 - max(batch.dropped for batch in hub.batches.values())
    assert [(last.sent, last.final) for last in hub.records(DeviceStatus)] == [(5100, True)]
    assert "limits.spool_mb" in caplog.text


def test_an_unwritable_spool_is_reported_and_records_still_flow(tmp_path):
    hub = Hub()
    (tmp_path / "file").touch()

    async def scenario():
        link = hub.connect(tmp_path / "file" / "spool")
        link.record(task(time.monotonic(), 0))
        return await link.close(30)

    assert asyncio.run(scenario())
    assert len(hub.records(TaskDone)) == 1
    assert [(event.kind, event.device) for event in hub.records(Event)] == [("disk-full", "w1")]


def test_a_record_that_fits_no_message_costs_only_itself(tmp_path):
    hub = Hub()

    async def scenario():
        link = hub.connect(tmp_path)
        link.record(task(1.0, 0, value=b"x" * 300_000))
        link.record(Event(1.0, "odd", "cannot be encoded", data={"object": object()}))
        link.record(task(1.0, 1, value=b"x" * 250_000))
        assert await link.close(30)
        return link.dropped

    assert asyncio.run(scenario()) == 1
    assert [(done.seq, len(done.value) > 0) for done in hub.records(TaskDone)] == [(0, False), (1, True)]
    assert [event.kind for event in hub.records(Event)] == ["value-too-large"]
    assert max(hub.sizes) <= 256 << 10


def test_a_node_imports_nothing_heavy():
    code = (
        "import sys, trials, broker.telemetry.uplink; "
        "print({'numpy', 'sqlite3', 'influxdb_client'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
