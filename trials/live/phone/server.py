"""The HTTPS server for phones.

The page and the certificate are public. The nodes' positions and addresses go only to an enrolled device.
"""

import base64
import ipaddress
import os
from functools import partial

import msgspec
from aiohttp import web

from fogtrail.errors import InputError
from provisioning.fleet.enrolment import HUB_PORT
from provisioning.fleet.hub import FleetHub
from trials.live.phone import trust
from trials.live.phone.files import PAGE, File, page_files
from trials.live.phone.settings import FORMAT, UnsuitableError, phone_application, phone_settings

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; connect-src 'self' wss:; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Service-Worker-Allowed": PAGE,
}


def add_phone_routes(app: web.Application, hub: FleetHub) -> None:
    files = {
        **page_files(),
        trust.GUIDE: File(trust.guide(hub).encode(), "text/html"),
        # iOS offers to install it only under this type.
        trust.CERTIFICATE: File(hub.authority_der, "application/x-x509-ca-cert"),
    }
    for path, file in files.items():
        app.router.add_get(path, partial(_serve_file, file))
    app.router.add_get(f"{PAGE}/site.json", partial(_serve_settings, hub))
    app.router.add_get(f"{PAGE}/", partial(_redirect, PAGE))


async def serve_phones(hub: FleetHub, port: int = HUB_PORT) -> web.AppRunner:
    """Serves until the runner's `cleanup`; on loopback alone, if that is where the hub's host is."""
    app = web.Application()
    add_phone_routes(app, hub)
    app.router.add_get("/", partial(_redirect, trust.GUIDE))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    context = hub.web_context()
    try:
        await web.TCPSite(runner, _loopback(hub.host), port, ssl_context=context).start()
    except OSError as error:
        await runner.cleanup()
        cause = f"phones cannot be served there ({os.strerror(error.errno or 0)})"
        raise InputError(f"port {port}", cause, "Stop whatever uses it, such as another recorder.") from None
    return runner


def _loopback(host: str) -> str | None:
    try:
        return host if ipaddress.ip_address(host).is_loopback else None
    except ValueError:
        return "127.0.0.1" if host == "localhost" else None


async def _serve_file(file: File, _: web.Request) -> web.Response:
    charset = "utf-8" if file.content_type.startswith("text/") else None
    return web.Response(body=file.content, content_type=file.content_type, charset=charset, headers=_HEADERS)


async def _redirect(path: str, _: web.Request) -> web.Response:
    raise web.HTTPFound(path)


async def _serve_settings(hub: FleetHub, request: web.Request) -> web.Response:
    if not hub.admits(*_credential(request)):
        # To a 401, a browser would add a password box of its own.
        return _answer(403, {"problem": "This device is not enrolled. Give it a code from `fogtrail enrol`."})
    try:
        app = phone_application(hub.site, request.query.get("app", ""))
    except UnsuitableError as error:
        return _answer(422, {"problem": str(error)})
    # A page cannot see its own address, and its controller needs it to find its access point.
    address = (
        request.remote.removeprefix("::ffff:") if request.remote and hub.site.has_access_points else None
    )
    return _answer(200, {**phone_settings(hub.site, app, hub.phone_nodes()), "address": address})


def _credential(request: web.Request) -> tuple[str, str]:
    try:
        login = base64.b64decode(request.headers.get("Authorization", "").removeprefix("Basic ")).decode()
    except ValueError:
        login = ""
    device, _, secret = login.partition(":")
    return device, secret


def _answer(status: int, fields: dict[str, object]) -> web.Response:
    body = msgspec.json.encode({"format": FORMAT, **fields})
    return web.Response(status=status, body=body, content_type="application/json", headers=_HEADERS)
