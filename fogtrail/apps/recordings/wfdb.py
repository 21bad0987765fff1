"""PhysioNet's WFDB records: a text header, and binary files of interleaved signals."""

import math
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from fogtrail.apps.recordings.signal import (
    Signal,
    SignalRequest,
    averaged,
    blocks,
    checked_hz,
    signed_24,
    volts_in,
)
from fogtrail.errors import InputError
from fogtrail.files.text import read_text

_MOST_FRAME_SAMPLES = 65_536
_NUMBER = r"[-+]?(?:\d{1,18}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,3})?"
_RECORD = re.compile(
    rf"[^\s/]+(?P<segments>/\d+)?\s+(?P<signals>\d{{1,6}})"
    rf"(?:\s+(?P<hz>{_NUMBER})(?:/\S+)?(?:\s+(?P<frames>\d{{1,15}})(?:\s.*)?)?)?"
)
_CHANNEL = re.compile(
    r"(?P<file>[^\s\0]{1,200})\s+(?P<format>\d{1,3})"
    r"(?:x(?P<each>\d{1,6}))?(?::(?P<skew>\d{1,9}))?(?:\+(?P<offset>\d{1,15}))?"
    rf"(?:\s+(?P<gain>{_NUMBER})(?:\((?P<baseline>-?\d{{1,12}})\))?(?:/(?P<unit>\S*))?"
    r"(?:\s+\d+(?:\s+(?P<zero>-?\d{1,12})(?:\s+-?\d+){0,3})?)?(?:\s+(?P<name>.*))?)?"
)


class _Channel(NamedTuple):
    file: str
    format: int
    each_frame: int
    skew: int
    offset: int
    gain: float
    baseline: int
    unit: str
    name: str
    place: str


def _pairs_of_12(data: bytes) -> list[int]:
    values = []
    for low, shared, high in struct.iter_unpack("3B", data + bytes(-len(data) % 3)):
        values.append(((low | (shared & 15) << 8) ^ 2048) - 2048)
        values.append(((high | (shared >> 4) << 8) ^ 2048) - 2048)
    return values[: len(data) * 2 // 3]


def _words(order: str, code: str) -> Callable[[bytes], Sequence[int]]:
    size = struct.calcsize(order + code)
    return lambda data: struct.unpack_from(f"{order}{len(data) // size}{code}", data)


# The bits in a sample, and how to unpack a block. In each, the lowest value marks an invalid sample.
_FORMATS: dict[int, tuple[int, Callable[[bytes], Sequence[int]]]] = {
    16: (16, _words("<", "h")),
    24: (24, signed_24),
    32: (32, _words("<", "i")),
    61: (16, _words(">", "h")),
    80: (8, lambda data: [value - 128 for value in data]),
    160: (16, lambda data: [value - 32768 for value in _words("<", "H")(data)]),
    212: (12, _pairs_of_12),
}


def read_wfdb(path: Path, wanted: SignalRequest) -> Signal:
    text = read_text(path, 1, fallback="latin-1")
    numbered = ((f"{path}, line {number}", line.strip()) for number, line in enumerate(text.split("\n"), 1))
    lines = [(place, line) for place, line in numbered if line and not line.startswith("#")]
    record = _RECORD.fullmatch(lines[0][1]) if lines else None
    if record is None:
        fix = "Its first line should be like `100 2 360 650000`: name, signals, rate and length."
        raise InputError(path, "is not a WFDB header", fix)
    if record["segments"]:
        raise InputError(path, "is a multi-segment record", "Give the header of one of its segments.")
    count = int(record["signals"])
    if not 1 <= count < len(lines):
        cause = f"announces {count} signals and describes {len(lines) - 1}"
        raise InputError(lines[0][0], cause, "Fetch the header again, or correct it.")
    channels = [_channel(place, line) for place, line in lines[1 : count + 1]]
    chosen = wanted.among([channel.name for channel in channels], path, first_for_ecg=True)
    hz, frames = float(record["hz"] or 250), int(record["frames"] or 0)
    return averaged([_signal(path, channels, index, hz, frames) for index in chosen])


def _channel(place: str, line: str) -> _Channel:
    found = _CHANNEL.fullmatch(line)
    if found is None:
        raise InputError(place, "does not describe a signal", "Write it like `100.dat 212 200 11 1024`.")
    gain = float(found["gain"] or 0)
    return _Channel(
        file=found["file"],
        format=int(found["format"]),
        each_frame=int(found["each"] or 1) or 1,
        skew=int(found["skew"] or 0),
        offset=int(found["offset"] or 0),
        gain=gain or 200,
        baseline=int(found["baseline"] or found["zero"] or 0),
        # A gain of zero marks a signal that was never calibrated.
        unit=(found["unit"] or "mV") if gain else "",
        name=found["name"] or "",
        place=place,
    )


def _signal(header: Path, channels: list[_Channel], index: int, hz: float, frames: int) -> Signal:
    channel = channels[index]
    if channel.format not in _FORMATS:
        fix = f"Convert the record to one of the formats {', '.join(map(str, _FORMATS))}, or to EDF."
        raise InputError(channel.place, f"signal format {channel.format} is not supported", fix)
    if not 1e-9 < abs(channel.gain) < 1e15:
        raise InputError(
            channel.place, f"the gain is {channel.gain:g}", "Give the steps in one unit, like 200."
        )
    hz = checked_hz(hz * channel.each_frame, header)
    start = sum(other.each_frame for other in channels[:index] if other.file == channel.file)
    width = sum(other.each_frame for other in channels if other.file == channel.file)
    if width > _MOST_FRAME_SAMPLES:
        cause = f"a frame holds more than {_MOST_FRAME_SAMPLES} samples"
        raise InputError(header, cause, "Export only the channel that you need.")
    path = header.parent / channel.file
    if not path.is_file():
        raise InputError(
            channel.place, f"the signal file {channel.file} is missing", "Put it beside the header."
        )
    held = max(0, path.stat().st_size - channel.offset) * 8 // _FORMATS[channel.format][0] // width
    if held < max(frames, 1):
        cause = f"is cut short: it holds {held} of the {frames or 'expected'} samples"
        raise InputError(path, cause, f"Fetch it again, or correct the length in {header.name}.")
    skipped = channel.skew * channel.each_frame
    samples = chain.from_iterable(_blocks(path, channel, start, width))
    return Signal(hz, volts_in(channel.unit), islice(samples, skipped, (frames or held) * channel.each_frame))


def _blocks(path: Path, channel: _Channel, start: int, width: int) -> Iterator[list[float]]:
    bits, unpack = _FORMATS[channel.format]
    invalid, baseline, gain = -(1 << bits - 1), channel.baseline, channel.gain
    # An even number of frames, because format 212 packs its samples in pairs.
    frames = 2 * max(1, 1024 // width)
    for block in blocks(path, channel.offset, frames * width * bits // 8):
        values = unpack(block)
        yield [
            math.nan if value == invalid else (value - baseline) / gain
            for at in range(start, len(values), width)
            for value in values[at : at + channel.each_frame]
        ]
