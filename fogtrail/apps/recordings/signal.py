"""What every reader gives: one signal at a steady rate."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from fogtrail.errors import InputError

LEAST_HZ, MOST_HZ = 20, 20_000
LONGEST_GAP_S = 3600
MOST_VALUE = 1e15
_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "µv": 1e-6, "μv": 1e-6, "nv": 1e-9}
_VOLTS |= {"volt": 1.0, "millivolt": 1e-3, "microvolt": 1e-6}
USUAL_NAMES = {
    "ecg": re.compile(r"ecg|ekg", re.IGNORECASE),
    "eeg": re.compile(r"(?<![a-z])o[12z](?![a-z0-9])", re.IGNORECASE),
}


class Signal(NamedTuple):
    hz: float
    # The size of one unit of the samples, or None where the file does not say.
    volts: float | None
    # NaN where a sample is missing.
    samples: Iterable[float]


class SignalRequest(NamedTuple):
    """The kind of signal, and what the sensor's params say of the file."""

    kind: str
    channel: str | int | None = None
    hz: float | None = None
    # Is told what a reader assumed or left out.
    note: Callable[[str], None] = lambda _: None

    def among(self, names: Sequence[str], place: object, first_for_ecg: bool = False) -> list[int]:
        """The channels to average: the one asked for, else those usual for the kind, else the first."""
        if self.channel is not None:
            return [self.asked_for(names, place)]
        usual = [index for index, name in enumerate(names) if USUAL_NAMES[self.kind].search(name)]
        chosen = ([] if first_for_ecg else usual[:1]) if self.kind == "ecg" else usual
        if len(names) > len(chosen := chosen or [0]):
            listed = ", ".join(f"`{names[index].strip(' .') or index + 1}`" for index in chosen)
            self.note(f"{self.kind.upper()} from {listed}, of {len(names)} channels")
        return chosen

    def asked_for(self, names: Sequence[str], place: object) -> int:
        for index, name in enumerate(names):
            if self.channel == index + 1 or _plain(str(self.channel)) == _plain(name):
                return index
        listed = ", ".join(name or "unnamed" for name in names[:80])
        fix = f"Set the sensor's param `channel` to a number from 1 to {len(names)}, or one of: {listed}."
        raise InputError(place, f"has no channel {self.channel!r}", fix)


def volts_in(unit: str) -> float | None:
    return _VOLTS.get(unit.strip().lower().replace("volts", "volt"))


def checked_hz(hz: float, place: object) -> float:
    if not LEAST_HZ <= hz <= MOST_HZ:
        fix = f"Correct the rate, or resample to between {LEAST_HZ} and {MOST_HZ} Hz."
        raise InputError(place, f"has {hz:g} samples per second", fix)
    return hz


def averaged(signals: Sequence[Signal]) -> Signal:
    """The mean of those signals that have the first one's rate and unit."""
    first = signals[0]
    alike = [signal.samples for signal in signals if signal[:2] == first[:2]]
    if len(alike) == 1:
        return first
    return first._replace(samples=(math.fsum(row) / len(row) for row in zip(*alike, strict=False)))


def opened(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path.") from None


def blocks(path: Path, offset: int, size: int) -> Iterator[bytes]:
    with opened(path) as file:
        file.seek(offset)
        while block := file.read(size):
            yield block


def signed_24(data: bytes) -> list[int]:
    return [int.from_bytes(data[at : at + 3], "little", signed=True) for at in range(0, len(data) - 2, 3)]


def _plain(name: str) -> str:
    return name.strip(" .").casefold()
