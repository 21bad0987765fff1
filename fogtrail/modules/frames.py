"""Puts the container protocol's messages on a blocking socket, and takes them off."""

from collections.abc import Callable, Iterator

import msgspec

from fogtrail.modules.protocol import Frame, Ran, Run

SOCKET_VARIABLE = "FOGTRAIL_SOCKET"
HEADER_BYTES = 4
# One task's largest writes, and room for what the same `Ran` may already hold.
MOST_FRAME_BYTES = (1 << 30) + (64 << 20)
_PIECE_BYTES = 1 << 20
_encode = msgspec.msgpack.Encoder().encode


def pack(frame: Frame) -> bytes:
    body = _encode(frame)
    return len(body).to_bytes(HEADER_BYTES) + body


def read_body(read: Callable[[int], bytes]) -> bytes | None:
    """The next frame without its length, or None once the other end has closed."""
    header = read(HEADER_BYTES)
    size = int.from_bytes(header)
    if size > MOST_FRAME_BYTES:
        raise ValueError(f"a frame claims {size} bytes, over the limit of {MOST_FRAME_BYTES}")
    body = read(size)
    return body if len(header) == HEADER_BYTES and len(body) == size else None


def pack_in_pieces(frame: Frame) -> list[bytes]:
    """The same message as `pack` gives. Large values are referred to, not copied."""
    if isinstance(frame, Ran) and _value_bytes(frame) >= _PIECE_BYTES:
        pieces = list(_pieces(frame))
    elif (
        isinstance(frame, Run)
        and frame.tasks
        and max(map(len, frame.tasks[0][1].values()), default=0) >= _PIECE_BYTES
    ):
        pieces = list(_run_pieces(frame))
    else:
        return [pack(frame)]
    return [sum(map(len, pieces)).to_bytes(HEADER_BYTES), *pieces]


def _value_bytes(ran: Ran) -> int:
    size = 0
    for outcome in ran.outcomes:
        size += len(outcome.value)
        for _, value in outcome.writes:
            size += len(value or b"")
    return size


def _pieces(ran: Ran) -> Iterator[bytes]:
    # 0x94 and 0x92 begin arrays of four and two; 0xdd and 0xc6, an array and bytes with a 32-bit length.
    held = bytearray(b"\x94" + _encode("ran") + _encode(ran.instance) + _sized(0xDD, len(ran.outcomes)))
    for outcome in ran.outcomes:
        yield bytes(held + b"\x94" + _sized(0xC6, len(outcome.value)))
        yield outcome.value
        held[:] = _encode(outcome.micros) + _sized(0xDD, len(outcome.writes))
        for key, value in outcome.writes:
            if value is None or len(value) < 512:
                held += _encode((key, value))
                continue
            yield bytes(held + b"\x92" + _encode(key) + _sized(0xC6, len(value)))
            yield value
            held.clear()
        held += _encode(outcome.error)
    yield bytes(held + _encode(ran.needs))


def _run_pieces(run: Run) -> Iterator[bytes]:
    # 0x93 begins an array of three, and 0xdf a map with a 32-bit length.
    yield b"\x93" + _encode("run") + _encode(run.instance) + _sized(0xDD, len(run.tasks))
    for seq, inputs in run.tasks:
        yield b"\x92" + _encode(seq) + _sized(0xDF, len(inputs))
        for name, value in inputs.items():
            yield _encode(name) + _sized(0xC6, len(value))
            yield value


def _sized(marker: int, size: int) -> bytes:
    return bytes([marker]) + size.to_bytes(4)
