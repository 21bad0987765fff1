"""What a local run tells its daemons and clients: one JSON line each, through a pipe.

Faults are never taken from the network, so that nobody can cause one in the field.
"""

import asyncio
import contextlib
import os
import threading
from collections.abc import Callable

import msgspec

from fogtrail.site import Phase


class _Order(msgspec.Struct, frozen=True):
    pass


class Impair(_Order, frozen=True, tag="impair"):
    """Acts on what arrives from `peer`, or from everyone. A loss of 1 cuts the link; all zeros mend it."""

    peer: str | None
    delay_ms: float = 0.0
    loss: float = 0.0


class ShareLinks(_Order, frozen=True, tag="sharelinks"):
    """The run's links are in this `LinkTable`. `traces` has the file of each device that follows one."""

    table: str
    nodes: tuple[str, ...]
    devices: tuple[str, ...]
    traces: dict[str, str]


class FailShare(_Order, frozen=True, tag="failshare"):
    """This share of the moves to the node fail."""

    share: float


class DieIn(_Order, frozen=True, tag="diein"):
    """The daemon kills itself when a move to or from it enters this phase."""

    phase: Phase


class Begin(_Order, frozen=True, tag="begin"):
    """The walk and the sensor start at this time on the monotonic clock."""

    at: float


class Drag(_Order, frozen=True, tag="drag"):
    """The walker leaves its track, and stands here."""

    lat: float
    lon: float


class OffAir(_Order, frozen=True, tag="offair"):
    """These nodes, and no others, are switched off, so a walker's radio does not hear them."""

    nodes: frozenset[str]


Order = OffAir | Impair | ShareLinks | FailShare | DieIn | Begin | Drag
_decode = msgspec.json.Decoder(Order).decode


def line(order: Order) -> bytes:
    return msgspec.json.encode(order) + b"\n"


def listen(obey: Callable[[Order], None], on_end: Callable[[], None], descriptor: int = 0) -> None:
    """`on_end` is called when the pipe closes, as it does if the run is killed."""
    loop = asyncio.get_running_loop()

    def read() -> None:
        with contextlib.suppress(RuntimeError):  # The loop has ended meanwhile.
            # Unbuffered, because Python cannot exit while a thread holds a buffered reader's lock.
            for text in os.fdopen(descriptor, "rb", buffering=0, closefd=False):
                loop.call_soon_threadsafe(obey, _decode(text))
            loop.call_soon_threadsafe(on_end)

    threading.Thread(target=read, daemon=True).start()
