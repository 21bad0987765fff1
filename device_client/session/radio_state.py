"""What a session knows of its device's radio."""

from collections import deque
from collections.abc import Mapping

from fogtrail.network.roaming import SCAN_S, Association
from fogtrail.protocol.control import MOST_HEARD, RadioReading, extend_trail
from fogtrail.protocol.records import RadioStatus

TRAIL_READINGS = 16


class RadioState:
    """The access point that a device is associated with, and its recent signal.

    It does not ask where the news comes from: the radio model, or an access point that sees the device.
    """

    def __init__(self, device: str) -> None:
        self.access_point: str | None = None
        # Whether that node has sent the device on to another controller, as one that is draining does.
        self.is_sent_away = False
        self.trail: deque[RadioReading] = deque(maxlen=TRAIL_READINGS)
        self._device, self._record_at = device, 0.0

    @property
    def is_known(self) -> bool:
        """False on a network that does not tell, where coverage goes by position."""
        return bool(self.trail)

    @property
    def wanted_controller(self) -> str | None:
        return None if self.is_sent_away else self.access_point

    def hear(self, now: float, link: Association, heard: Mapping[str, float]) -> RadioStatus | None:
        """`heard` is strongest first. Gives a record when one is due."""
        is_due = now >= self._record_at or link.node != self.access_point or not self.is_known
        if link.node != self.access_point:
            self.access_point, self.is_sent_away = link.node, False
        strongest = dict(list(heard.items())[:MOST_HEARD])
        extend_trail(self.trail, RadioReading(now, link.node, link.rssi_dbm, link.mbps, strongest))
        if not is_due:
            return None
        self._record_at = now + SCAN_S - 1e-6
        return RadioStatus(now, self._device, link.node, link.rssi_dbm, link.mbps, dict(heard))
