"""Garmin's FIT activities and courses, through fitdecode."""

import io
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import fitdecode

from fogtrail.errors import InputError
from fogtrail.tables.angles import SEMICIRCLE_DEGREES
from fogtrail.tracks.builder import TrackBuilder

_RECORD_MESSAGE = 20


def read(data: bytes, track: TrackBuilder) -> None:
    track.expect_each(_records(data))
    track.unit = "message"
    try:
        # Watches bend the format in ways that do not touch positions, so only a bad checksum is an error.
        options = {"check_crc": fitdecode.CrcCheck.RAISE, "error_handling": fitdecode.ErrorHandling.IGNORE}
        for track.at, frame in enumerate(fitdecode.FitReader(io.BytesIO(data), **options), 1):
            if frame.frame_type == fitdecode.FIT_FRAME_DATA:
                _take(frame, track)
    except InputError:
        raise
    except Exception as error:  # On a damaged file, fitdecode raises many types besides its own.
        track.damaged(f"is cut short or is a damaged FIT file ({error or type(error).__name__})")


def _records(data: bytes) -> Iterator[int]:
    """Where each `record` starts, from the messages' sizes alone: decoding a million takes a minute."""
    layouts: dict[int, tuple[int, bool]] = {}
    at, end = data[0], data[0] + int.from_bytes(data[4:8], "little")
    try:
        while at < len(data):
            if at >= end:
                # After the checksum, another file may follow.
                start = end + 2
                at = start + max(12, data[start])
                end = at + int.from_bytes(data[start + 4 : start + 8], "little")
            elif (header := data[at]) & 0xC0 == 0x40:
                number = int.from_bytes(data[at + 3 : at + 5], "big" if data[at + 2] else "little")
                at, size = at + 5, 0
                # The standard fields, and then any of a developer's.
                for _ in range(2 if header & 0x20 else 1):
                    after = at + 1 + 3 * data[at]
                    at, size = after, size + sum(data[at + 2 : after : 3])
                layouts[header & 0x0F] = (size, number == _RECORD_MESSAGE)
            else:
                size, is_record = layouts[(header >> 5) & 3 if header & 0x80 else header & 0x0F]
                if is_record:
                    yield at
                at += 1 + size
    except LookupError:
        # The decoder says what is wrong.
        return


def _take(message: Any, track: TrackBuilder) -> None:
    if message.name == "event" and message.get_value("event_type", fallback=None) == "stop_all":
        track.end_segment()
    if message.name != "record":
        return
    lat, lon, when = (
        message.get_value(name, fallback=None) for name in ("position_lat", "position_long", "timestamp")
    )
    if lat is None or lon is None:
        track.skip("with no position")
        return
    if isinstance(when, datetime):
        when = when.timestamp()
    elif isinstance(when, int):
        # Seconds since the watch was switched on.
        track.dated = False
    else:
        when = None
    stated = message.get_value("gps_accuracy", fallback=None)
    accuracy_m = stated if isinstance(stated, int | float) else None
    track.add(lat * SEMICIRCLE_DEGREES, lon * SEMICIRCLE_DEGREES, when, accuracy_m)
