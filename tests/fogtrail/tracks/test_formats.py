import contextlib
import gzip
import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from device_client.positions.pacing import paced
from fogtrail.errors import InputError
from fogtrail.tables.instants import iso_text
from fogtrail.tracks import track as limits
from fogtrail.tracks.reading import parse_track, read_track
from fogtrail.tracks.track import TrackOptions
from tests.fogtrail.tracks.samples import FILES, GGA, RMC, TEXTS, WALK, feature, nmea, sentence, zipped
from tests.needs import fogtrail, shared

LOGS = [
    "beidou-gb",
    "bu353-glonass",
    "bu353s4",
    "haicom-305N",
    "mtk-3301",
    "nmea-rtk",
    "quectel-eg25-g",
    "ublox-neo-m9n-nmea",
]


def rows(data, **options):
    track = parse_track(data if isinstance(data, bytes) else data.encode(), "file", TrackOptions(**options))
    return [(p.time_s and iso_text(p.time_s), round(p.lat, 6), round(p.lon, 6)) for p in track.points]


def gpsd_reports(name):
    reports = map(json.loads, shared(f"nmea/{name}.tpv.jsonl").read_text().splitlines())
    return [report for report in reports if "lat" in report and report["mode"] >= 2]


def same_place(point, report):
    return abs(point.lat - report["lat"]) < 1e-6 and abs(point.lon - report["lon"]) < 1e-6


@pytest.mark.parametrize("name", FILES)
def test_every_format_is_told_by_its_content(name):
    assert rows(FILES[name]) == WALK
    assert rows(gzip.compress(FILES[name]) if not name.endswith(("kmz", "zip")) else FILES[name]) == WALK


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends_change_nothing(encoding):
    for text in TEXTS.values():
        assert rows(("\n" + text).replace("\r", "").replace("\n", "\r\n").encode(encoding)) == WALK


@pytest.mark.parametrize(
    ("name", "points", "timed", "segments"),
    [
        ("mapsource-multitrack", 117, 117, 3),
        ("cerknicko-jezero", 296, 296, 7),
        ("cerknicko-without-times", 296, 5, 7),
        ("Mojstrovka", 184, 184, 1),
        ("garmin-connect-run", 206, 206, 1),
    ],
)
def test_shared_tracks(name, points, timed, segments):
    path = shared(f"tracks/{name}.gpx")
    track = read_track(path)
    written = [dict(re.findall(r'(\w+)="(.*?)"', tag)) for tag in re.findall("<trkpt.*?>", path.read_text())]
    assert [point[:2] for point in track.points] == [(float(p["lat"]), float(p["lon"])) for p in written]
    assert (len(track.points), len(track.segments)) == (points, segments)
    assert sum(point.time_s is not None for point in track.points) == timed


@pytest.mark.parametrize("name", LOGS)
def test_shared_nmea_logs_give_gpsds_positions(name):
    points, reports = read_track(shared(f"nmea/{name}.log")).points, gpsd_reports(name)
    assert all(any(same_place(point, report) for report in reports) for point in points)
    for report in reports:
        times = [iso_text(point.time_s)[:19] for point in points if same_place(point, report)]
        assert times
        assert "time" not in report or report["time"][:19] in times


@pytest.mark.parametrize("wrapped", ["```json\n{}\n```\n", "// from the phone\n{}"])
def test_pasted_json_reads_like_the_file(wrapped):
    assert rows(wrapped.format(TEXTS["owntracks.json"])) == WALK


def test_nmea_takes_a_missing_date_from_across_midnight():
    lines = nmea(GGA, RMC).splitlines(keepends=True)
    assert rows("".join([lines[0], lines[2], lines[5]])) == WALK
    assert rows("".join([lines[1], lines[2], lines[4]])) == WALK


def test_nmea_with_no_date_still_has_its_pace():
    track = parse_track(nmea(GGA).encode(), "file")
    assert not track.dated
    assert [waypoint[0] for waypoint in paced(track, 1.4)[0]] == [0, 1, 3]


def test_nmea_leaves_out_what_is_damaged_or_void_and_says_so():
    good = nmea(RMC).splitlines(keepends=True)
    void = sentence("GPRMC,235900,V,3400.0,S,05800.0,W,,,310524,,")
    log = (
        void
        + good[0].replace("34", "35")
        + "".join(f"NMEA,{line.strip()},17171\n" for line in good)
        + good[2][:45]
    )
    assert rows(log) == WALK
    assert "2 entries with a bad checksum" in " ".join(parse_track(log.encode(), "file").notes)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"<html><body>Sign in</body></html>", "web page"),
        (bytes(range(256)), "not a track"),
        (b"<gpx></gpx>", "holds no positions"),
        (b'<!DOCTYPE gpx [<!ENTITY a "1">]><gpx><trkpt lat="&a;" lon="1"/></gpx>', "entities"),
        (b'<!DOCTYPE gpx [<!ENTITY a "1">]><gpx></gpx>', "entities"),
        (b"<kml>" + b"<a>" * 100, "nested deeper"),
        (b"[" * 100_000, "nested deeper"),
        (b'<gpx>\n<trkpt lat="144.9" lon="-37.8"/></gpx>', "line 2.*swapped"),
        (b'<gpx><trkpt lat="nan" lon="1"/></gpx>', "latitude nan"),
        (json.dumps(feature("Point", [1, 2]) | {"crs": "EPSG:3857"}).encode(), "coordinate system"),
        (FILES["walk.fit"][:-1] + b"?", "damaged FIT"),
        (zipped(a_gpx="", b_gpx=""), "archive of 2 files"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_its_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        rows(data)


def test_limits_hold(monkeypatch):
    with pytest.raises(InputError, match="unpacks to more"):
        rows(gzip.compress(bytes(1 << 20)) * 65)
    monkeypatch.setattr(limits, "MOST_POINTS", 2)
    with pytest.raises(InputError, match="limit of 2 points"):
        rows(FILES["walk.gpx"])


@pytest.mark.parametrize(("name", "cut"), [("walk.gpx", 50), ("walk.fit", 20), ("walk.plt", 6)])
def test_a_file_cut_short_is_refused_unless_salvaged(name, cut):
    with pytest.raises(InputError, match="--salvage"):
        rows(FILES[name][:-cut])
    assert rows(FILES[name][:-cut], salvage=True) == WALK[:2]


@pytest.mark.parametrize("text", [TEXTS["multi.geojson"], nmea(GGA)], ids=["dated", "undated"])
def test_the_commands_output_reads_back_the_same(tmp_path, text):
    (tmp_path / "in").write_text(text)
    printed = fogtrail("track", tmp_path / "in").stdout
    when = WALK[0][0] if "{" in text else ""
    assert printed.splitlines()[:2] == ["time,lat,lon,segment,elapsed_s", f"{when},-34.6037,-58.3816,1,0"]
    (tmp_path / "out").write_text(printed)
    assert fogtrail("track", tmp_path / "out").stdout == printed


@st.composite
def mutated(draw, originals):
    data = draw(st.sampled_from(originals))
    pieces = [b",", b'"', b"\n", b"[", b"]", b"-", b":", b"9" * 30, b"1e999", b"null", b"nan", b"{}", b"0"]
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        piece = draw(
            st.one_of(st.binary(max_size=3), st.sampled_from(pieces), st.text(max_size=2).map(str.encode))
        )
        data = data[:at] + piece + data[at + draw(st.integers(0, 12)) :]
    return data


def check_result_or_clean_error(data):
    with contextlib.suppress(InputError):
        track = parse_track(data, "file", TrackOptions(salvage=True))
        for point in track.points:
            assert abs(point.lat) <= 90 and abs(point.lon) <= 180
            assert point.time_s is None or iso_text(point.time_s)
        times = [waypoint[0] for waypoint in paced(track, 1.4)[0]]
        assert times == sorted(times)


@pytest.mark.fuzz
@given(
    st.one_of(
        mutated(list(FILES.values())), mutated([nmea(GGA, RMC).replace("*", ",").encode()]), st.binary()
    )
)
def test_any_file_gives_a_track_or_a_clean_error(data):
    check_result_or_clean_error(data)
