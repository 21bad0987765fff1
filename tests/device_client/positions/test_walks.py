import statistics

import pytest

from device_client.positions.fix import Fix
from device_client.positions.noise import GpsNoise
from device_client.positions.pacing import paced
from device_client.positions.selection import open_position, open_walk, track_walk, walking_area
from device_client.positions.walks import Walk
from fogtrail.errors import InputError
from fogtrail.geo import Motion, Point, distance_m, moved, offset_m
from fogtrail.site import Node, Site, Walker
from fogtrail.tracks.track import Track, TrackPoint
from tests.needs import shared

HOME = Point(-37.8, 144.9)
SITE = Site(name="s", nodes=(Node("a", 1, HOME.lat, HOME.lon),))


def east(metres, time_s=None):
    point = moved(HOME, metres, 0)
    return TrackPoint(point.lat, point.lon, time_s)


def timeline(*segments):
    """Seconds and metres east of each waypoint, and the notes, at a pace of 2 m/s."""
    waypoints, notes = paced(Track([[east(*point) for point in segment] for segment in segments]), 2.0)
    return [(round(t), round(offset_m(HOME, Point(lat, lon))[0])) for t, lat, lon in waypoints], " ".join(
        notes
    )


def test_speedup_scales_velocity_and_the_walker_stands_at_the_end():
    walk = Walk([(0, *east(0)[:2]), (100, *east(200)[:2])], speedup=10)
    assert offset_m(HOME, walk.read(5))[0] == pytest.approx(100)
    assert (walk.read(5).east_mps, walk.duration_s) == (pytest.approx(20), 10)
    assert walk.read(11) == Fix(*east(200)[:2])


def test_a_walk_crosses_the_date_line_the_short_way():
    assert abs(Walk([(0, 0, 179.999), (10, 0, -179.999)]).read(5).lon) == pytest.approx(180)


@pytest.mark.parametrize(
    ("segments", "expected", "note"),
    [
        ([[(0,), (10,), (30,)]], [(0, 0), (5, 10), (15, 30)], "no usable times"),
        ([[(0, 7), (10, 7), (30, 7)]], [(0, 0), (5, 10), (15, 30)], "no usable times"),
        ([[(0,), (10, 50), (30, 51)]], [(0, 0), (5, 10), (6, 30)], "1 of its 3"),
        ([[(0, 0), (10, 0), (30, 60)]], [(0, 0), (20, 10), (60, 30)], "do not increase"),
        ([[(0, 0), (1, 9e9), (2, 2), (3, 3)]], [(0, 0), (1, 1), (2, 2), (3, 3)], "do not increase"),
        (
            [[(0, 0), (5, 5), (25, 9000), (30, 9005)]],
            [(0, 0), (5, 5), (15, 5), (25, 25), (30, 30)],
            "long gaps",
        ),
        (
            [[(0, 0), (5, 5)], [(900, 9000), (905, 9005)]],
            [(0, 0), (5, 5), (15, 5), (15, 900), (20, 905)],
            "jumps",
        ),
        # A slow logger is not a gap.
        ([[(0, 0), (100, 600), (200, 1200)]], [(0, 0), (600, 100), (1200, 200)], ""),
    ],
)
def test_pacing(segments, expected, note):
    waypoints, notes = timeline(*segments)
    assert waypoints == expected
    assert note in notes if note else not notes


def test_a_file_that_spans_45_hours_is_walked_in_25_minutes():
    walk = track_walk(shared("tracks/mapsource-multitrack.gpx"), 1.4)
    assert walk.duration_s == 430 + 962 + 84 + 2 * 10
    assert "44.8 h" in walk.notes[0]


def test_the_random_walk_is_pure_seeded_and_keeps_to_its_area_and_speeds():
    times = range(0, 5000, 7)
    forwards, backwards = (open_walk(SITE, Walker("w")) for _ in range(2))
    fixes = [forwards.read(t) for t in times]
    assert fixes[::-1] == [backwards.read(t) for t in reversed(times)]
    assert open_walk(SITE, Walker("x")).read(0) != fixes[0]
    assert open_walk(Site(name="s", nodes=SITE.nodes, seed=1), Walker("w")).read(0) != fixes[0]
    south, west, north, east_edge = walking_area(SITE)
    assert distance_m(Point(south, west), Point(north, west)) == pytest.approx(400)
    assert all(south <= fix.lat <= north and west <= fix.lon <= east_edge for fix in fixes)
    speeds = [Motion(0, 0, fix.east_mps, fix.north_mps).speed_mps for fix in fixes]
    assert 0.5 < statistics.median(speeds) < max(speeds) < 4.01


def test_a_fixed_point_stands_and_a_live_source_has_no_walk():
    assert open_position(SITE, Walker("w", lat=1.0, lon=2.0)).read(99) == Fix(1, 2)
    with pytest.raises(InputError, match="live receiver"):
        open_walk(SITE, Walker("w", gpsd="localhost"))


def test_noise_has_its_sigma_and_a_velocity_that_agrees_with_its_positions():
    noise, still = GpsNoise(10, "seed"), Fix(HOME.lat, HOME.lon)
    errors = [offset_m(HOME, noise.apply(still, t)) for t in range(0, 40_000, 19)]
    assert [statistics.pstdev(axis) for axis in zip(*errors, strict=True)] == pytest.approx(
        [10, 10], rel=0.06
    )
    before, after = noise.apply(still, 3), noise.apply(still, 3.01)
    assert offset_m(before, after) == pytest.approx((before.east_mps / 100, before.north_mps / 100), abs=1e-4)
    assert before == GpsNoise(10, "seed").apply(still, 3)
    assert before.accuracy_m == 10
    assert GpsNoise(0, 1).apply(still) is still
