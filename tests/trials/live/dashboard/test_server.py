import argparse
import contextlib
import json
import socket
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fogtrail.errors import InputError
from fogtrail.protocol.records import Event
from tests.needs import until
from tests.trials.live.dashboard.rig import Room, ask, order
from trials import open_trial
from trials.live.dashboard import server
from trials.live.dashboard.address import Address, add_dashboard_argument
from trials.live.dashboard.controls import read_order

NOTE = json.dumps({"do": "note", "text": "forged"}).encode()


def notes(room):
    order(room.url, do="note", text="last")
    until(lambda: room.frame()["events"])
    with open_trial(room.recorder.folder) as trial:
        return [event.text for event in trial.records(Event)]


def test_on_loopback_no_other_page_can_read_or_drive_it(room):
    own = room.url.rstrip("/")
    for headers in (
        {"Host": "rebound.invalid"},
        {"Host": "127.0.0.1.rebound.invalid:80", "Origin": "http://127.0.0.1.rebound.invalid:80"},
        {"Origin": "http://other.invalid"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec_Fetch_Site": "same-site"},
    ):
        assert ask(room.url, "api/stream", **headers)[0] == 403, headers
        assert ask(room.url, "api/order", NOTE, **headers)[0] == 403, headers
    assert ask(room.url, "api/order", NOTE, Content_Type="text/plain")[0] == 403
    assert ask(room.url, "api/stream", Origin=own)[0] == 200
    # As through an SSH tunnel.
    assert ask(room.url, "api/stream", Host="localhost:9000", Origin="http://localhost:9000")[0] == 200
    assert ask(room.url, "%2e%2e/server.py")[0] == 404
    assert notes(room) == ["last"]


def test_beyond_loopback_everything_but_the_bare_page_needs_the_token(
    site, broker, tmp_path, kept_to_loopback
):
    with Room(site, lambda _: broker, trial=tmp_path / "trial", address=Address("0.0.0.0", 0)) as room:
        token, url = room.url.partition("#token=")[2], kept_to_loopback(room.url)
        assert len(token) >= 24
        for wrong in ({}, {"Authorization": "Bearer "}, {"Authorization": f"Bearer {token[:-1]}é"}):
            assert ask(url, "api/stream", **wrong)[0] == ask(url, "api/order", NOTE, **wrong)[0] == 403
        status, page = ask(url, "")
        assert status == 200 and b"park" not in page
        assert ask(url, "api/stream", Authorization=f"Bearer {token}", Host="hub.local")[0] == 200


def test_a_bad_order_says_what_to_do_and_changes_nothing(room):
    for fields, said in (
        ({"do": "kill", "node": "gate"}, "offers: note, drain"),
        ({"do": "drain", "node": "gaet"}, "Did you mean `gate`"),
        ({"do": "note", "text": " \n"}, "is empty"),
        ({"do": "note", "text": "x" * 2001}, "<= 2000"),
        ({"do": "note", "text": "\ud800"}, "cannot be read"),
        ({"do": "drag", "walker": "w1", "lat": 91, "lon": 0}, "$.lat"),
    ):
        assert said in order(room.url, 400, **fields)["problem"]
    assert ask(room.url, "api/order", b" " * 40_000)[0] == 413
    assert notes(room) == ["last"]


def test_the_usual_port_gives_way_but_a_given_one_does_not(room, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        monkeypatch.setattr(server, "USUAL_PORT", port)
        other = room.call(server.serve, [], Address(), is_live=False)
        assert str(port) not in other.url and ask(other.url, "")[0] == 200
        room.call(other.close)
        with pytest.raises(InputError, match=r"already in use.*--dashboard"):
            room.call(server.serve, [], Address(port=port), is_live=False)


def parse(*arguments):
    parser = argparse.ArgumentParser(exit_on_error=False)
    add_dashboard_argument(parser)
    return parser.parse_args(arguments).dashboard


def test_the_options_make_one_address():
    tiles = "http://localhost:81/{z}/{x}/{y}.png?key=1"
    assert parse() is None
    assert parse("--dashboard", "9000") == Address(port=9000)
    assert parse("--tiles", tiles, "--dashboard", "[::1]:0") == replace(Address("::1", 0), tiles=tiles)
    assert parse("--tiles", tiles).tiles_origin == "http://localhost:81"
    for wrong in (
        "--dashboard=hub",
        "--dashboard=70000",
        "--tiles=http://a/b.png",
        "--tiles=http://a;b/{z}{x}{y}",
    ):
        with pytest.raises(argparse.ArgumentError, match="Write it as"):
            parse(wrong)


@pytest.mark.fuzz
@given(st.text() | st.text("[]:.0189a"), st.text().map(lambda text: f"http://{text}/{{z}}/{{x}}/{{y}}"))
def test_any_option_gives_an_address_or_a_clean_error(listening, tiles):
    with contextlib.suppress(argparse.ArgumentError):
        assert 0 <= parse(f"--dashboard={listening} ").port <= 65535
    with contextlib.suppress(argparse.ArgumentError):
        assert not set(parse(f"--tiles={tiles}").tiles_origin) & set(" ;,'\n")


FIELDS = st.dictionaries(st.sampled_from(["text", "node", "lat", "on"]), st.none() | st.floats() | st.text())
ORDERS = st.builds(
    lambda do, more: json.dumps({"do": do, **more}).encode(), st.sampled_from(["note", "drain"]), FIELDS
)


@pytest.mark.fuzz
@given(st.binary() | ORDERS | st.just(b'{"x":' + b"[" * 30_000))
def test_any_body_gives_an_order_or_a_clean_error(body):
    with contextlib.suppress(InputError):
        assert read_order(body).__struct_config__.tag == json.loads(body)["do"]
