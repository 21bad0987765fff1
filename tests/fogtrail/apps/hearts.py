"""Labelled heartbeats, and how to score a detector against them."""

import bisect
import itertools
import struct

from fogtrail.apps import ecg
from fogtrail.apps.recordings.reading import read_signal
from fogtrail.apps.recordings.signal import SignalRequest
from fogtrail.modules import Task
from tests.needs import shared

HZ = 360
BEAT_CODES = {*range(1, 14), 25, 30, 34, 35, 38, 41}
SKIP, TEXT = 59, 63


def labels_s(record):
    """The beats in an MIT annotation file: each word is a six-bit code and ten bits of time."""
    words = (word for (word,) in struct.iter_unpack("<H", shared(f"ecg/{record}.atr").read_bytes()))
    at, beats = 0, []
    for word in words:
        code, count = word >> 10, word & 1023
        if code == SKIP:
            at += next(words) << 16 | next(words)
        elif code == TEXT:
            list(itertools.islice(words, (count + 1) // 2))
        elif code < SKIP:
            at += count
            if code in BEAT_CODES:
                beats.append(at / HZ)
    return beats


def samples_mv(record, seconds=None, channel=None):
    signal = read_signal(shared(f"ecg/{record}.hea"), SignalRequest("ecg", channel))
    return list(itertools.islice(signal.samples, seconds and seconds * HZ))


def monitor(samples, hz=HZ, each_task=50, unit="mV"):
    """What the display shows, from the modules' functions alone."""
    states, shown = {name: {} for name in ("filter", "features", "rhythm", "trends", "display")}, []
    for seq, start in enumerate(range(0, len(samples), each_task)):
        end = start + each_task
        values = {
            "sensor": {"hz": hz, "samples": samples[start:end], "unit": unit, "last": end >= len(samples)}
        }
        for name, state in states.items():
            values[name] = getattr(ecg, name.replace("filter", "band_pass"))(Task(seq, values), state)
        shown.append(values["display"])
    return shown


def beats_s(samples, **options):
    return [beat for value in monitor(samples, **options) for beat in value["beats_s"]]


def score(found, labels):
    """Sensitivity and precision, matching one to one within 150 ms."""
    matched = set()
    for beat in found:
        near = range(bisect.bisect_left(labels, beat - 0.15), bisect.bisect_right(labels, beat + 0.15))
        matched.update([index for index in near if index not in matched][:1])
    return len(matched) / len(labels), len(matched) / max(1, len(found))
