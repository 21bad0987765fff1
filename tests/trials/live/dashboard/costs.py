"""What the dashboard costs in CPU time, on the paper's site: python -m tests.trials.live.dashboard.costs"""

import tempfile
import time
from pathlib import Path

import msgspec

from broker.mqtt.connection import Endpoint
from broker.server.private_broker import PrivateBroker
from fogtrail.protocol.records import Position
from tests.trials.live.dashboard.rig import Room
from tests.trials.live.dashboard.test_page import everyone
from tests.trials.live.recording.rig import task
from trials.live.dashboard.frames import Focus
from trials.live.dashboard.playback import Playback
from trials.planning.paper import paper_site
from trials.results.store.writer import Setup, TrialWriter

SITE, HOURS = paper_site(1, 80), 8


def cpu_ms(action):
    started = time.thread_time()
    action()
    return 1000 * (time.thread_time() - started)


def live(folder):
    tasks = [task(n / 100, n, walker.id) for walker in SITE.walkers for n in range(1000)]
    with (
        PrivateBroker(folder / "log") as broker,
        Room(SITE, lambda _: Endpoint("127.0.0.1", broker.port), trial=folder / "live") as room,
    ):
        room.tell(*everyone(SITE))
        watch, place = room.dashboard._watch, room.recorder.folder
        heard_ms = room.call(cpu_ms, lambda: ([watch.hear(each, place) for each in tasks], watch.moment()))
        frames_ms = room.call(
            cpu_ms, lambda: [msgspec.json.encode(room.dashboard.frame(Focus())) for _ in range(50)]
        )
    print(f"a task: {1000 * heard_ms / len(tasks):.1f} µs; a whole frame: {frames_ms / 50:.1f} ms")


def replay(folder):
    with TrialWriter.create(folder / "long", SITE, Setup("simulated")) as writer:
        for walker in SITE.walkers:
            for minute in range(60 * HOURS):
                writer.add_run(walker.id, 6000 * minute, 6000, 60.0 * minute, 0.01, 12.0, 0.004, "l1-01")
        for t in range(0, 3600 * HOURS, 5):
            writer.add_all(Position(t, walker.id, 0.0, t / 1e6) for walker in SITE.walkers)
    playback = Playback(folder / "long")
    loading_ms = cpu_ms(playback.load)
    moments_s = range(3600 * HOURS, 0, -1001)
    seeks_ms = cpu_ms(lambda: [playback.frame(t, Focus(whole=True)) for t in moments_s])
    print(f"{HOURS} hours: opens in {loading_ms / 1000:.1f} s; a seek: {seeks_ms / len(moments_s):.0f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        live(Path(scratch))
        replay(Path(scratch))
