"""A session's events and effects, beyond those of the link layer."""

import msgspec

from fogtrail.network.roaming import Association
from fogtrail.protocol.control import Beacon, Whereabouts
from fogtrail.protocol.link_events import (
    EventOrEffect,
    Reachable,
    Received,
    Send,
    Unreachable,
    Unwatch,
    Watch,
)
from fogtrail.protocol.records import AnyRecord


class Moved(EventOrEffect, frozen=True):
    """Given every `timing.report_s`, with a fix or without. Nodes come nearest, or strongest, first."""

    whereabouts: Whereabouts | None
    sensed: tuple[Beacon, ...]
    # In the field a radio may reach further than the site file says, so these are tried if none is sensed.
    further: tuple[str, ...] = ()
    # None where the network does not tell. With it comes the signal of each node heard, strongest first.
    association: Association | None = None
    heard: dict[str, float] = msgspec.field(default_factory=dict)
    # The device's own, in the field. With it, its controller can tell it its access point.
    address: str | None = None


class Sampled(EventOrEffect, frozen=True):
    """The sensor's next reading, encoded, and when it was due."""

    value: bytes
    due: float
    # Another follows at once, so the two can share a message.
    more: bool = False


class Leave(EventOrEffect, frozen=True):
    """Gives up what is still under way, and releases the device's instances."""


# None only lets time pass.
SessionEvent = Moved | Sampled | Leave | Received | Reachable | Unreachable | None
SessionEffect = Send | Watch | Unwatch | AnyRecord
