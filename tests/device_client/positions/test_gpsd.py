import contextlib
import json
import os
import signal
import socket
import socketserver
import subprocess
import threading
from datetime import UTC, datetime

import pytest

from device_client.coverage import Coverage
from device_client.positions.gpsd_source import GpsdSource
from device_client.positions.live import LatestFix
from device_client.walking import Walking
from fogtrail.geo import Point, moved
from fogtrail.site import Node, Site, Walker
from tests.fogtrail.tracks.test_formats import LOGS, gpsd_reports, same_place
from tests.needs import program, shared, until


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextlib.contextmanager
def gpsfake(name, port, cycle_s=0.01):
    """A real gpsd on loopback, fed a log again and again."""
    command = [program("gpsfake"), "-q", "-c", str(cycle_s), "-P", str(port), shared(f"nmea/{name}.log")]
    fake = subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True)
    try:
        yield fake
    finally:
        os.killpg(fake.pid, signal.SIGKILL)
        fake.wait()
        # What a killed gpsd leaves behind.
        subprocess.run(["ipcrm", "-M", f"0x4770{port:04X}"], capture_output=True)
        with contextlib.suppress(OSError):
            os.unlink(f"{os.environ.get('TMPDIR', '/tmp')}/gpsfake-{fake.pid}.sock")  # noqa: PTH108


@pytest.mark.parametrize("name", LOGS)
def test_every_shared_log_gives_gpsds_positions_through_gpsfake(name):
    reports, port, seen = gpsd_reports(name), free_port(), set()
    wanted = min(4, len({(report["lat"], report["lon"]) for report in reports}) - 1)

    def enough():
        if fix := source.read(0):
            assert any(same_place(fix, report) for report in reports)
            seen.add((fix.lat, fix.lon))
        return len(seen) >= wanted

    with gpsfake(name, port, 0.004), contextlib.closing(GpsdSource(f"127.0.0.1:{port}")) as source:
        until(enough)


def test_it_survives_a_real_gpsd_being_absent_hanging_and_restarting():
    port = free_port()
    with contextlib.closing(GpsdSource(f"127.0.0.1:{port}", stale_s=0.5)) as source:
        until(lambda: "cannot be reached" in source.problem)
        with gpsfake("nmea-rtk", port) as fake:
            until(lambda: source.read(0))
            os.killpg(fake.pid, signal.SIGSTOP)
            until(lambda: "does not answer" in (source.problem or ""))
            assert source.read(0) is None
        with gpsfake("nmea-rtk", port):
            assert until(lambda: source.read(0)).lat == pytest.approx(41.57, abs=0.01)


@pytest.fixture
def scripted():
    """A source, and the answer that its stand-in for gpsd gives to each poll."""
    answer = {"class": "POLL", "active": 0, "tpv": [], "sky": []}

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            with contextlib.suppress(OSError):
                for _ in self.rfile:
                    self.wfile.write(b'{"class":"DEVICE"}\n' + json.dumps(dict(answer)).encode() + b"\n")

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        with contextlib.closing(GpsdSource(f"127.0.0.1:{server.server_address[1]}", stale_s=1)) as source:
            yield source, answer
        server.shutdown()


def test_no_receiver_no_fix_null_island_a_stale_fix_and_nonsense(scripted):
    source, answer = scripted
    until(lambda: "no receiver" in source.problem)
    for tpv in ({"mode": 1, "lat": 1, "lon": 2}, {"mode": 2}, {"mode": 3, "lat": 0, "lon": 0}):
        answer.update(active=1, tpv=[tpv])
        until(lambda: "no fix" in source.problem)
        answer.update(active=0)
        until(lambda: "no receiver" in source.problem)
    tpv = {"mode": 2, "lat": 1, "lon": 2, "speed": 2, "track": 90, "epx": 8, "time": "2001-01-01T00:00:00Z"}
    answer.update(active=1, tpv=[tpv | {"lat": 9, "time": "2000-12-31T23:59:59Z"}])
    until(lambda: "stale" in source.problem)
    answer.update(tpv=[tpv])
    fix = until(lambda: source.read(0))
    assert (fix.lat, fix.lon, fix.east_mps, fix.accuracy_m) == (1, 2, 2, 4)
    until(lambda: "stale" in (source.problem or ""))
    answer.update(tpv=["?"])
    until(lambda: "protocol" in source.problem)
    answer.update(tpv=[tpv | {"time": "2001-01-01T00:00:01Z"}])
    until(lambda: source.read(0))


def test_a_vague_fix_leaves_a_still_walker_with_the_same_nodes(scripted):
    source, answer = scripted
    home, away = Point(1, 2), moved(Point(1, 2), 1500, 0)
    site = Site(name="s", nodes=(Node("home", 1, home.lat, home.lon), Node("away", 1, away.lat, away.lon)))
    walking = Walking(site, Walker("w"), Coverage(site.nodes), emulate=False)
    walking.source = source

    def report(point, error_m):
        tpv = {"mode": 2, "lat": point.lat, "lon": point.lon, "eph": error_m}
        answer.update(active=1, tpv=[tpv | {"time": datetime.now(UTC).isoformat()}])

    report(home, 8)
    until(lambda: walking.step(0, 0).whereabouts)
    report(away, 2000)

    def has_no_fix():
        step = walking.step(1, 1)
        assert [beacon.id for beacon in step.sensed] == ["home"]
        return step.whereabouts is None

    until(has_no_fix)
    assert "too vague" in source.problem


def test_a_fix_from_before_sleep_is_stale_and_gives_no_velocity():
    clocks, home = [0, 1000], Point(1, 2)
    latest = LatestFix(5, lambda: clocks)
    for second in range(5):
        latest.accept(moved(home, 0, 1.5 * second), second, None, None)
    assert latest.fresh().north_mps == pytest.approx(1.5)
    clocks[1] += 600
    assert latest.fresh() is None
    latest.accept(moved(home, 0, 900), 604, None, None)
    assert latest.fresh().north_mps == 0
