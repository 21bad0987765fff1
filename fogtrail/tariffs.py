"""What running a node takes in energy and money. Prices are in any one currency."""

import math
from typing import NamedTuple

import msgspec

from fogtrail.site import Node

# About a Raspberry Pi 4's, for a node that states neither.
_IDLE_W, _WORKING_W = 2.7, 3.7


class ServerCost(NamedTuple):
    """The nodes' share of some work: joules above their idle power, and money."""

    energy_j: float = 0.0
    money: float = 0.0


class Tariff(msgspec.Struct, frozen=True):
    """A node's power, which rises in a straight line with its utilisation, and its prices."""

    idle_w: float = _IDLE_W
    busy_w: float = _IDLE_W + _WORKING_W
    price_per_hour: float = 0.0
    price_per_gb: float = 0.0

    @classmethod
    def of(cls, node: Node) -> "Tariff":
        idle_w = (
            min(_IDLE_W, math.inf if node.busy_w is None else node.busy_w)
            if node.idle_w is None
            else node.idle_w
        )
        busy_w = idle_w + _WORKING_W if node.busy_w is None else node.busy_w
        return cls(idle_w, busy_w, node.price_per_hour, node.price_per_gb)

    def of_work(self, busy_s: float, sent_bytes: float = 0.0) -> ServerCost:
        """For having the whole node that long, and sending that much to other nodes."""
        money = busy_s * self.price_per_hour / 3600 + sent_bytes * self.price_per_gb / 1e9
        return ServerCost(busy_s * (self.busy_w - self.idle_w), money)

    def of_period(self, seconds: float, busy_s: float, sent_bytes: float) -> ServerCost:
        """The whole bill, since a node draws power and is paid for while it idles too."""
        work, idle_s = self.of_work(busy_s, sent_bytes), seconds - busy_s
        return ServerCost(
            work.energy_j + seconds * self.idle_w, work.money + idle_s * self.price_per_hour / 3600
        )


USUAL_TARIFF = Tariff()
