import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from device_client.positions.pacing import paced
from fogtrail.errors import InputError
from fogtrail.geo import Point, offset_m
from fogtrail.tracks import reading
from fogtrail.tracks.reading import parse_tracks, read_tracks
from fogtrail.tracks.track import TrackOptions
from tests import needs

ORIGIN = Point(-37.8, 144.96)
PLACED = TrackOptions(origin=ORIGIN)
NS2 = """# nodes: 2
$node_(0) set X_ 0.0
$node_(0) set Y_ 0.0
$node_(0) set Z_ 0.0
$node_(1) set X_ 150.0
$node_(1) set Y_ 20
$god_ set-dist 0 1 1
$ns_ at 15.0 "$node_(0) setdest 20 30 1.5"
$ns_ at 5.0 "$node_(0) setdest 100.0 0.0 2.0"
$ns_ at 6 "$god_ set-dist 0 1 2"
$ns_ at 50 "$node_(0) set X_ 7"
$ns_ at 50 "$node_(0) set Y_ 8"
$ns_ at 60 "$node_(0) setdest 500 500 0.0"
"""


def in_metres(tracks):
    return {
        track.user: [(p.time_s, *(round(m, 1) + 0 for m in offset_m(ORIGIN, p))) for p in track.points]
        for track in tracks
    }


def fcd(*steps, head=""):
    body = "".join(f'<timestep time="{time}">{inner}</timestep>\n' for time, inner in steps)
    return f'<?xml version="1.0"?>\n{head}<fcd-export>\n{body}</fcd-export>'.encode()


def person(x, y, speed=None, kind="person"):
    return f'<{kind} id="p" x="{x}" y="{y}"' + ("/>" if speed is None else f' speed="{speed}"/>')


def test_sumos_own_vehicles():
    found = in_metres(read_tracks(needs.shared("crowds/trento-fcd.xml"), PLACED))
    assert len(found) == 7
    assert found["route0.0"][1] == pytest.approx((1, 3422, 16722.5), abs=10)


def test_a_person_and_a_vehicle_may_share_an_id():
    data = fcd(("00:01:00", person(0, 0, 0) + person(5, 5, 0, "vehicle")), ("00:01:03.5", person(4, 0, 1.2)))
    assert in_metres(parse_tracks(data, "f", PLACED)) == {
        "person-p": [(60, 0, 0), (63.5, 4, 0)],
        "p": [(60, 5, 5)],
    }


def test_sumos_units_follow_the_speeds_and_not_the_option():
    geo = '<!-- <configuration><fcd-output.geo value="true"/></configuration> -->'
    degrees = fcd((0, person(11.12, 46.07, 1.4)), (5, person(11.12009, 46.07, 1.4)))
    assert parse_tracks(degrees, "f", PLACED)[0].points[0][:2] == (46.07, 11.12)
    assert parse_tracks(fcd((0, person(11.12, 46.07)), head=geo), "f")[0].points[0][:2] == (46.07, 11.12)
    metres = fcd((0, person(11.12, 46.07, 1.4)), (5, person(18.12, 46.07, 1.4)), head=geo)
    with pytest.raises(InputError, match=r"are in metres.*--origin"):
        parse_tracks(metres, "f")
    with pytest.raises(InputError, match="units are unclear"):
        parse_tracks(fcd((0, person(11.12, 46.07))), "f")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_sumo_is_streamed_past_the_limit_of_other_tracks(tmp_path, monkeypatch, pack):
    data = fcd(*((time, person(time * 1.37, 200, 1.37)) for time in range(500)))
    (tmp_path / "f").write_bytes(pack(data))
    whole = parse_tracks(data, "f", PLACED)
    monkeypatch.setattr(reading, "LIMIT_MIB", 0)
    monkeypatch.setattr(reading, "_CHUNK", 512)
    assert read_tracks(tmp_path / "f", PLACED) == whole


def test_bonnmotion_keeps_a_long_pause_and_ignores_height():
    tracks = parse_tracks(b"0.0 0 0 10 10 0 1010 10 0 1020 10 5\n0.0 3 4\n", "f", PLACED)
    assert in_metres(tracks) == {
        "0": [(0, 0, 0), (10, 10, 0), (1010, 10, 0), (1020, 10, 5)],
        "1": [(0, 3, 4)],
    }
    assert paced(tracks[0], 1.4)[0][-1][0] == 1020
    assert [track.stays for track in tracks] == [False, True]
    assert in_metres(parse_tracks(b"#3D\n0 1 2 9 5 3 4 9\n", "f", PLACED)) == {"0": [(0, 1, 2), (5, 3, 4)]}


def test_ns2_turns_on_the_way_jumps_and_stops():
    assert in_metres(parse_tracks(NS2.encode(), "f", PLACED)) == {
        "0": [(0, 0, 0), (5, 0, 0), (15, 20, 0), (35, 20, 30), (50, 20, 30), (50, 7, 8), (60, 7, 8)],
        "1": [(0, 150, 20)],
    }


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("0 0 0 5 1 1\n0 0 0 5 1\n0 0 0 5 1 1\n", "line 2: its 5 numbers"),
        ("0 0 0 5 1 1\n0 0 0 5 1 1\n0 0 0 5 1 1 4 2 2\n", "line 3: the time falls"),
        ("0 0 0 5 1 1\n0 0 0 5 nan 1\n", "line 2: `nan` is not a number"),
        (NS2.replace("1.5", "fast"), "line 8: .* is not a movement"),
        (NS2.replace("$node_(1) set Y_ 20", ""), "node 1 has no starting place"),
        (fcd((0, person("a", 1))).decode(), "line 3: a <person> needs"),
        (fcd((0, person(400, 1))).decode()[:-9], "cut short"),
        (fcd((0, person(400, 1)), head='<!DOCTYPE a [<!ENTITY b "c">]>').decode(), "refused"),
    ],
)
def test_a_fault_is_named_with_its_line(text, said):
    with pytest.raises(InputError, match=said):
        parse_tracks(text.encode(), "f", PLACED)


@pytest.mark.fuzz
@given(
    st.sampled_from([NS2, "0 0 0 5 1 1\n0 2 2 7 3 3 9 4 4\n", fcd((0, person(1, 2, 1))).decode()]), st.data()
)
def test_damage_gives_an_error_or_rising_times(text, data):
    at = data.draw(st.integers(0, len(text)))
    text = (
        text[:at]
        + data.draw(st.text('0123456789-.e "\n', max_size=4))
        + text[at + data.draw(st.integers(0, 4)) :]
    )
    try:
        tracks = parse_tracks(text.encode(), "f", PLACED)
    except InputError:
        return
    for times in ([point.time_s for point in track.points] for track in tracks if track.is_exact):
        assert times == sorted(times)
