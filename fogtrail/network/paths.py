"""The links that a message crosses between two neighbours, and its delay."""

import math
from collections.abc import Callable

from fogtrail.network.shared_link import Cells, Leg
from fogtrail.network.trace import LinkTrace

# What a device's own process knows of its link, as numbers that other processes can read. `ACCESS_POINT` is 0
# without a radio, -1 with no association, and otherwise the node's place in the site, from 1.
REVISION, ACCESS_POINT, MBPS, USABLE_AT, HAS_BEGUN, BEGAN_AT = range(6)
ACCESS_CELLS = 6
Legs = tuple[Leg, ...]


class LinkPath:
    """The way between two neighbours. Packets are small, so a message crosses all its legs at the same time."""

    __slots__ = ("_delay_s", "_legs", "usable_at")

    def __init__(self, legs: Legs | None, delay_s: float) -> None:
        self._legs, self._delay_s = legs, delay_s
        # While nothing can pass: when it will, or infinity if that is not known.
        self.usable_at = -math.inf

    def legs(self, now: float) -> Legs | None:
        """None while nothing can pass."""
        return self._legs

    def delay_s(self, now: float) -> float:
        """One way, apart from queueing, sending and jitter."""
        return self._delay_s


class AccessPath(LinkPath):
    """The way to or from a device, which `find` gives anew whenever the device's `access` has changed."""

    __slots__ = ("_access", "_find", "_revision", "_trace")

    def __init__(
        self, access: Cells, trace: LinkTrace | None, find: Callable[[], tuple[Legs | None, float]]
    ) -> None:
        super().__init__(None, 0.0)
        self._access, self._find, self._revision = access, find, -1.0
        self._trace = trace if trace and trace.delay_ms is not None else None

    def legs(self, now: float) -> Legs | None:
        if self._revision != self._access[REVISION]:
            self._refresh()
        return self._legs if now >= self.usable_at else None

    def delay_s(self, now: float) -> float:
        """With a trace of delays, `find` gives only what lies beyond the device's own link."""
        access = self._access
        if self._revision != access[REVISION]:
            self._refresh()
        if self._trace is None:
            return self._delay_s
        elapsed_s = max(0.0, now - access[BEGAN_AT]) if access[HAS_BEGUN] else 0.0
        return self._delay_s + (self._trace.delay_ms_at(elapsed_s) or 0.0) / 1000

    def _refresh(self) -> None:
        self._revision = self._access[REVISION]
        self._legs, self._delay_s = self._find()
        self.usable_at = self._access[USABLE_AT] if self._legs else math.inf
