"""Decides which devices are to be shut out at the broker for a while.

Dropping a flood is not enough: it would still fill the queue that everybody's tasks wait in.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable

from fogtrail.protocol import topics
from fogtrail.site import Site

log = logging.getLogger(__name__)

# A device floods when, its burst spent, it sends faster than the site's rate, or well beyond its uplink.
_BURST_S, _UPLINK_MARGIN, _LEAST_BYTES_PER_S = 2.0, 1.5, 16 << 20
# We count only what we can read, and a slow node never reads at that rate. So a device floods too when it
# has sent nearly all of a backlog that lasts, and that others wait in.
_BEHIND_S, _LEAST_BACKLOG_S, _NEARLY_ALL = 1.0, 0.5, 0.97
_LOOK_EVERY_S = 0.1
BARRED_S = 30.0


class FloodGuard:
    """`is_behind` says whether mail is piling up unread. `on_change` is called when `barred` has changed."""

    def __init__(self, site: Site, is_behind: Callable[[], bool], on_change: Callable[[], None]) -> None:
        self.barred: set[str] = set()
        self._is_behind, self._on_change = is_behind, on_change
        # A message costs the seconds' worth of allowance that it uses up.
        self._message_s = 1 / site.limits.device_messages_per_s
        self._byte_s = 1 / max(_LEAST_BYTES_PER_S, _UPLINK_MARGIN * site.links.device_up_mbps * 1e6 / 8)
        self._loop = asyncio.get_running_loop()
        # When each device will have paid for what it has sent. Only enrolled devices can get in here.
        self._paid_at: dict[str, float] = {}
        # What each has cost since we were last level with our mail.
        self._backlog_s: dict[str, float] = defaultdict(float)
        self._looked_at = self._level_at = 0.0

    def note(self, sender: str, size: int) -> None:
        """Of every message from a device, to the daemon or to the hub."""
        now, device = self._loop.time(), topics.id_of(sender)
        if device in self.barred:
            return
        cost_s = self._message_s + size * self._byte_s
        self._paid_at[device] = max(now, self._paid_at.get(device, now)) + cost_s
        self._backlog_s[device] += cost_s
        if self._paid_at[device] > now + _BURST_S or self._holds_others_up(device, now):
            log.warning("%s floods this node, and is shut out for %g s", device, BARRED_S)
            self.barred.add(device)
            del self._paid_at[device]
            self._backlog_s.pop(device, None)
            self._loop.call_later(BARRED_S, self._pardon, device)
            self._on_change()

    def _holds_others_up(self, device: str, now: float) -> bool:
        if now - self._looked_at < _LOOK_EVERY_S:
            return False
        was_idle, self._looked_at = now - self._looked_at > BARRED_S, now
        if was_idle or not self._is_behind():
            self._level_at = now
            self._backlog_s.clear()
            return False
        least_s = max(_LEAST_BACKLOG_S, _NEARLY_ALL * sum(self._backlog_s.values()))
        has_company = any(other != device and at > now - BARRED_S for other, at in self._paid_at.items())
        return now - self._level_at >= _BEHIND_S and self._backlog_s[device] >= least_s and has_company

    def _pardon(self, device: str) -> None:
        self.barred.discard(device)
        self._on_change()
