"""The telemetry lane's wire format: MessagePack arrays, described in docs/telemetry.md.

A source sends a `Delivery` and waits for the recorder's `Receipt` before it sends the next. A new field goes
last and has a default; readers ignore fields that they do not know.
"""

import functools
import os
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Raw

VERSION = 1
MOST_MESSAGE_BYTES = 256 << 10
# What is left for batches, beside the rest of a delivery.
MOST_BATCH_BYTES = MOST_MESSAGE_BYTES - 1024

SourceName = Annotated[str, Meta(min_length=1, max_length=100)]
RecordCount = Annotated[int, Meta(ge=0, le=2**53)]
Seconds = Annotated[float, Meta(ge=-1e11, le=1e11)]


class Batch(msgspec.Struct, array_like=True):
    # Chosen at random by each run of a source, which numbers its batches from 0.
    stream: SourceName
    number: RecordCount
    # The monotonic clock that timed the records.
    clock: SourceName
    # Unix time at that clock's zero, by the source's own wall clock, which may be wrong.
    wall_s: Seconds
    # How many records this stream has had to drop so far.
    dropped: RecordCount
    # An array of `fogtrail.protocol.records`.
    records: Raw


class Delivery(msgspec.Struct, array_like=True):
    """With no batches, it only asks whether the recorder is there."""

    version: int
    clock: SourceName
    sent_s: Seconds
    # The latest receipt's stamp, and when it arrived. With `sent_s` they give the recorder a round trip.
    stamp: bytes | None
    stamped_s: Seconds
    batches: list[Raw]


class Versioned(msgspec.Struct, array_like=True):
    """How a delivery of any version starts."""

    version: int


class BatchName(msgspec.Struct, array_like=True):
    """How a batch starts: enough to acknowledge one whose rest is malformed."""

    stream: SourceName
    number: RecordCount


class Receipt(msgspec.Struct, array_like=True):
    """Everything up to this batch is in the trial folder. With no `stream`, it says "send now"."""

    version: int
    stamp: Annotated[bytes, Meta(max_length=64)]
    stream: str | None = None
    number: int = 0


# Not strict, because JavaScript has one kind of number.
decode_batch = msgspec.msgpack.Decoder(Batch, strict=False).decode
decode_delivery = msgspec.msgpack.Decoder(Delivery, strict=False).decode
decode_receipt = msgspec.msgpack.Decoder(Receipt).decode
# What decoding a stranger's bytes can raise.
MALFORMED = (ValueError, msgspec.DecodeError, RecursionError, OverflowError)


@functools.cache
def clock_id() -> str:
    """Equal in two processes only if `time.monotonic()` is the same clock in both."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        namespace = Path("/proc/self/ns/time")
        return f"{boot}/{namespace.stat().st_ino}" if namespace.exists() else boot
    except OSError:
        return os.urandom(16).hex()
