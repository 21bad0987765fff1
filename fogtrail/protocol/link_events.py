"""What the link layer and an engine tell each other, on a node and on a device."""

import msgspec

from fogtrail.protocol.control import Packet


class EventOrEffect(msgspec.Struct, frozen=True, gc=False):
    pass


class Send(EventOrEffect, frozen=True):
    """`hop` is the address of the neighbour to hand it to."""

    hop: str
    packet: Packet


class Received(EventOrEffect, frozen=True):
    """`sender` is the address in the topic, which the broker vouches for."""

    sender: str
    packet: Packet


class Watch(EventOrEffect, frozen=True):
    """Asks for `Reachable` or `Unreachable` now, and again on every change."""

    node: str


class Unwatch(EventOrEffect, frozen=True):
    node: str


class Reachable(EventOrEffect, frozen=True):
    node: str
    incarnation: int


class Unreachable(EventOrEffect, frozen=True):
    node: str
    # It said goodbye, rather than failing.
    left: bool = False
