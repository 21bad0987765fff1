"""Failure detection, position and the spool, each on its own in Chromium."""

import msgspec
import pytest

from broker.telemetry import batch_format
from device_client.coverage import Coverage
from fogtrail.geo import Point, moved
from fogtrail.protocol.records import AnyRecord
from fogtrail.site import Node

HERE = Point(-16.8, 179.9995)


def test_a_node_is_down_after_silence_unless_it_was_the_page_that_stalled(bench):
    script = """() => {
      let [now, ring, told] = [0, null, []];
      const clock = { now: () => now, at: (_, action) => void (ring = action) };
      const detector = new bench.FailureDetector(clock, 1.5, (_, verdict) => told.push([now, verdict]), () => {});
      const beat = (at, beat, state = "up") => ((now = at), detector.presence("a", { incarnation: 7, state, beat }));
      const check = (at) => ((now = at), ring());
      detector.add("a");
      beat(0.5, 1); check(1.5);
      beat(1.9, 1); check(2);
      beat(2.5, 1);
      beat(3, 2); check(9);
      beat(9.5, 0, "lost");
      return told;
    }"""
    assert bench.evaluate(script) == [[0.5, 7], [2, None], [3, 7], [9.5, None]]


def test_coverage_is_the_laptops_even_across_the_date_line(bench):
    places = [moved(HERE, 70 * at, 40 * (at % 3)) for at in range(-3, 5)]
    coverage = Coverage(Node(f"n{at}", 1, p.lat, p.lon, range_m=60 + 20 * at) for at, p in enumerate(places))
    for point in (moved(HERE, east_m, 11) for east_m in range(-400, 600, 90)):
        found = bench.evaluate(
            "given => bench.geo.coverage(...given)", msgspec.to_builtins([coverage.beacons, point])
        )
        assert [beacon["id"] for beacon in found["sensed"]] == [
            beacon.id for beacon in coverage.sensed(point)
        ]
        assert tuple(found["further"]) == coverage.out_of_range(point)


def locate(bench, fixes, read_at):
    script = """([fixes, readAt]) => {
      let [now, accept] = [0, null];
      navigator.geolocation.watchPosition = (handler) => void (accept = handler);
      navigator.geolocation.getCurrentPosition = () => {};
      const locator = new bench.Locator({ now: () => now }, () => {});
      for (const [at, coords] of fixes) (now = at), accept({ coords });
      now = readAt;
      return locator.read();
    }"""
    return bench.evaluate(script, [fixes, read_at])


def coordinates(point, speed=None, heading=None):
    return {"latitude": point.lat, "longitude": point.lon, "accuracy": 5, "speed": speed, "heading": heading}


def test_a_vague_fix_does_not_move_a_still_walker(bench):
    home = Point(48.1, 11.5)
    fixes = [(0, coordinates(home)), (1, coordinates(moved(home, 900, 0)) | {"accuracy": 2000})]
    fix = locate(bench, fixes, 2)
    assert (fix["lon"], fix["east_mps"]) == (home.lon, 0)
    assert locate(bench, fixes[1:], 2) is None


@pytest.mark.parametrize(
    ("speed", "heading", "velocity"),
    [(None, None, (30, -1)), (2, None, (30, -1)), (2, 0, (0, 2)), (2, 90, (2, 0)), (0, float("nan"), (0, 0))],
)
def test_velocity_is_the_phones_or_else_from_its_last_fixes(bench, speed, heading, velocity):
    fix = locate(bench, [(t, coordinates(moved(HERE, 30 * t, -t), speed, heading)) for t in range(4)], 3)
    assert (fix["east_mps"], fix["north_mps"]) == pytest.approx(velocity, abs=0.01)


def test_a_stale_fix_and_null_island_are_no_position(bench):
    assert locate(bench, [(0, coordinates(HERE))], 9)["lat"] == HERE.lat
    assert locate(bench, [(0, coordinates(HERE))], 11) is None
    assert locate(bench, [(0, coordinates(Point(0, 0)))], 0) is None


def test_the_spool_outlives_its_page_counts_what_it_drops_and_keeps_the_last_word(bench):
    script = """async () => {
      const open = async () => {
        const journal = new bench.Journal({ site: "spool", device: "ada" });
        await journal.load({ spool_mb: 0.01 });
        return journal;
      };
      const write = (journal, records) => {
        journal.write({ readings: [], records }, () => ({ walk: { wallS: 0 }, firstNeeded: 0 }));
        return journal.written;
      };
      const first = await open();
      const position = (t) => ({ type: "Position", t, device: "ada", lat: 1.5, lon: 2.5 });
      for (let t = 0; t < 500; t += 10) await write(first, Array.from({ length: 10 }, (_, n) => position(t + n)));
      await first.close();
      const second = await open();
      const counts = { sent: 1, completed: 1, lost: 0, skipped: 0, final: true };
      await write(second, [{ type: "DeviceStatus", t: 500, device: "ada", session: 1, app: "steps", ...counts }]);
      const batches = await second.peekBatches();
      await second.consumeBatches(batches);
      return [batches.map((batch) => bench.hex(batch.bytes)), second.isDrained, await (await open()).peekBatches()];
    }"""
    encoded, is_drained, left = bench.evaluate(script)
    batches = [batch_format.decode_batch(bytes.fromhex(each)) for each in encoded]
    *kept, last = (
        r for batch in batches for r in msgspec.msgpack.decode(batch.records, type=list[AnyRecord])
    )
    assert [record.t for record in kept] == [*range(500 - batches[-1].dropped)]
    assert batches[-1].dropped > 0 and last.final
    assert [batch.number for batch in batches] == sorted({batch.number for batch in batches})
    assert is_drained and not left
