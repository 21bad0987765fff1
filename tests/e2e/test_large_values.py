"""The largest values, through real brokers and daemons."""

import zlib

from broker import loop
from fogtrail.modules.values import decode
from fogtrail.protocol.records import Event
from trials.results.store.reader import Trial
from trials.studies.bench.bench import Bench, standing, walk

APP = """
name = "large"
[sensor]
source = "large.py:readings"
interval_ms = 300
[modules.echo]
run = "large.py:echo"
ram_mb = 256
[modules.digest]
run = "large.py:digest"
ram_mb = 256
pin = "device"
[[flows]]
from = "sensor"
to = "echo"
[[flows]]
from = "echo"
to = "digest"
[[flows]]
from = "digest"
to = "actuator"
"""
MODULES = """
import random, zlib

SIZES = [16 << 20, 17 << 20, 300_000, 9 << 20]

def readings(params, seed):
    yield from (random.Random(size).randbytes(1 << 16) * (size >> 16) for size in SIZES)

def echo(task, state):
    return task.inputs["sensor"] * (2 if task.seq == 3 else 1)

def digest(task, state):
    return zlib.crc32(task.inputs["echo"])
"""


def test_16_mib_go_there_and_back_and_more_is_refused_with_its_size(tmp_path):
    (tmp_path / "large.toml").write_text(APP)
    (tmp_path / "large.py").write_text(MODULES)
    bench, written = Bench(tmp_path, "process", 1, 0), {}
    exec(MODULES, written)

    async def run():
        async with bench.testbed(bench.site([standing("w", "large.toml")]), 1.15) as testbed:
            await walk(testbed)
        return testbed

    with Trial(loop.run(run()).settings.out) as trial:
        results = {seq: decode(value)["digest"] for _, _, seq, value in trial.results()}
        events = {event.kind: event.text for event in trial.records(Event)}
    readings = list(written["readings"]({}, 0))
    assert results == {seq: zlib.crc32(readings[seq]) for seq in (0, 2)}
    assert "17,825,797 bytes, over the limit of 16 MiB" in events["tasks-dropped"]
    assert "18,874,373 bytes, over the limit of 16 MiB" in events["module-error"]
