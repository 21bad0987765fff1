"""What the link layer and an engine tell each other, on a node and on a device."""

import msgspec

from fogtrail.protocol.control import Packet


class Signal(msgspec.Struct, frozen=True, gc=False):
    pass


class Send(Signal, frozen=True):
    """`hop` is the address of the neighbour to hand it to."""

    hop: str
    packet: Packet


class Received(Signal, frozen=True):
    """`sender` is the address in the topic, which the broker vouches for."""

    sender: str
    packet: Packet


class Watch(Signal, frozen=True):
    """Asks for `Reachable` or `Unreachable` now, and again on every change."""

    node: str


class Unwatch(Signal, frozen=True):
    node: str


class Reachable(Signal, frozen=True):
    node: str
    incarnation: int


class Unreachable(Signal, frozen=True):
    node: str
    # It said goodbye, rather than failing.
    left: bool = False
