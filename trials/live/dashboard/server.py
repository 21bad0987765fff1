"""Serves the page, and keeps everything under /api/ from whoever should not have it.

On loopback the danger is another site in the operator's browser: it is refused by its Origin, or by its Host
if it has pointed a name of its own at this machine. Beyond loopback, each request needs the token. That is
in the address's fragment and then in a header, never in a cookie, so no other page can borrow it.
"""

import contextlib
import hmac
import logging
import os
import secrets
import socket
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from broker.mqtt.directory import is_loopback
from fogtrail.errors import InputError
from trials.live.dashboard.address import USUAL_PORT, Address
from trials.live.dashboard.frames import Focus

log = logging.getLogger(__name__)

_PAGE = Path(__file__).with_name("page")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_MOST_REQUEST_BYTES = 32 * 1024


class ServerIdentity(NamedTuple):
    """A hub's name and certificate, and a token that outlives a restart."""

    host: str
    tls: ssl.SSLContext
    token: str


@dataclass(frozen=True)
class DashboardServer:
    url: str
    runner: web.AppRunner

    async def close(self) -> None:
        await self.runner.cleanup()


async def serve(
    routes: list[web.RouteDef], address: Address, *, is_live: bool, identity: ServerIdentity | None = None
) -> DashboardServer:
    is_local = is_loopback(address.host)
    token = None if is_local else identity.token if identity else secrets.token_urlsafe(18)
    tls = identity.tls if identity and not is_local else None
    runner = web.AppRunner(
        application(routes, address, is_live, token), access_log=None, shutdown_timeout=1.0
    )
    await runner.setup()
    try:
        await _listen(runner, address, tls)
    except (OSError, UnicodeError) as error:
        await runner.cleanup()
        code = getattr(error, "errno", None) or 0
        cause = f"the dashboard cannot listen there ({os.strerror(code) if code > 0 else error})"
        fix = "Give --dashboard an address of this machine, with a free port; the port 0 takes any."
        raise InputError(f"{address.host}:{address.port}", cause, fix) from None
    host = address.host
    if identity and tls:
        host = identity.host
    elif host in ("0.0.0.0", "::"):
        host = socket.gethostname()
    if token and not tls:
        log.warning(
            "the dashboard has no certificate, so its token and positions cross the network unencrypted"
        )
    origin = f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}"
    return DashboardServer(f"{origin}/#token={token}" if token else f"{origin}/", runner)


def application(
    routes: list[web.RouteDef], address: Address, is_live: bool, token: str | None
) -> web.Application:
    files = {
        f"/{file.relative_to(_PAGE).as_posix()}": file for file in _PAGE.rglob("*") if file.suffix in _TYPES
    }
    # Read now, so that an upgrade under a running recorder cannot mix two versions.
    pages = {path: (file.read_bytes(), _TYPES[file.suffix]) for path, file in files.items()}
    pages["/"] = pages.pop("/index.html")
    policy = f"default-src 'self'; img-src 'self' data: {address.tiles_origin}; base-uri 'none'; "
    policy += "form-action 'none'; frame-ancestors 'none'"

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if refusal := _refusal(request, token):
            return answer({"problem": refusal}, 403)
        try:
            return await handler(request)
        except InputError as error:
            return answer({"problem": str(error)}, 400)

    async def page(request: web.Request) -> web.Response:
        body, content_type = pages[request.path]
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    async def settings(_: web.Request) -> web.Response:
        return answer({"live": is_live, "tiles": address.tiles, "tiles_credit": address.tiles_credit})

    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        response.headers["Content-Security-Policy"] = policy
        response.headers["X-Content-Type-Options"] = "nosniff"
        response.headers["Cross-Origin-Resource-Policy"] = "same-origin"
        response.headers["Cache-Control"] = "no-store"

    app = web.Application(middlewares=[guard], client_max_size=_MOST_REQUEST_BYTES)
    app.add_routes([*(web.get(path, page) for path in pages), web.get("/api/settings", settings), *routes])
    app.on_response_prepare.append(add_headers)
    return app


def answer(content: Any, status: int = 200) -> web.Response:
    return web.Response(status=status, body=msgspec.json.encode(content), content_type="application/json")


def focus_of(request: web.Request) -> Focus:
    return Focus(request.query.get("walker") or None, request.query.get("span") == "whole")


async def _listen(runner: web.AppRunner, address: Address, tls: ssl.SSLContext | None) -> None:
    # One address, as a name with several would get a different free port on each.
    host = "127.0.0.1" if address.host == "localhost" else address.host
    if address.port is None:
        with contextlib.suppress(OSError):
            return await web.TCPSite(runner, host, USUAL_PORT, ssl_context=tls).start()
    return await web.TCPSite(runner, host, address.port or 0, ssl_context=tls).start()


def _refusal(request: web.Request, token: str | None) -> str | None:
    headers = request.headers
    host = headers.get("Host", "")
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    if token is None and not is_loopback(name.lower()):
        return "This dashboard answers only to 127.0.0.1 and localhost. For other names, give --dashboard HOST:PORT."
    if not request.path.startswith("/api/"):
        return None
    is_foreign = headers.get("Sec-Fetch-Site", "none") not in ("same-origin", "none")
    if is_foreign or ("Origin" in headers and headers["Origin"].partition("://")[2] != host):
        return "Only the dashboard’s own page may use it."
    if request.method == "POST" and request.content_type != "application/json":
        return "Send the order as application/json."
    offered = headers.get("Authorization", "").encode(errors="replace")
    if token and not hmac.compare_digest(offered, f"Bearer {token}".encode()):
        return (
            "This dashboard needs its token. Open the whole address that fogtrail printed, with its #token."
        )
    return None
