"""The two messages of the tasks lane."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import msgspec

from fogtrail.agenda import Clock
from fogtrail.modules.protocol import MOST_OUTPUT_BYTES

Count = Annotated[int, msgspec.Meta(ge=0, le=2**53)]
# An encoded value, with its task's account so far along the critical path: microseconds in modules,
# microseconds in queues, and whether it waited for a paused instance.
WireItem = tuple[bytes, Count, Count, bool]
# The same, and its task's stamp: the time and place of the reading, or b"" from a sender that gives none.
# Stamps travel beside the items, since older receivers refuse a longer one.
Item = tuple[bytes, int, int, bool, bytes]
Stamp = Annotated[bytes, msgspec.Meta(max_length=64)]
Stamps = list[Stamp]

# How far a sender may run ahead of what its receiver has consumed.
WINDOW = 4096
BATCH_ITEMS = 256
BATCH_BYTES = 128 * 1024


class FlowMessage(msgspec.Struct, array_like=True, gc=False):
    device: str
    session: int
    source: str
    target: str
    # Of the copy that sends this message.
    epoch: int


class Part(msgspec.Struct, array_like=True, gc=False):
    """Some of a value that is too large for one message. `item` has those bytes in place of the value."""

    offset: Count
    size: Annotated[int, msgspec.Meta(ge=1, le=MOST_OUTPUT_BYTES)]
    item: WireItem
    stamp: Stamp


class Data(FlowMessage, tag="data"):
    """From `first` on, `gap` tasks have no value and never will; `items` follow them."""

    first: Count
    gap: Count
    items: list[WireItem]
    # The number after the sender's newest task.
    head: Count
    # The gap is there because the sender was told that it could forget those tasks.
    forgotten: bool = False
    # The sender does not know where to start, and wants an Ack now.
    hello: bool = False
    # One for each item, or none.
    stamps: Stamps = []
    wants_ack: bool = False
    # Of task `first`, in place of items. A node that drops the field passes on a harmless empty message.
    part: Part | None = None
    # How often the sender has gone back.
    attempt: Count | None = None


class Ack(FlowMessage, tag="ack"):
    """Each count is the number after the last task that is received, consumed, or safe in a checkpoint."""

    received: Count
    consumed: Count
    durable: Count
    resend: bool = False
    # What it has of task `received` from this sender. None if it, or a node on the way, knows no parts.
    part_bytes: Count | None = None
    # With `resend`: that of the message that showed the hole.
    attempt: Count | None = None


class FlowEnd(NamedTuple):
    """Who an outlet or an intake speaks for, and how. `send` takes a node's id, or DEVICE."""

    device: str
    session: int
    name: str
    epoch: int
    clock: Clock
    retry_s: float
    send: Callable[[str, Data | Ack], None]
    # Where it is itself. No link lies on the way there, so values go whole.
    here: str | None = None
