"""What a module is given for one sensor reading."""

from typing import Any, NamedTuple

import msgspec


class Coordinates(NamedTuple):
    """A place on the Earth, in degrees."""

    lat: float
    lon: float


class Task(msgspec.Struct, frozen=True):
    """One reading's work for one module. Every task has its own copy of `inputs` and `params`.

    `inputs` maps each predecessor's name to its value. The last three are fixed when the reading is taken:
    whose it is, the seconds since the session's start, and where the device was, if it knew.
    """

    seq: int
    inputs: dict[str, Any]
    params: dict[str, Any] = {}
    device: str = ""
    time_s: float = 0.0
    position: Coordinates | None = None


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(tuple[int, Coordinates | None]).decode


def pack_stamp(time_s: float, position: tuple[float, float] | None = None) -> bytes:
    """A reading's time and place, as they travel with its task. The time is in microseconds."""
    return _encode((int(time_s * 1e6 + 0.5), position))


def unpack_stamp(stamp: bytes) -> tuple[float, Coordinates | None]:
    micros, position = _decode(stamp)
    return micros / 1e6, position
