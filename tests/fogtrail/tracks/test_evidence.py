"""Files that parse, but whose points are not one walk as they stand."""

import json
import random
from datetime import UTC, datetime

import pytest

from device_client.positions.selection import open_walk
from fogtrail.errors import InputError
from fogtrail.geo import Point, moved, offset_m
from fogtrail.site_file import load_site
from fogtrail.tracks import track as limits
from fogtrail.tracks.reading import parse_track, parse_tracks
from fogtrail.tracks.track import TrackOptions
from tests.fogtrail.tracks.samples import FILES, feature, packed, sentence
from tests.needs import fogtrail

HOME, START_S = Point(47.3, 8.5), 1_750_000_000


def fix(time_s, east_m, north_m=0, error=4, user="a"):
    at, when = moved(HOME, east_m, north_m), datetime.fromtimestamp(START_S + time_s, UTC)
    return {"lat": at.lat, "lon": at.lon, "t": when, "iso": when.isoformat(), "error": error, "user": user}


def walk(count=12, speed_mps=1.5, **more):
    return [fix(5 * step, 5 * step * speed_mps, **more) for step in range(count)]


def each(template, fixes):
    return "".join(template.format(**one) for one in fixes)


def by_user(template, point, fixes):
    users = dict.fromkeys(one["user"] for one in fixes)
    return "".join(
        template.format(user, each(point, [f for f in fixes if f["user"] == user])) for user in users
    )


def as_nmea(fixes):
    bodies = (
        f"GPRMC,{f['t']:%H%M%S},A,{packed(f['lat'], 2)},N,{packed(f['lon'], 3)},E,,,{f['t']:%d%m%y},,|"
        f"GPGST,{f['t']:%H%M%S},1,1,1,0,{f['error']},0,1"
        for f in fixes
    )
    return "".join(sentence(body) for pair in bodies for body in pair.split("|"))


GPX_POINT = '<trkpt lat="{lat}" lon="{lon}"><time>{iso}</time><extensions><x:hAcc>{error}</x:hAcc></extensions></trkpt>'
KML_POINT = (
    "<Placemark><TimeStamp><when>{iso}</when></TimeStamp><Point><coordinates>{lon},{lat}</coordinates></Point>"
    '<ExtendedData><Data name="accuracy"><value>{error}</value></Data></ExtendedData></Placemark>'
)
WRITERS = {
    "csv": lambda fixes: "user,time,lat,lon,accuracy\n" + each("{user},{iso},{lat},{lon},{error}\n", fixes),
    "gpx": lambda fixes: (
        f"<gpx>{by_user('<trk><name>{}</name><trkseg>{}</trkseg></trk>', GPX_POINT, fixes)}</gpx>"
    ),
    "kml": lambda fixes: f"<kml>{by_user('<Folder><name>{}</name>{}</Folder>', KML_POINT, fixes)}</kml>",
    "geojson": lambda fixes: json.dumps(
        [
            feature("Point", [f["lon"], f["lat"]], time=f["iso"], accuracy=f["error"], user=f["user"])
            for f in fixes
        ]
    ),
    "rec": lambda fixes: each(
        '2025-01-01T00:00:00Z\t*\t{{"lat":{lat},"lon":{lon},"tst":"{iso}","acc":{error},"tid":"{user}"}}\n',
        fixes,
    ),
    "nmea": as_nmea,
}


def read(fixes, kind="geojson"):
    track = parse_track(WRITERS[kind](fixes).encode(), "file")
    return [(p.time_s - START_S, *(round(m) for m in offset_m(HOME, p))) for p in track.points], track.notes


def read_as_written(fixes):
    points = ((f["t"].timestamp() - START_S, offset_m(HOME, Point(f["lat"], f["lon"]))) for f in fixes)
    return [(time_s, round(east_m), round(north_m)) for time_s, (east_m, north_m) in points]


@pytest.mark.parametrize("kind", WRITERS)
def test_shuffled_points_are_sorted(kind):
    shuffled = random.Random(2).sample(walk(speed_mps=2), 12)
    points, notes = read(shuffled, kind)
    assert points == read_as_written(walk(speed_mps=2))
    assert "sorted by time" in " ".join(notes)


def test_newest_first_is_turned_round_with_its_ties():
    fixes = [fix(60 * (step // 2), 30 * step) for step in range(8)]
    assert read(fixes[::-1])[0] == read_as_written(fixes)


@pytest.mark.parametrize("times_s", [[0, 5, 9e6, 15, 20, 25], [0, 20, 40, 1, 21, 41]], ids=["wild", "reset"])
def test_a_wrong_clock_does_not_reorder_a_walk(times_s):
    fixes = [fix(time_s, 10 * step) for step, time_s in enumerate(times_s)]
    assert read(fixes) == (read_as_written(fixes), [])


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    ("north_m", "error", "note"), [(40, 900, "stated error"), (700, 4, "impossible speed")]
)
def test_a_stray_is_left_out_in_every_format(kind, north_m, error, note):
    fixes = walk(speed_mps=2)
    points, notes = read([*fixes[:5], fix(25, 50, north_m, error), *fixes[6:]], kind)
    assert points == read_as_written(fixes[:5] + fixes[6:])
    assert note in " ".join(notes)


@pytest.mark.parametrize(
    "strays", [[0], [0, 1], [19], [1], [18], [4, 5, 6], [3, 9, 15], [0, 10], [5, 7]], ids=str
)
def test_runs_of_strays_and_those_at_the_ends(strays):
    fixes = [fix(5 * step, 10 * step, 3000 * (step in strays)) for step in range(20)]
    assert read(fixes)[0] == read_as_written(f for step, f in enumerate(fixes) if step not in strays)


@pytest.mark.parametrize(
    "fixes",
    [
        walk(speed_mps=80),
        [fix(10 * step, 250 * min(step, 10 - step)) for step in range(11)],
        [fix(step, step + 800 * (step > 9)) for step in range(20)],
        [fix(0, 0), fix(5, 5), fix(600, 700), fix(1200, 10), fix(1205, 15)],
        walk(error=400),
    ],
    ids=["a train", "a car that turns back", "a tunnel", "a slow logger", "vague throughout"],
)
def test_a_real_journey_keeps_every_point(fixes):
    assert read(fixes)[0] == read_as_written(fixes)


PAIR = [one for pair in zip(walk(3), walk(3, north_m=500, user="b"), strict=True) for one in pair]


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind != "nmea"])
def test_several_users_are_kept_apart(kind):
    data = WRITERS[kind](PAIR).encode()
    tracks = parse_tracks(data, "file")
    assert [(track.user, len(track.points)) for track in tracks] == [("a", 3), ("b", 3)]
    assert parse_track(data, "file", TrackOptions(user="b")).points == tracks[1].points
    with pytest.raises(InputError, match=r"2 users \(`a`, `b`\).*--user"):
        parse_track(data, "file")
    with pytest.raises(InputError, match=r"no user `c`.*`a`, `b`"):
        parse_track(data, "file", TrackOptions(user="c"))


def test_named_tracks_one_after_another_are_one_walker():
    (track,) = parse_tracks(
        WRITERS["gpx"]([*walk(3), fix(60, 30, user="b"), fix(65, 35, user="b")]).encode(), "f"
    )
    assert (track.user, len(track.segments)) == (None, 2)


def test_the_command_names_users_as_text_and_reads_its_own_output(tmp_path):
    (tmp_path / "in").write_text(
        WRITERS["geojson"]([*PAIR, fix(7, 0, user="=1+1, b"), fix(9, 1, user="=1+1, b")])
    )
    printed = fogtrail("track", tmp_path / "in").stdout.splitlines()
    assert printed[0] == "time,lat,lon,segment,elapsed_s,user"
    assert printed[-2].endswith(',1,7,"\'=1+1, b"')
    (tmp_path / "out").write_text("\n".join(printed) + "\n")
    assert fogtrail("track", tmp_path / "out", "--user", "b").stdout.splitlines()[1:] == printed[4:7]


def test_metres_need_an_origin_which_may_be_southern(tmp_path):
    (tmp_path / "in").write_text("time_s,x_m,y_m\n0,0,0\n100,0,111.195\n")
    printed = fogtrail("track", tmp_path / "in", "--origin", "-33.5,-70.5").stdout.splitlines()
    assert [float(cell) for cell in printed[2].split(",")[1:3]] == pytest.approx([-33.499, -70.5], abs=1e-7)
    with pytest.raises(InputError, match="--origin"):
        parse_track((tmp_path / "in").read_bytes(), "file")


def test_a_walker_picks_a_user(tmp_path):
    (tmp_path / "pair.json").write_text(WRITERS["geojson"](PAIR))

    def first_walk(keys):
        node = '[[nodes]]\nid = "n"\nlevel = 1\nlat = 47.3\nlon = 8.5\n'
        (tmp_path / "site.toml").write_text(f'name = "s"\n{node}[[walkers]]\nid = "w"\n{keys}')
        site = load_site(tmp_path / "site.toml")
        return open_walk(site, site.walkers[0])

    assert offset_m(HOME, first_walk('track = "pair.json"\nuser = "b"').read(5)) == pytest.approx((7.5, 500))
    with pytest.raises(InputError, match=r"2 users.*`user` key"):
        first_walk('track = "pair.json"')
    with pytest.raises(InputError, match="no effect without `track`"):
        first_walk('user = "b"')


@pytest.mark.parametrize("has_line", [True, False])
@pytest.mark.parametrize("folder", ["Waypoints", "Orte"])
def test_a_saved_place_does_not_join_a_kml_track(has_line, folder):
    saved = f"<Folder><name>{folder}</name>{each(KML_POINT, [fix(-9000, 900)])}</Folder>"
    line = f"<Placemark><LineString><coordinates>{each('{lon},{lat} ', walk())}</coordinates></LineString></Placemark>"
    text = f"<kml>{saved}<Folder>{each(KML_POINT, walk())}</Folder>{line * has_line}</kml>"
    track = parse_track(text.encode(), "file")
    assert [point.time_s - START_S for point in track.points] == list(range(0, 60, 5))
    assert "1 entry marking a place" in track.notes[0]


@pytest.mark.parametrize(("status", "count", "note"), [("V", 1, "marked void"), ("A", 2, "estimates")])
def test_dead_reckoning_counts_only_if_the_receiver_stands_by_it(status, count, note):
    bodies = [
        "GNRMC,101500,A,4718.0000,N,00830.0000,E,,,020625,,,A",
        f"GNRMC,101501,{status},4718.0005,N,00830.0000,E,,,020625,,,E",
        "GNGGA,101501,4718.0005,N,00830.0000,E,6,04,9.0,400,M,47,M,,",
    ]
    track = parse_track("".join(map(sentence, bodies)).encode(), "file")
    assert len(track.points) == count
    assert note in track.notes[0]


@pytest.mark.parametrize("name", [name for name in FILES if not name.endswith(("csv", "zip"))])
def test_too_many_points_are_refused_before_any_is_parsed(name, monkeypatch):
    monkeypatch.setattr(limits, "MOST_POINTS", 2)
    monkeypatch.setattr("fogtrail.tracks.builder.TrackBuilder.add", None)
    with pytest.raises(InputError, match=r"^file: there are more than the limit of 2 points"):
        parse_track(FILES[name], "file")
