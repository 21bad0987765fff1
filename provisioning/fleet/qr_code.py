"""QR codes for phones: an enrolment's link, and the site's Wi-Fi."""

import io
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from fogtrail.files.stored import store
from fogtrail.site_network import ssid_of
from provisioning.fleet.folder import Fleet
from provisioning.network.record import wifi_password

if TYPE_CHECKING:
    import segno


@dataclass(frozen=True)
class QrCode:
    """A text as a QR code. The text may be a secret."""

    text: str = field(repr=False)

    def svg(self) -> str:
        return self._made().svg_inline(scale=6, light="#fff")

    def data_uri(self) -> str:
        return self._made().svg_data_uri(scale=6, light="#fff")

    def for_terminal(self) -> str:
        drawn = io.StringIO()
        self._made().terminal(drawn, compact=True)
        return drawn.getvalue()

    def save(self, path: Path) -> Path:
        drawn = io.BytesIO()
        self._made().save(drawn, kind="png", scale=8)
        store(path, drawn.getvalue(), 0o600)
        return path

    def _made(self) -> "segno.QRCode":
        import segno

        # Left to itself, segno prefers Latin-1, and a phone would then look for other bytes than the SSID's.
        return segno.make(self.text, micro=False, encoding="utf-8")


@dataclass(frozen=True)
class WifiAccess:
    """What a walker needs to join a site's own Wi-Fi."""

    ssid: str
    password: str = field(repr=False)

    @classmethod
    def of(cls, fleet: Fleet) -> "WifiAccess | None":
        """None for a site on somebody else's network."""
        return cls(ssid_of(fleet.site), wifi_password(fleet.folder)) if fleet.site.has_access_points else None

    @property
    def code(self) -> QrCode:
        ssid, password = (re.sub(r'[\\;,:"]', r"\\\g<0>", text) for text in (self.ssid, self.password))
        return QrCode(f"WIFI:T:WPA;S:{ssid};P:{password};;")
