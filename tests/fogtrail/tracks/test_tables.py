import struct
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given

from fogtrail.errors import InputError
from fogtrail.geo import Point, distance_m
from fogtrail.tables.angles import angle
from fogtrail.tracks.reading import parse_track, parse_tracks, read_track
from fogtrail.tracks.track import TrackOptions
from tests.fogtrail.tracks.samples import MOMENTS, WALK, each, packed
from tests.fogtrail.tracks.test_formats import check_result_or_clean_error, mutated, rows
from tests.needs import shared


def table(header, row):
    return header + "\n" + "".join(row(t, lat, lon) + "\n" for t, lat, lon in MOMENTS)


TABLES = {
    "German spreadsheet": "sep=;\nMein Weg;;\n\nDatum;Uhrzeit;Breitengrad;Längengrad\n"
    + each("{t:%d!%m!%Y;%H:%M:%S};{lat};{lon}\n").replace(".", ",").replace("!", ".")
    + ";;;\nSumme;;-103,8;-175,1\n",
    "quoted decimal commas": "lat,lon,time\n" + each('"{lat}","{lon}",{iso}\n').replace(".", ","),
    "American": "Longitude\tLatitude\tDate\n" + each("{lon}\t{lat}\t{t:%m/%d/%Y %I:%M:%S %p}\n"),
    "month names": "When|Lat (°)|Long (°)\n" + each("{t:%a, %d %b %Y %H:%M:%S} GMT|{lat}|{lon}\n"),
    "spaces": "time  lat  lon\n" + each("{iso}Z   {lat}  {lon}\n"),
    "a summary above": "Start lat,Start lon\n1.5,2.5\n\nid,time,x,lat,lon\n"
    + each("a,{iso},3,{lat},{lon}\n"),
    "units beneath": "time,lat,lat_error,lon\nUTC,deg,m,deg\n" + each("{iso},{lat},3,{lon}\n"),
    "lost fixes": "time,lat,lon\n1980-01-06T00:00:00,0,0\n,NaN,NaN\n"
    + each("{iso},{lat},{lon}\n")
    + "2024,-34",
    "one column": "time,LatLng\n" + each('{iso},"{lat}, {lon}"\n'),
    "QGIS": "WKT,time\n" + each("POINT ({lon} {lat}),{t:%Y/%m/%d %H:%M:%S}+00\n"),
    "PostGIS": "seen_at,the_geom\n" + each("{iso},SRID=4326;POINT({lon} {lat})\n"),
    "PostGIS in hexadecimal": table(
        "time,geom,location",
        lambda t, lat, lon: f"{t},0101000020E6100000{struct.pack('<2d', lon, lat).hex()},park",
    ),
    "a stray quote": "time,lat,lon,note\n" + each('{iso},{lat},{lon},"gate\n'),
    "a constant start": "start_time,time,lat,lon\n" + each("2020-01-01T00:00:00Z,{iso},{lat},{lon}\n"),
    "an unknown heading": table("logged,lat,lon", lambda t, lat, lon: f"{t.timestamp():.0f},{lat},{lon}"),
    "calendar": "year,month,day,hour,min,sec,lat,lon\n" + each("{t:%Y,%m,%d,%H,%M,%S},{lat},{lon}\n"),
    "Columbus": table(
        "INDEX,TAG,DATE,TIME,LATITUDE N/S,LONGITUDE E/W,HEIGHT",
        lambda t, lat, lon: f"1\0\0\0,T,{t:%y%m%d,%H%M%S},{-lat}S,0{-lon}W,25\0\0",
    ),
    "Qstarz": table(
        "VALID,LOCAL DATE,LOCAL TIME,UTC DATE,UTC TIME,MS,LATITUDE,N/S,LONGITUDE,E/W\n"
        "NO FIX,2024/5/1,1:2:3,2024/5/1,1:2:3,0,90,N,0,E",
        lambda t, lat, lon: (
            f"FIXED,2024/5/1,1:2:3,{t:%Y/%m/%d},{t.hour}:{t.minute}:{t.second},0,{-lat},S,{-lon},W"
        ),
    ),
    "GnssLogger": table(
        "# Raw,utcTimeMillis\n# Fix,Provider,LatitudeDegrees,LongitudeDegrees,UnixTimeMillis\n#",
        lambda t, lat, lon: f"Raw,1,2,3,4\nFix,GPS,{lat},{lon},{t.timestamp() * 1000:.0f}",
    ),
    "nanoseconds": table(
        "seconds_elapsed,time,longitude,latitude",
        lambda t, lat, lon: f"1,{t.timestamp():.0f}{0:09},{lon},{lat}",
    ),
    "serial days": table(
        "Time,Lat,Lon", lambda t, lat, lon: f"{t.timestamp() / 86400 + 25569:.8f},{lat},{lon}"
    ),
    "E7": table(
        "timestamp,latitudeE7,longitudeE7",
        lambda t, lat, lon: f"{t:%Y%m%d%H%M%S},{lat * 1e7:.0f},{lon * 1e7:.0f}",
    ),
    "degrees and minutes": table(
        "time,lat,lon,lat_dir,lon_dir", lambda t, lat, lon: f"{t},{packed(lat, 2)},{packed(lon, 3)},S,W"
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_people_have_them(name):
    assert rows(TABLES[name]) == WALK


@pytest.mark.parametrize(
    "text",
    ["-37.51", "\u221237,51", "37.51S", "s 37.51", "37°30'36\"S", "S37 30.6", "37 deg 30\u2032 36\u2033 S"],
)
def test_angles(text):
    assert angle(text, "NS") == pytest.approx(-37.51)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("-34.6,-58.3\n-34.7,-58.4\n", "--lat-column"),
        ("start lat,start lon,end lat,end lon\n1,2,3,4\n", "could both be"),
        ("time,lat,lon\n01/02/2024 10:00,1,2\n", "line 2.*2024-01-02 or 2024-02-01.*--date-order"),
        ("time,lat,lon\n13/02/2024 10:00,1,2\n02/13/2024 10:00,1,2\n", "line 3.*not in the order dmy"),
        ("time,lat,lon\n2024-02-01 10:00 CST,1,2\n", "--zone"),
        ("time,lat,lon\n1.71720E+12,1,2\n", "rounded"),
        ("time,lat,lon\nnoon,1,2\n", "'noon' is not a time"),
        ("lat,lon\n48,123,8,456\n", "decimal marks"),
        ("lat,lon\n1,2\n4x8,2\n", "line 3.*4x8"),
        ("lat,lon\n58.3W,34.6S\n", "not N or S"),
        ("lat,lon\n48N,8O\n", "east in some"),
        ("lat,lon\n144.9,-37.8\n", "swapped"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(text, cause):
    with pytest.raises(InputError, match=cause):
        rows(text)


def test_options_settle_it():
    text = "2.5,1.5,01/02/2024,10:00\n"
    options = {"lat_column": "2", "lon_column": "1", "time_column": "3+4", "zone": ZoneInfo("Asia/Tokyo")}
    assert rows(text, date_order="dmy", **options) == [("2024-02-01T01:00:00Z", 1.5, 2.5)]
    assert rows(text, date_order="mdy", **options) == [("2024-01-02T01:00:00Z", 1.5, 2.5)]
    assert rows("Широта;Долгота\n1,5;2,5\n".encode("cp1251"), encoding="cp1251") == [(None, 1.5, 2.5)]


def test_the_hour_that_comes_twice():
    text = "time,lat,lon\n2024-10-27 02:59:59,1,2\n2024-10-27 02:00:00,1,2\n"
    times = [row[0] for row in rows(text, zone=ZoneInfo("Europe/Berlin"))]
    assert times == ["2024-10-27T00:59:59Z", "2024-10-27T01:00:00Z"]


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("time", "23:59:59", "00:00:01"),
        ("Time (s)", "1.5E0", "3.5E0"),
        ("Time (s)", "5.0E-1", "2.5E0"),
        ("Time (min)", "0.1", "0.13333333333333333"),
        ("uptime_ms", "200000000", "200002000"),
        ("timestamps", "0 s", "2 s"),
        ("time_ms", "1000", "3000"),
        ("time", "59:59.5", "00:01.5"),
        ("time", "01/02/2024 23:59:59", "02/02/2024 00:00:01"),
    ],
)
def test_a_walk_needs_only_the_intervals(name, first, second):
    data = f"{name},lat,lon\n{first},1,2\n{second},1,2\n".encode()
    a, b = parse_track(data, "file", TrackOptions(date_order="shortest")).points
    assert b.time_s - a.time_s == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "ids", "users"),
    [
        ("Device ID", "abab", ["a", "b"]),
        ("id", "1122", ["1", "2"]),
        ("id", "1234", [None]),
        ("track_id", "1212", ["1", "2"]),
        ("track_id", "1122", [None]),
    ],
)
def test_a_column_of_ids_names_users_unless_it_numbers_rows_or_segments(name, ids, users):
    text = f"{name},t,lat,lon\n" + "".join(f"{who},{n},1,2\n" for n, who in enumerate(ids))
    assert [track.user for track in parse_tracks(text.encode(), "file")] == users


def test_only_the_horizontal_accuracy_is_taken_and_the_columns_are_named():
    text = (
        "t,speedAccuracy,Vertical Accuracy (m),Horizontal Accuracy (ft),lat,lon\n0,1,2,10,1,2\n1,1,2,-1,1,2\n"
    )
    track = parse_track(text.encode(), "file")
    assert [point.accuracy_m for point in track.points] == [3.048, None]
    assert "ignored `speedAccuracy` and `Vertical Accuracy (m)`" in " ".join(track.notes)


def test_a_position_cut_in_its_last_digits_is_left_out():
    track = parse_track(b"t,lat,lon\n0,48.1,8.29510\n1,48.1,8.29512\n2,48.1,8.2", "file")
    assert (len(track.points), "cut short (first at line 4)" in track.notes[-1]) == (2, True)


def test_metres_need_an_origin():
    data = b"t,x,y\n0,0,0\n400,300,400\n"
    with pytest.raises(InputError, match="--origin"):
        parse_track(data, "file")
    a, b = parse_track(data, "file", TrackOptions(origin=Point(48, 8))).points
    assert distance_m(a, b) == pytest.approx(500, rel=1e-3)


def test_the_melbourne_paths():
    path = shared("melbourne/usersLocation-melbCBD_1.csv")
    assert read_track(path).points[0][:3] == (-37.81349283433532, 144.952370512958, None)


@pytest.mark.fuzz
@given(mutated([text.encode() for text in TABLES.values()]))
def test_any_table_gives_a_track_or_a_clean_error(data):
    check_result_or_clean_error(data)
