"""Estimates how far a source's monotonic clock stands from the recorder's, from round trips."""

import bisect
import os
import struct
from typing import NamedTuple

from broker.telemetry.batch_format import Delivery

# The best round trip of each such stretch is kept. Crystals drift by under 100 ppm, or 2 ms in that time.
WINDOW_S = 20.0
_DRIFT = 100e-6
_MOST_SAMPLES = 10_000
_STAMP = struct.Struct("<8sd")


class Sample(NamedTuple):
    source_s: float
    # Added to the source's clock, it gives the recorder's.
    offset_s: float
    # Half the round trip: the offset cannot be further out, however lopsided the path.
    error_s: float


class ClockOffsets:
    """Its stamps mean nothing to another instance, so a restarted recorder is not misled by old ones."""

    def __init__(self) -> None:
        self._token = os.urandom(8)
        self._samples: dict[tuple[str, str], list[Sample]] = {}
        self._window_start_s: dict[tuple[str, str], float] = {}

    def stamp(self, now_s: float) -> bytes:
        return _STAMP.pack(self._token, now_s)

    def observe(self, source: str, delivery: Delivery, now_s: float) -> bool:
        """Whether the delivery closes a round trip."""
        if delivery.stamp is None or len(delivery.stamp) != _STAMP.size:
            return False
        token, left_s = _STAMP.unpack(delivery.stamp)
        if token != self._token or not 0 <= left_s <= now_s:
            return False
        travel_s = (now_s - left_s) - (delivery.sent_s - delivery.stamped_s)
        offset_s = ((left_s - delivery.stamped_s) + (now_s - delivery.sent_s)) / 2
        # While the stamp waited at the source, the clocks may have drifted; or one of them may have slept.
        error_s = abs(travel_s) / 2 + _DRIFT * (now_s - left_s)
        self._add((source, delivery.clock), Sample(delivery.sent_s, offset_s, error_s))
        return True

    def estimate(self, source: str, clock: str, source_s: float) -> Sample | None:
        """The offset when the source's clock read `source_s`, between the samples on either side."""
        samples = self._samples.get((source, clock))
        if not samples:
            return None
        index = bisect.bisect(samples, (source_s,))
        before, after = samples[max(0, index - 1)], samples[min(index, len(samples) - 1)]
        if after.source_s == before.source_s:
            return before
        share = (source_s - before.source_s) / (after.source_s - before.source_s)
        return Sample(*(a + (b - a) * share for a, b in zip(before, after, strict=True)))

    def _add(self, key: tuple[str, str], sample: Sample) -> None:
        samples = self._samples.setdefault(key, [])
        if not samples:
            self._window_start_s[key] = sample.source_s
            samples.append(sample)
            return
        best = samples[-1]
        age_s = sample.source_s - best.source_s
        worn_s = best.error_s + _DRIFT * age_s
        jumped = abs(sample.offset_s - best.offset_s) > sample.error_s + worn_s + 0.002
        # A poor round trip never displaces a good one that drift has not yet worn down to its level.
        if age_s < 0 or (sample.error_s >= worn_s and not jumped):
            return
        if jumped or sample.source_s - self._window_start_s[key] >= WINDOW_S:
            self._window_start_s[key] = sample.source_s
            samples.append(sample)
            del samples[:-_MOST_SAMPLES]
        else:
            samples[-1] = sample
