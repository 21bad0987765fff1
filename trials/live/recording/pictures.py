"""Keeps camera frames out of a trial. Readings are never recorded, but a result may hold one."""

from collections.abc import Iterable
from typing import Any

import msgspec

from broker.telemetry.batch_format import MALFORMED
from fogtrail.apps.video.settings import VIDEO
from fogtrail.modules.arrays import ARRAY_CODE, unpack_array
from fogtrail.protocol.records import Record, TaskDone
from fogtrail.site import Site

WITHHELD = "[picture not recorded]"
_SIGNATURES = (b"\xff\xd8\xff", b"\x89PNG\r\n")
# How an array of bytes says what it holds.
_PIXELS = b"|u1"
_LEAST_SIDE_PX = 16


def withholds_pictures(site: Site) -> bool:
    return not site.record_frames and any(app.sensor.source == VIDEO for app in site.catalogue.values())


def withhold_pictures(records: Iterable[Record]) -> None:
    for record in records:
        if isinstance(record, TaskDone) and any(mark in record.value for mark in (*_SIGNATURES, _PIXELS)):
            try:
                record.value = msgspec.msgpack.encode(_without(msgspec.msgpack.decode(record.value)))
            except (*MALFORMED, RecursionError):
                record.value = b""


def _without(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without(item) for item in value]
    return WITHHELD if _is_picture(value) else value


def _is_picture(value: object) -> bool:
    if isinstance(value, msgspec.msgpack.Ext) and value.code == ARRAY_CODE:
        array: Any = unpack_array(memoryview(value.data))
        if array.dtype != "uint8":
            return False
        return sum(side >= _LEAST_SIDE_PX for side in array.shape) >= 2 or _is_picture(array.tobytes())
    return isinstance(value, bytes) and value.startswith(_SIGNATURES)
