"""A task as a POST, and its reply as a value."""

import http.client
import json
import socket
import time
from typing import Any, NamedTuple
from urllib.parse import quote

from fogtrail.modules.protocol import MOST_OUTPUT_BYTES
from fogtrail.modules.values import decode, encode, encode_result, to_json
from fogtrail.services.protocol import Settings

_SHOWN_CHARACTERS = 500
# What may stand in a URL as it is.
_URL = "/?&=%:@!$'()*+,;[]"


class Answer(NamedTuple):
    status: int
    reason: str
    content_type: str
    body: bytes


class _TimedSocket(socket.socket):
    """A socket with one deadline for all its reads, so that a reply cannot drip for ever."""

    deadline = 0.0

    def recv_into(self, *arguments: Any, **options: Any) -> int:
        self.settimeout(max(0.001, self.deadline - time.monotonic()))
        return super().recv_into(*arguments, **options)


def connect(port: int, timeout_s: float) -> socket.socket:
    for family, host in ((socket.AF_INET, "127.0.0.1"), (socket.AF_INET6, "::1")):
        try:
            connection = _TimedSocket(family)
        except OSError:
            continue
        connection.deadline = time.monotonic() + timeout_s
        connection.settimeout(timeout_s)
        try:
            connection.connect((host, port))
            # With nobody listening, a socket whose own port happens to be that one connects to itself.
            if connection.getsockname()[1] != port:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                return connection
        except TimeoutError:
            connection.close()
            raise
        except OSError:
            pass
        connection.close()
    raise ConnectionRefusedError


def post(settings: Settings, device: str, seq: int, inputs: dict[str, bytes]) -> Answer:
    content_type, body = _body(inputs)
    headers = {"Content-Type": content_type, "Fogtrail-Device": quote(device), "Fogtrail-Seq": str(seq)}
    return request(settings, "POST", settings.path, headers, body, settings.timeout_s)


def request(
    settings: Settings, method: str, path: str, headers: dict[str, str], body: bytes | None, timeout_s: float
) -> Answer:
    """On a connection of its own: on a reused one, nobody could tell whether a lost request had been served."""
    chosen = {name.lower() for name in settings.headers}
    headers = {name: value for name, value in headers.items() if name.lower() not in chosen}
    client = http.client.HTTPConnection("localhost", settings.port)
    client.sock = connect(settings.port, timeout_s)
    try:
        try:
            client.request(method, quote(path, _URL), body, {"Connection": "close"} | headers | settings.headers)
        except (BrokenPipeError, ConnectionResetError):
            # A server may refuse a request without reading it all, and its reply says why.
            pass
        with client.getresponse() as reply:
            # JSON may be a few times the size of the value.
            content = reply.read(4 * MOST_OUTPUT_BYTES + 1) if reply.length is None else _read_sized(reply)
            return Answer(reply.status, reply.reason, reply.headers.get_content_type(), content)
    finally:
        client.close()


def value_of(answer: Answer) -> bytes:
    """The encoded output. Raises ValueError, with a message for the user, where the task has failed."""
    if not 200 <= answer.status < 300:
        raise ValueError(f"the service answered {answer.status} {answer.reason}{_excerpt(answer.body)}")
    value: object = answer.body
    is_json = answer.content_type in ("application/json", "text/json") or answer.content_type.endswith("+json")
    try:
        if is_json and len(answer.body) <= 4 * MOST_OUTPUT_BYTES:
            value = json.loads(answer.body) if answer.body.strip() else None
        encoded = encode(value)
    except (ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"the service's JSON cannot be read ({error}){_excerpt(answer.body)}") from None
    if len(encoded) > MOST_OUTPUT_BYTES:
        raise ValueError(f"the service's reply is over the limit of {MOST_OUTPUT_BYTES} bytes; have it send less")
    return encoded


def _read_sized(reply: http.client.HTTPResponse) -> bytes:
    """Only a read of everything notices a reply that was cut short."""
    most = 4 * MOST_OUTPUT_BYTES + 1
    return reply.read(most) if (reply.length or 0) > most else reply.read()


def _body(inputs: dict[str, bytes]) -> tuple[str, bytes]:
    encoded = next(iter(inputs.values())) if len(inputs) == 1 else encode_result(dict(sorted(inputs.items())))
    # MessagePack's three kinds of binary string.
    if encoded[:1] in (b"\xc4", b"\xc5", b"\xc6"):
        return "application/octet-stream", decode(encoded)
    return "application/json", to_json(encoded).encode()


def _excerpt(body: bytes) -> str:
    text = " ".join(body[: 4 * _SHOWN_CHARACTERS].decode(errors="replace").split())
    text = "".join(c if c.isprintable() else "?" for c in text)
    return f": {text[:_SHOWN_CHARACTERS]}" if text else ""
