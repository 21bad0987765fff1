"""What a session knows of its device's radio."""

from collections import deque
from collections.abc import Mapping

from fogtrail.network.roaming import SCAN_S, Association
from fogtrail.protocol.control import MOST_HEARD, RadioReading, extend_trail
from fogtrail.protocol.records import RadioStatus

TRAIL_READINGS = 16


class RadioState:
    """The access point that a device is associated with, and its recent signal.

    The news comes from the radio model, or in the field from its controller.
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
        strongest = dict(list(heard.items())[:MOST_HEARD])
        self._take(RadioReading(now, link.node, link.rssi_dbm, link.mbps, strongest))
        if not is_due:
            return None
        self._record_at = now + SCAN_S - 1e-6
        return RadioStatus(now, self._device, link.node, link.rssi_dbm, link.mbps, dict(heard))

    def hear_from_controller(
        self, now: float, node: str | None, rssi_dbm: float | None
    ) -> RadioStatus | None:
        """With no access point there is no record: the device has some other link, or it would not hear this."""
        if node or self.is_known:
            self._take(RadioReading(now, node, rssi_dbm))
        return RadioStatus(now, self._device, node, rssi_dbm) if node else None

    def _take(self, reading: RadioReading) -> None:
        if reading.access_point != self.access_point:
            self.access_point, self.is_sent_away = reading.access_point, False
        extend_trail(self.trail, reading)
