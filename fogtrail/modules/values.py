"""Values as they travel and rest, in MessagePack, and as users read them, in JSON."""

import binascii
from collections.abc import Mapping
from typing import Any

import msgspec

from fogtrail.modules.arrays import ARRAY_CODE, is_array, pack_array, plain_array, unpack_array


def _plain(value: Any) -> object:
    if is_array(value):
        return pack_array(value)
    # NumPy's scalars stand for Python's.
    if getattr(value, "ndim", None) == 0:
        return value.item()
    raise TypeError(
        f"MessagePack cannot hold a value of type {type(value).__name__}; "
        "use None, bool, int, float, str, bytes, list, dict or a NumPy array"
    )


def _extension(code: int, data: memoryview) -> object:
    return unpack_array(data) if code == ARRAY_CODE else msgspec.msgpack.Ext(code, bytes(data))


encode = msgspec.msgpack.Encoder(enc_hook=_plain).encode
decode = msgspec.msgpack.Decoder(ext_hook=_extension).decode


def encode_result(values: Mapping[str, bytes]) -> bytes:
    """The map from each of the actuator's predecessors to its value, made without decoding them."""
    return encode({name: msgspec.Raw(value) for name, value in values.items()})


def to_json(encoded: bytes) -> str:
    """Strict JSON on one line.

    Bytes become base64 text, and arrays nested lists; NaN and the infinities become "NaN", "Infinity" and
    "-Infinity"; a key that is not text becomes its own JSON.
    """
    # Containers never need it, and it would cost each of them memory.
    import json

    def for_key(key: object) -> str:
        plain = for_value(key)
        return plain if isinstance(plain, str) else json.dumps(plain)

    def for_value(value: object) -> object:
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, float):
            return value if value - value == 0 else json.dumps(value)
        if isinstance(value, list | tuple):
            return [for_value(item) for item in value]
        if isinstance(value, dict):
            plain: dict[str, object] = {}
            for key, item in value.items():
                name = for_key(key)
                # 1 and "1" are two keys in MessagePack, and neither may be lost.
                while name in plain:
                    name += "_"
                plain[name] = for_value(item)
            return plain
        if isinstance(value, msgspec.msgpack.Ext):
            if value.code == ARRAY_CODE:
                return for_value(plain_array(memoryview(value.data)))
            return {"ext": value.code, "data": _base64(bytes(value.data))}
        return msgspec.to_builtins(value)

    try:
        return json.dumps(for_value(msgspec.msgpack.decode(encoded)))
    except (msgspec.DecodeError, ValueError, TypeError, OverflowError, RecursionError):
        # Only a module in an image of its own can send this.
        return json.dumps({"undecodable": _base64(encoded)})


def _base64(data: bytes) -> str:
    return binascii.b2a_base64(data, newline=False).decode()
