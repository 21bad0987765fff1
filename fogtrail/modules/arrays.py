"""NumPy arrays in MessagePack. NumPy is imported only when an array is to be read as one.

An array is an extension of type 78. Its data is a two-byte big-endian length, a MessagePack array
`[dtype, shape]` of that length, and the elements in row-major order. `dtype` is as in a .npy file, such as "<f4".
"""

import math
import sys
from typing import Any

import msgspec

ARRAY_CODE = 78
_STRUCT_CODES = {
    "b1": "?",
    **{f"i{size}": code for size, code in zip("1248", "bhiq", strict=True)},
    **{f"u{size}": code for size, code in zip("1248", "BHIQ", strict=True)},
    **{f"f{size}": code for size, code in zip("248", "efd", strict=True)},
}


def is_array(value: object) -> bool:
    numpy = sys.modules.get("numpy")
    return numpy is not None and isinstance(value, numpy.ndarray)


def pack_array(array: Any) -> msgspec.msgpack.Ext:
    import numpy as np

    if array.dtype.hasobject:
        raise TypeError(
            f"an array of dtype {array.dtype} refers to Python objects; use .tolist() or .astype()"
        )
    if type(array) not in (np.ndarray, np.memmap, np.recarray):
        # A mask, a unit or a matrix's `*` would be lost on the way.
        raise TypeError(f"a {type(array).__name__} would arrive as a plain array; use numpy.asarray() on it")
    header = msgspec.msgpack.encode((np.lib.format.dtype_to_descr(array.dtype), array.shape))
    elements: Any = np.ascontiguousarray(array).reshape(-1).view(np.uint8) if array.nbytes else b""
    return msgspec.msgpack.Ext(ARRAY_CODE, b"".join((len(header).to_bytes(2), header, elements)))


def unpack_array(data: memoryview) -> Any:
    """The array is aligned, writable and the reader's own."""
    try:
        import numpy as np
    except ImportError as error:
        raise ImportError(f"a value is a NumPy array, but {error}. Install numpy where it is read.") from None

    description, shape, elements = _parts(data)
    dtype = np.lib.format.descr_to_dtype(_with_tuples(description))
    if dtype.hasobject or math.prod(shape) * dtype.itemsize != len(elements):
        raise ValueError(f"{len(elements)} bytes are no array of dtype {dtype} and shape {shape}")
    return np.frombuffer(elements, dtype).reshape(shape).copy() if elements else np.zeros(shape, dtype)


def plain_array(data: memoryview) -> object:
    """Nested lists of numbers, made without NumPy. An empty array, or another dtype, gives its three parts."""
    import struct

    description, shape, elements = _parts(data)
    code = _STRUCT_CODES.get(description[1:]) if isinstance(description, str) else None
    if code is None or (not elements and len(shape) > 1):
        return {"dtype": description, "shape": shape, "data": bytes(elements)}
    try:
        layout = f"{'>' if description[0] == '>' else '<'}{math.prod(shape)}{code}"
        rows: list[Any] = list(struct.unpack(layout, elements))
    except struct.error as error:
        raise ValueError(error) from None
    for length in reversed(shape[1:]):
        rows = [rows[at : at + length] for at in range(0, len(rows), length)]
    return rows if shape else rows[0]


def _with_tuples(description: Any) -> Any:
    """A structured dtype's titled names and shapes, which MessagePack has turned into lists."""
    if isinstance(description, str):
        return description
    return [
        (name if isinstance(name, str) else tuple(name), _with_tuples(kind), *map(tuple, shape))
        for name, kind, *shape in description
    ]


def _parts(data: memoryview) -> tuple[Any, list[int], memoryview]:
    end = 2 + int.from_bytes(data[:2])
    description, shape = msgspec.msgpack.decode(data[2:end], type=tuple[Any, list[int]])
    return description, shape, data[end:]
