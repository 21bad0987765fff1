"""Trials written directly, with known contents."""

import numpy as np

from fogtrail.protocol.records import Event, Handover, Migration, NodeStatus, PlacementChange, Position
from tests.trials.live.recording.rig import status, task
from trials.results.store.writer import Setup, TrialWriter

AWKWARD = [
    "<script>alert(1)</script>",
    "=1+1",
    "$x^$",
    'a "quoted", comma',
    "two\nlines\r",
    "back\\",
    "雨 ☔",
]
EMULATED = Setup("emulated", "docker", "mosquitto", seconds=10)


def write_trial(folder, site, records, setup=EMULATED):
    with TrialWriter.create(folder, site, setup) as writer:
        writer.add_all(records)
    return folder


def walk(device, seconds=10, base_ms=12.0, north=0.0, seed=0, battery=False):
    """A walker at 100 Hz that crosses from gate to pond, with one handover and one migration halfway."""
    half = seconds * 50
    latencies_ms = base_ms + np.random.default_rng(seed).gamma(2, 0.5, 2 * half)
    latencies_ms[half - 100 : half] += 8
    latencies_ms[half : half + 10] += np.arange(100, 0, -10)
    for seq, latency_ms in enumerate(latencies_ms.tolist()):
        controller, waited = "gate" if seq < half else "pond", half <= seq < half + 10
        done = task(seq / 100, seq, device, latency_ms, controller=controller, interrupted=waited)
        done.predicted_ms = base_ms + 8 * (half - 100 <= seq < half)
        done.queue_ms += (latency_ms - base_ms - 2) * waited
        yield done
    for step in range(seconds * 5 + 1):
        yield Position(step / 5, device, -37.7983 + north, 144.9605 + 0.004 * step / (seconds * 5))
    for second in range(1, seconds + 1):
        meter = {"measured_j": 2.0, "energy_sensor": "battery"} if battery else {}
        yield status(second, second * 100, device=device, final=second == seconds, **meter)
    middle_s, phases_ms = seconds / 2, {"start": 400.0, "copy": 250.0 + seed * 40, "stop": 100.0}
    yield Event(-0.1, "deployed", f"{device} is served by gate", device=device, data={"pdt_ms": 480})
    yield PlacementChange(0, device, "total", "gate", "gate", 1, "placed", "controller")
    yield Handover(middle_s - 1, device, "gate", "pond", "planned", 11.0)
    total_ms = sum(phases_ms.values())
    yield Migration(
        middle_s, device, "total", "gate", "pond", "precopy", total_ms, 100, 4096, 2, phases_ms, 0.5, 0.2
    )


def nodes(site, seconds=10):
    for second in range(seconds + 1):
        for node in site.nodes:
            yield NodeStatus(
                second, node.id, node.level, node.lat, node.lon, "hall", [], 1, 8, 1, cpu_percent=7.5
            )


def notes():
    return [Event(1.0 + index, "note", text) for index, text in enumerate(AWKWARD)]


def busy_trial(folder, site, walkers=("w1", "w10", "w1-b"), seconds=10, base_ms=12.0):
    records = [*nodes(site, seconds), *notes()]
    for index, name in enumerate(walkers):
        records += walk(name, seconds, base_ms + index, index * 0.0004, index, battery=index == 0)
    return write_trial(folder, site, records)
