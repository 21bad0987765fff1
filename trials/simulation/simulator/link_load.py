"""What the users' steady traffic asks of one link."""

from typing import NamedTuple

from fogtrail.network.shared_link import SharedLink
from fogtrail.protocol.records import LinkStatus

# Messages that are sent one by one must always get some of a link.
_MOST_BACKGROUND = 0.9


class Demand(NamedTuple):
    """One user's part. `share` is of the link's time, and `burst_s` is that share times a message's time."""

    share: float
    burst_s: float
    bytes_per_s: float


class FluidLoad(NamedTuple):
    """The fluid on a link from `since` on."""

    since: float
    users: int
    share: float
    burst_s: float


class LinkLoad:
    """The users of one link. Those whose tasks are not sent one by one are a fluid, which takes its share first."""

    def __init__(self, link: SharedLink, now: float) -> None:
        self.link = link
        self.demands: dict[str, Demand] = {}
        # Of all users, fluid or not.
        self.offered_share = 0.0
        # What the fluid really takes, where backlogs or a lack of room make that differ from what it asks.
        self.carried_share: float | None = None
        self.history: list[FluidLoad] = []
        link.history = []
        self._fluids: dict[str, Demand] = {}
        self._share = self._burst_s = self._bytes_per_s = 0.0
        # What the fluid has taken since the last status.
        self._counted_at, self._busy_s, self._bytes = now, 0.0, 0.0

    def set(self, now: float, user: str, demand: Demand | None, *, is_fluid: bool) -> None:
        self.count(now)
        if before := self.demands.pop(user, None):
            self.offered_share -= before.share
        if before := self._fluids.pop(user, None):
            self._add(before, -1)
        if demand:
            self.demands[user] = demand
            self.offered_share += demand.share
            if is_fluid:
                self._fluids[user] = demand
                self._add(demand, +1)
        if not self._fluids:
            self._share = self._burst_s = self._bytes_per_s = 0.0
        self.link.background = min(self._share, _MOST_BACKGROUND)
        if self.history and self.history[-1].since == now:
            self.history.pop()
        self.history.append(FluidLoad(now, len(self._fluids), self._share, self._burst_s))

    def status(self, now: float, period_s: float) -> LinkStatus | None:
        self.count(now)
        busy_s, size, self._busy_s, self._bytes = self._busy_s, self._bytes, 0.0, 0.0
        return self.link.status(now, period_s, busy_s, size)

    def _add(self, demand: Demand, sign: int) -> None:
        self._share += sign * demand.share
        self._burst_s += sign * demand.burst_s
        self._bytes_per_s += sign * demand.bytes_per_s

    def count(self, now: float) -> None:
        elapsed_s, self._counted_at = now - self._counted_at, now
        if self._fluids:
            share = min(1.0, self._share if self.carried_share is None else self.carried_share)
            self._busy_s += share * elapsed_s
            self._bytes += self._bytes_per_s * share / self._share * elapsed_s
