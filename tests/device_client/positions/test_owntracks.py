import asyncio
import contextlib
import getpass
import json
import subprocess
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt import publish

from device_client.positions.owntracks import PASSWORD_VARIABLE, OwnTracksSource, owntracks_address
from fogtrail.errors import InputError
from tests.device_client.positions.test_gpsd import free_port
from tests.fogtrail.tracks.test_formats import mutated
from tests.needs import program, until

TOPIC = "owntracks/w1/phone"


@pytest.fixture
def port(tmp_path):
    port, passwords = free_port(), tmp_path / "passwords"
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", passwords, "w1", "secret"], check=True)
    settings = f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\npassword_file {passwords}\n"
    (tmp_path / "conf").write_text(settings)
    with subprocess.Popen(
        [program("mosquitto"), "-c", tmp_path / "conf"], stderr=subprocess.DEVNULL
    ) as broker:
        yield port
        broker.terminate()


def location(age_s=0, **fields):
    return {"_type": "location", "lat": -37.8, "lon": 144.9, "tst": int(time.time()) - age_s, **fields}


def test_a_phone_through_a_real_broker(port, monkeypatch):
    def send(message):
        login = {"username": "w1", "password": "secret"}
        publish.single(TOPIC, json.dumps(message), 1, True, "127.0.0.1", port, auth=login)

    def phone(source):
        send(location(age_s=3600))
        until(lambda: "s old" in source.problem)
        send({"_type": "encrypted", "data": "x"})
        until(lambda: "encrypts" in source.problem)
        send(location(lat=0, lon=0))
        send({"_type": "lwt"})
        until(lambda: "lost its connection" in source.problem)
        send(location(age_s=20, lat=-37.81, acc=2000))
        until(lambda: "2,000 m out" in source.problem)
        assert source.read(0) is None
        send(location(age_s=10, vel=18, cog=90, acc=7))
        fix = until(lambda: source.read(0))
        assert (fix.lat, fix.east_mps, fix.accuracy_m, source.problem) == (-37.8, 5, 7, None)
        send(location(age_s=30, lat=10))
        send(location(lat=-37.7999))
        until(lambda: source.read(0).lat == -37.7999)
        assert source.read(0).north_mps == pytest.approx(1, abs=0.7)

    async def main():
        url = f"mqtt://127.0.0.1:{port}/{TOPIC}"
        monkeypatch.setenv(PASSWORD_VARIABLE, "wrong")
        with contextlib.closing(OwnTracksSource(url)) as source:
            await asyncio.to_thread(until, lambda: "refused us" in source.problem)
        monkeypatch.setenv(PASSWORD_VARIABLE, "secret")
        with contextlib.closing(OwnTracksSource(url)) as source:
            await asyncio.to_thread(phone, source)

    asyncio.run(main())


@pytest.mark.parametrize(
    "url", ["mqtt://w1:secret@localhost/a/b", "mqtt://localhost", "mqtt://localhost/a/#"]
)
def test_an_address_names_one_topic_and_no_password(url):
    with pytest.raises(InputError) as caught:
        owntracks_address(url)
    assert "secret" not in str(caught.value)


@pytest.mark.fuzz
@given(
    st.one_of(
        st.binary(), mutated([b'{"_type":"location","lat":1.5,"lon":2,"tst":9999999999,"vel":3,"cog":4}'])
    )
)
def test_any_message_gives_a_fix_or_a_problem(payload):
    async def main():
        # It is closed before the loop can run, so it never dials.
        with contextlib.closing(OwnTracksSource(f"mqtt://127.0.0.1/{TOPIC}")) as source:
            source._received(TOPIC, payload)
            assert (source.read(0) is None) != (source.problem is None)

    asyncio.run(main())
