"""Position from the OwnTracks app, through the MQTT broker that it publishes to."""

import dataclasses
import os
import secrets
import ssl
import time
from typing import Annotated
from urllib.parse import unquote, urlsplit

import msgspec
from msgspec import Meta

from broker.mqtt.connection import Connection, Endpoint
from device_client.positions.fix import Fix
from device_client.positions.live import LatestFix, is_position, velocity_mps
from fogtrail.errors import InputError
from fogtrail.geo import Point

USER_VARIABLE = "FOGTRAIL_OWNTRACKS_USER"
PASSWORD_VARIABLE = "FOGTRAIL_OWNTRACKS_PASSWORD"
AUTHORITY_VARIABLE = "FOGTRAIL_OWNTRACKS_CA"
STALE_S = 60.0
_LARGEST_MESSAGE = 1 << 16
_Modest = Annotated[float, Meta(ge=-1e6, le=1e6)]


class _Message(msgspec.Struct):
    kind: str = msgspec.field(name="_type")
    lat: float | None = None
    lon: float | None = None
    tst: float | None = None
    acc: _Modest = 0
    # Kilometres an hour, and degrees. The app leaves out a zero, and iOS writes -1 for unknown.
    vel: _Modest = 0
    cog: _Modest = -1


def owntracks_address(url: str) -> tuple[Endpoint, str]:
    """The broker and the topic. A user's name may stand in the address; the password may not."""
    shown = url.rpartition("@")[2]
    endpoint = Endpoint.parse(url, _authority())
    parts = urlsplit(url if "://" in url else f"mqtt://{url}")
    if parts.password is not None:
        raise InputError(shown, "holds a password", f"Remove it, and set {PASSWORD_VARIABLE} instead.")
    topic = unquote(parts.path).strip("/")
    if not topic or any(sign in topic + url for sign in "+#\0"):
        fix = "Write it as mqtts://host:8883/owntracks/user/phone."
        raise InputError(shown, "does not name one phone's topic", fix)
    password = os.environ.get(PASSWORD_VARIABLE)
    user = unquote(parts.username or "") or os.environ.get(USER_VARIABLE)
    if password and not user:
        # By the app's convention, the topic's second level is the user's name.
        user = [*topic.split("/"), ""][1]
    return dataclasses.replace(endpoint, username=user, password=password), topic


def _authority() -> ssl.SSLContext | None:
    if not (path := os.environ.get(AUTHORITY_VARIABLE)):
        return None
    try:
        return ssl.create_default_context(cafile=path)
    except OSError as error:
        cause = f"{path} cannot be read as a certificate ({error.strerror})"
        raise InputError(AUTHORITY_VARIABLE, cause, "Name the broker's authority, in PEM.") from None


class OwnTracksSource:
    """A source of position that follows one phone's OwnTracks topic."""

    scripted = False

    def __init__(self, url: str) -> None:
        self._endpoint, self._topic = owntracks_address(url)
        self._latest = LatestFix(STALE_S)
        self._newest_s = float("-inf")
        self._trouble = f"nothing has come on {self._topic}. Check the app's topic, and set it to Move mode."
        client_id = f"fogtrail-{secrets.token_hex(6)}"
        self._connection = Connection(lambda: self._endpoint, client_id, {self._topic: self._received})

    @property
    def problem(self) -> str | None:
        if self._latest.fresh():
            return None
        if self._connection.up:
            return self._trouble
        fix = f"Check the address, {USER_VARIABLE}, {PASSWORD_VARIABLE} and {AUTHORITY_VARIABLE}."
        return f"the OwnTracks broker {self._endpoint} cannot be used ({self._connection.problem}). {fix}"

    def read(self, elapsed_s: float) -> Fix | None:
        return self._latest.fresh()

    def close(self) -> None:
        self._connection.close()

    def _received(self, _topic: str, payload: bytes) -> None:
        try:
            message = msgspec.json.decode(payload[:_LARGEST_MESSAGE], type=_Message, strict=False)
        except (msgspec.DecodeError, ValueError, RecursionError):
            self._trouble = f"what comes on {self._topic} is not from OwnTracks. Check the topic."
            return
        if message.kind == "encrypted":
            self._trouble = "the phone encrypts its messages. Clear the app's encryption key, and use TLS."
        elif message.kind == "lwt":
            self._trouble = "the phone has lost its connection to the broker. Check its network."
        elif message.kind == "location":
            self._locate(message)

    def _locate(self, message: _Message) -> None:
        if message.lat is None or message.lon is None or not is_position(message.lat, message.lon):
            return
        now_s = time.time()
        time_s = now_s if message.tst is None else message.tst
        # The app sends what it queued while offline, and the broker repeats the last message that it kept.
        # A time from the future is not remembered, or it would shut out every true one.
        if time_s < self._newest_s:
            return
        self._newest_s = min(time_s, now_s)
        self._trouble = (
            f"the phone's last position is over {STALE_S:.0f} s old. "
            "Set the app to Move mode with an interval of a few seconds, and check both clocks."
        )
        velocity = velocity_mps(message.vel / 3.6, message.cog) if message.vel > 0 <= message.cog else None
        accuracy_m = message.acc if message.acc > 0 else None
        self._latest.accept(
            Point(message.lat, message.lon), time_s, velocity, accuracy_m, max(0, now_s - time_s)
        )
        if refusal := self._latest.refusal:
            self._trouble = (
                f"the phone reports, but {refusal}. Allow the app precise location, and go outdoors."
            )
