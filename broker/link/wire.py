"""Packets as the bytes of MQTT messages. Each lane has its encoding, and carries only its own bodies."""

import zlib
from collections.abc import Iterator
from typing import Generic, TypeVar

import msgspec

from fogtrail.protocol.control import Body, Control, ControlBody, Packet, Presence
from fogtrail.protocol.state import StateBody
from fogtrail.protocol.tasks import Ack, Data, FlowMessage
from fogtrail.protocol.topics import Lane

MOST_MESSAGE_BYTES = 1 << 20
_BATCH_BYTES = 320 * 1024
B = TypeVar("B")


class MalformedError(ValueError):
    pass


class _Typed(msgspec.Struct, Generic[B], gc=False):
    source: str
    to: str
    body: B
    via: str | None = None
    hops: int = 0
    sent: float | None = None


_control = msgspec.json.Decoder(_Typed[ControlBody])
_tasks = msgspec.msgpack.Decoder(list[_Typed[Data | Ack]])
_state = msgspec.msgpack.Decoder(_Typed[StateBody])
_presence = msgspec.json.Decoder(Presence)
_pack = msgspec.msgpack.Encoder().encode
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


def lane_of(body: Body) -> Lane:
    if isinstance(body, FlowMessage):
        return "tasks"
    return "control" if isinstance(body, Control) else "state"


def encode(lane: Lane, packets: list[Packet]) -> Iterator[bytes]:
    if lane == "tasks":
        if len(packets) == 1:
            return iter((_pack(packets),))
        return (payload for group in _groups(packets) for payload in _batches(group))
    if lane == "control":
        return map(msgspec.json.encode, packets)
    return (zlib.crc32(payload).to_bytes(4) + payload for payload in map(_pack, packets))


def decode(lane: Lane, payload: bytes) -> list[Packet]:
    if len(payload) > MOST_MESSAGE_BYTES:
        raise MalformedError(f"it is larger than {MOST_MESSAGE_BYTES} bytes")
    try:
        if lane == "tasks":
            return [Packet(p.source, p.to, p.body, p.via, p.hops, p.sent) for p in _tasks.decode(payload)]
        one = _control.decode(payload) if lane == "control" else _state.decode(_checked(payload))
    except _UNREADABLE as error:
        raise MalformedError(str(error)) from None
    return [Packet(one.source, one.to, one.body, one.via, one.hops, one.sent)]


def decode_presence(payload: bytes) -> Presence | None:
    try:
        return _presence.decode(payload)
    except _UNREADABLE:
        return None


def _checked(payload: bytes) -> memoryview:
    content = memoryview(payload)[4:]
    if zlib.crc32(content).to_bytes(4) != payload[:4]:
        raise MalformedError("its checksum is wrong")
    return content


def _groups(packets: list[Packet]) -> Iterator[list[Packet]]:
    """Data that asks for an ack is as large as its link should carry at once, so a message ends with it."""
    start = 0
    for end, packet in enumerate(packets, 1):
        if isinstance(packet.body, Data) and packet.body.wants_ack:
            yield packets[start:end]
            start = end
    if start < len(packets):
        yield packets[start:]


def _batches(packets: list[Packet]) -> list[bytes]:
    payload = _pack(packets)
    if len(payload) <= _BATCH_BYTES or len(packets) == 1:
        return [payload]
    half = len(packets) // 2
    return _batches(packets[:half]) + _batches(packets[half:])
