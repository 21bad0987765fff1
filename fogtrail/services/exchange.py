"""A task as a POST, and its reply as a value."""

import contextlib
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
# JSON may be larger than the value that it stands for.
_MOST_REPLY_BYTES = 2 * MOST_OUTPUT_BYTES
# What may stand in a URL as it is.
_URL = "/?&=%:@!$'()*+,;[]"


class HttpResponse(NamedTuple):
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


def post(settings: Settings, device: str, seq: int, inputs: dict[str, bytes]) -> HttpResponse:
    content_type, body = _body(inputs)
    headers = {"Content-Type": content_type, "Fogtrail-Device": quote(device), "Fogtrail-Seq": str(seq)}
    return request(settings, "POST", settings.path, headers, body, settings.timeout_s)


def request(
    settings: Settings, method: str, path: str, headers: dict[str, str], body: bytes | None, timeout_s: float
) -> HttpResponse:
    """On a connection of its own: on a reused one, nobody could tell whether a lost request had been served."""
    headers = {"Host": f"localhost:{settings.port}", "Connection": "close"} | headers | settings.headers
    if body is not None:
        headers["Content-Length"] = str(len(body))
    lines = {name.lower(): f"{name}: {value}\r\n" for name, value in headers.items()}
    head = f"{method} {quote(path, _URL)} HTTP/1.1\r\n{''.join(lines.values())}\r\n"
    with connect(settings.port, timeout_s) as connection:
        # A server may refuse a request without reading it all, and its reply says why.
        with contextlib.suppress(BrokenPipeError, ConnectionResetError):
            # In one write, unlike http.client's: some servers never see a body that comes after its head.
            connection.sendall(head.encode() + (body or b""))
        with http.client.HTTPResponse(connection, method=method) as reply:
            reply.begin()
            # Only a read of everything notices a reply that was cut short.
            is_short = reply.length is not None and reply.length <= _MOST_REPLY_BYTES
            content = reply.read() if is_short else reply.read(_MOST_REPLY_BYTES + 1)
            return HttpResponse(reply.status, reply.reason, reply.headers.get_content_type(), content)


def value_of(answer: HttpResponse) -> bytes:
    """The encoded output. Raises ValueError, with a message for the user, where the task has failed."""
    if not 200 <= answer.status < 300:
        raise ValueError(f"the service answered {answer.status} {answer.reason}{_excerpt(answer.body)}")
    value: object = answer.body
    is_json = answer.content_type in ("application/json", "text/json") or answer.content_type.endswith(
        "+json"
    )
    try:
        if is_json and len(answer.body) <= _MOST_REPLY_BYTES:
            value = json.loads(answer.body) if answer.body.strip() else None
        encoded = encode(value)
    except (ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"the service's JSON cannot be read ({error}){_excerpt(answer.body)}") from None
    if len(encoded) > MOST_OUTPUT_BYTES:
        raise ValueError(
            f"the service's reply is over the limit of {MOST_OUTPUT_BYTES} bytes; have it send less"
        )
    return encoded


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
