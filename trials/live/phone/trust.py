"""The guide to installing the site's certificate on a phone.

A phone first reads it over a connection that it cannot verify. So the guide has the walker compare the
fingerprint that the phone's own settings show with the one on the operator's screen.
"""

import hashlib
import html
from pathlib import Path
from string import Template

from cryptography import x509
from cryptography.x509.oid import NameOID

from provisioning.fleet.enrolment import HUB_PORT
from provisioning.fleet.hub import FleetHub

GUIDE = "/trust"
CERTIFICATE = "/trust/fogtrail-site.crt"
_PAIRS_IN_A_LINE = 8


def origin(hub: FleetHub, port: int = HUB_PORT) -> str:
    return f"https://[{hub.host}]:{port}" if ":" in hub.host else f"https://{hub.host}:{port}"


def guide_url(hub: FleetHub, port: int = HUB_PORT) -> str:
    return origin(hub, port) + GUIDE


def fingerprint(der: bytes) -> str:
    """The SHA-256 of a certificate, in pairs as phones show it."""
    return hashlib.sha256(der).digest().hex(" ").upper()


def guide(hub: FleetHub) -> str:
    der = hub.authority_der
    pairs = fingerprint(der).split()
    lines = (" ".join(pairs[at : at + _PAIRS_IN_A_LINE]) for at in range(0, len(pairs), _PAIRS_IN_A_LINE))
    (name,) = x509.load_der_x509_certificate(der).subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    texts = {
        "site": hub.site.name,
        "name": str(name.value),
        "fingerprint": "\n".join(lines),
        "certificate": CERTIFICATE,
    }
    page = Template(Path(__file__).with_name("trust.html").read_text("utf-8"))
    return page.substitute({key: html.escape(text) for key, text in texts.items()})
