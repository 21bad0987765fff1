"""Checks a bundle's certificates as its peers will: by shaking hands with them, in memory."""

import contextlib
import ssl
import time

from broker.fleet.bundle import Bundle
from provisioning.finding import Finding
from provisioning.fleet.node_report import WARN_WITHIN_S, date

_RENEW = "On the operator's machine, run `fogtrail provision` again, then `fogtrail deploy`."
# OpenSSL's code for a certificate that is not yet valid.
_TOO_EARLY = 9


def check_certificates(bundle: Bundle, now: float | None = None) -> Finding:
    days = (bundle.expires - (time.time() if now is None else now)) / 86400
    ends = date(bundle.expires)
    if days < 0:
        return Finding("certificates", "fail", f"one ran out on {ends}", f"Check the clock. {_RENEW}")
    try:
        _shake_hands(bundle)
        # It may be from a public authority, so only its match with its key is checked.
        _server(bundle, "web")
    except ssl.SSLCertVerificationError as error:
        fix = "Set this machine's clock." if error.verify_code == _TOO_EARLY else _RENEW
        return Finding("certificates", "fail", f"peers will refuse them ({error.verify_message})", fix)
    except ssl.SSLError as error:
        text = f"{bundle.keys} is damaged ({(error.reason or 'not PEM').replace('_', ' ').lower()})"
        return Finding("certificates", "fail", text, _RENEW)
    if days * 86400 < WARN_WITHIN_S:
        return Finding("certificates", "warn", f"one runs out in {days:.0f} days, on {ends}", _RENEW)
    return Finding("certificates", "ok", f"signed by the site's authority, and good until {ends}")


def _server(bundle: Bundle, name: str) -> ssl.SSLContext:
    for suffix in ("crt", "key"):
        # For its clear errors.
        bundle.read(f"keys/{name}.{suffix}")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(bundle.keys / f"{name}.crt", bundle.keys / f"{name}.key", password=b"")
    return context


def _shake_hands(bundle: Bundle) -> None:
    bundle.read("keys/authority.crt")
    serving, calling = _server(bundle, "identity"), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    calling.check_hostname = False
    calling.load_verify_locations(bundle.keys / "authority.crt")
    calling.load_cert_chain(bundle.keys / "identity.crt", bundle.keys / "identity.key")
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client, server = calling.wrap_bio(down, up), serving.wrap_bio(up, down, server_side=True)
    for side in (client, server):
        with contextlib.suppress(ssl.SSLWantReadError):
            side.do_handshake()
    client.do_handshake()
