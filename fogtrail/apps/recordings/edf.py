"""EDF and EDF+, and their 24-bit form BDF: a fixed-width header, then records of equal length."""

import math
import re
import struct
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat
from pathlib import Path
from typing import NamedTuple, NoReturn

from fogtrail.apps.recordings.signal import (
    LONGEST_GAP_S,
    MOST_VALUE,
    Signal,
    SignalRequest,
    averaged,
    blocks,
    checked_hz,
    opened,
    signed_24,
    volts_in,
)
from fogtrail.errors import InputError

_MOST_RECORD_MIB = 16
_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8)
_ONSET = re.compile(rb"[-+]\d{1,12}(?:\.\d*)?(?=\x14)")


class _Channel(NamedTuple):
    name: str
    unit: str
    # The physical minimum and maximum, then the digital ones.
    limits: list[str]
    samples: int
    within_record: slice


def is_edf(start: bytes) -> bool:
    return re.match(rb"(0 {7}|\xffBIOSEMI)[^\n]{248}", start) is not None


def read_edf(path: Path, wanted: SignalRequest) -> Signal:
    file = _Edf(path)
    channels = [each for each in file.channels if not each.name.endswith("DF Annotations") and each.samples]
    if not channels:
        raise InputError(
            path, "holds no signals, only annotations", "Give the file with the recording itself."
        )
    return averaged(
        [file.signal(channels[at]) for at in wanted.among([each.name for each in channels], path)]
    )


class _Edf:
    def __init__(self, path: Path) -> None:
        self.path = path
        with opened(path) as file:
            head = file.read(256)
            if not is_edf(head):
                self._fail("does not start with an EDF header")
            count = int(self._number(_text(head[252:256]), "number of signals"))
            fields = file.read(256 * max(0, count))
        if count < 1 or len(fields) < 256 * count:
            self._fail("has a header that is cut short")
        self.sample_bytes = 3 if head[0] == 255 else 2
        self.discontinuous = head[193:197] == b"DF+D"
        self.record_s = self._number(_text(head[244:252]), "duration of a record")
        self.offset = 256 * (count + 1)
        self.channels = list(self._channels(fields, count))
        self.record_bytes = self.channels[-1].within_record.stop
        if not 0 < self.record_bytes <= _MOST_RECORD_MIB << 20:
            self._fail(f"has records of {self.record_bytes} bytes, and the limit is {_MOST_RECORD_MIB} MiB")
        # A recorder that was never stopped leaves -1 here.
        stated = int(self._number(_text(head[236:244]), "number of records"))
        held = (path.stat().st_size - self.offset) // self.record_bytes
        if held < max(stated, 1):
            self._fail(f"is cut short: it holds {held} of {max(stated, 1)} records")
        self.records = stated if stated > 0 else held

    def signal(self, channel: _Channel) -> Signal:
        low, high, digital_low, digital_high = (self._number(text, "range") for text in channel.limits)
        if digital_high - digital_low < 1 or low == high or self.record_s <= 0:
            self._fail(f"gives {channel.name!r} an empty range or duration")
        hz = checked_hz(channel.samples / self.record_s, self.path)
        step = (high - low) / (digital_high - digital_low)
        pieces = self._pieces(channel, hz, step, low - digital_low * step)
        return Signal(hz, volts_in(channel.unit), chain.from_iterable(pieces))

    def _pieces(self, channel: _Channel, hz: float, step: float, zero: float) -> Iterator[Iterable[float]]:
        given, first_s = 0, None
        for record in islice(blocks(self.path, self.offset, self.record_bytes), self.records):
            if self.discontinuous:
                onset_s = self._onset_s(record)
                first_s = onset_s if first_s is None else first_s
                missing = max(0, round((onset_s - first_s) * hz) - given)
                if missing > LONGEST_GAP_S * hz:
                    self._fail(f"has a gap of more than {LONGEST_GAP_S} s before {onset_s:g} s")
                yield repeat(math.nan, missing)
                given += missing + channel.samples
            data = record[channel.within_record]
            values = signed_24(data) if self.sample_bytes == 3 else struct.unpack(f"<{len(data) // 2}h", data)
            yield [zero + value * step for value in values]

    def _onset_s(self, record: bytes) -> float:
        notes = next((each for each in self.channels if each.name.endswith("DF Annotations")), None)
        onset = _ONSET.match(record[notes.within_record]) if notes else None
        if onset is None:
            self._fail("is discontinuous, but a record does not say when it starts")
        return float(onset[0])

    def _channels(self, fields: bytes, count: int) -> Iterator[_Channel]:
        columns, at = [], 0
        for width in _FIELD_WIDTHS:
            columns.append([_text(fields[on : on + width]) for on in range(at, at + width * count, width)])
            at += width * count
        start = 0
        for name, _, unit, *limits, _, written in zip(*columns, strict=True):
            samples = int(self._number(written, "number of samples"))
            if samples < 0:
                self._fail(f"gives {name!r} a negative number of samples")
            end = start + samples * self.sample_bytes
            yield _Channel(name, unit, limits, samples, slice(start, end))
            start = end

    def _number(self, text: str, what: str) -> float:
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not abs(value) < MOST_VALUE:
            self._fail(f"has {text!r} in its header as the {what}")
        return value

    def _fail(self, cause: str) -> NoReturn:
        raise InputError(self.path, cause, "Copy or export the recording again, as EDF.")


def _text(field: bytes) -> str:
    """The standard says ASCII, but `µV` is found in both UTF-8 and Latin-1."""
    try:
        return field.decode().strip(" \0")
    except UnicodeDecodeError:
        return field.decode("latin-1").strip(" \0")
