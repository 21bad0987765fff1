"""What the lines above a recording's table say: its rate, its unit, and the names of its columns."""

import json
import re
from typing import Any

from fogtrail.apps.recordings.signal import LEAST_HZ, volts_in
from fogtrail.tables.headings import seconds, words
from fogtrail.tables.numbers import number_in
from fogtrail.tables.table import Table

_NUMBER = r"(\d{1,3}(?:[., '\u00a0\u202f]\d{3})+(?:\.\d+)?(?!\d)|\d{1,9}(?:[.,]\d+)?(?:e[+-]?\d+)?)"
_NAMED_RATE = (
    r"sampl\w{0,4}[ _-]?(?:rate|freq\w{0,6})|\bfs(?![a-z])|\bsrate|\bsfreq|abtast(?:rate|frequenz)|sampled at"
    r"|samples (?:per|a) sec\w*|samples/s"
)
# Any other word before `rate` makes it another: a baud rate, a heart rate, a notch frequency.
_BARE_RATE = r"(?:^|[,;#%])[ \t\"]*(?:data ?)?(?:rate|freq(?:uency)?)(?![a-z])"
_RATES = [
    re.compile(rf"(?:{name})([^\d\n]{{0,16}}){_NUMBER}\s?(khz|ksps)?", re.I | re.M)
    for name in (_NAMED_RATE, _BARE_RATE)
]
_INTERVAL = re.compile(
    rf"(?:sampl\w{{0,4}}[ _]?(?:interval|period)|^\W*interval)([^\d\n]{{0,12}}){_NUMBER}\s?([^\W\d]*)",
    re.I | re.M,
)
_RATE_IN_HEADING = re.compile(rf"(?:^|[(\[@, _])(){_NUMBER} ?(?:(khz)|hz)\b", re.I)
_SENSORS = {
    "ecg": "e[ck]g",
    "eeg": "eeg",
    "steps": "acc|imu|motion",
    "other": "gyr|ppg|eda|emg|resp|gps|audio|video",
}
_FILTER = re.compile(r"(?i)pass|notch|filter|cut|[hl]pf|\d ?- ?\d")


class RecordingHeader:
    """The statements of a recording's header. It also names the columns of formats that leave them bare."""

    def __init__(self, table: Table) -> None:
        self._table = table
        # What each column measures, where the file says so apart from its name.
        self.sensors: dict[int, str] = {}
        self._is_openbci = "openbci" in table.preamble[:200].lower()
        if self._is_openbci and not any(table.header):
            self._name_openbci_columns()
        if "opensignals" in table.preamble[:200].lower():
            self._name_opensignals_columns()

    def hz(self, kind: str) -> float | None:
        table = self._table
        for pattern in _RATES:
            found = [each for each in pattern.finditer(table.preamble) if not _is_in_bits(each)]
            if found:
                return _hz(max(found, key=lambda each: _speaks_of(kind, each)))
        if step := _INTERVAL.search(table.preamble):
            unit_s = next(filter(None, map(seconds, [step[3], *words(step[1])])), None)
            if unit_s and (interval := number_in(step[2])):
                return 1 / (interval * unit_s)
        for index, name in enumerate(table.header):
            if re.search(_NAMED_RATE, name, re.I) and len(values := set(table.sample(index))) == 1:
                return number_in(values.pop())
            if (rate := _RATE_IN_HEADING.search(name)) and not _FILTER.search(name):
                return _hz(rate)
        return None

    def volts(self, index: int) -> float | None:
        stated = re.findall(r"^\W*units?\W+(\w+)\W*$", self._table.preamble, re.I | re.M)
        # A V alone is more often a lead than a unit.
        name = re.sub(r"^v\d?\b|\bv\d|lead v\b", "", self._table.header[index].lower())
        name = re.sub(r"(?<![a-z])([mnuµμ])[ _]v\b", r"\1v", name.replace("ecg", " ").replace("eeg", " "))
        usual = 1e-6 if self._is_openbci else None
        return next(filter(None, map(volts_in, [*re.findall(r"[^\W\d_]+", name), *stated])), usual)

    def _name_openbci_columns(self) -> None:
        """Before version 5: an index, the channels, three of acceleration, and up to two times."""
        table, first = self._table, self._table.top_rows[0]
        times = sum(":" in cell or (number_in(cell) or 0) > 1e9 for cell in first[-2:])
        channels = max((count for count in (1, 4, 8, 16) if count < table.width - times), default=0)
        names = ["Sample Index", *(f"EXG Channel {number}" for number in range(channels))]
        names += [f"Other {number}" for number in range(table.width - times - len(names))]
        table.header[:] = [*names, *["Timestamp"] * times][: table.width]

    def _name_opensignals_columns(self) -> None:
        table = self._table
        found = re.search(r"\{.*\}", table.preamble)
        try:
            devices: list[Any] = list(json.loads(found[0] if found else "").values())
            names: list[str] = []
            for device in sorted(devices, key=lambda device: device.get("position", 0)):
                names += map(str, device["column"])
                # The analogue channels come last.
                sensors = [str(sensor) for sensor in device["sensor"]]
                self.sensors |= dict(enumerate(sensors, len(names) - len(sensors)))
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            self.sensors.clear()
            return
        table.header[:] = (names + [""] * table.width)[: table.width]


def _is_in_bits(found: re.Match[str]) -> bool:
    return bool(re.match(r"(?i)baud|[km]?(bps|bits?\b|b/s)|bpm|fps", found.string[found.end() :][:10]))


def _speaks_of(kind: str, found: re.Match[str]) -> int:
    """1 if a rate is said to be this sensor's, -1 if another's, and otherwise 0."""
    before = re.split(r"[\n,;]", found.string[max(0, found.start() - 30) : found.start()])[-1] + found[1]
    named = {sensor for sensor, names in _SENSORS.items() if re.search(names, before, re.I)}
    return 1 if kind in named else -bool(named)


def _hz(found: re.Match[str]) -> float:
    hz = (number_in(found[2]) or 0) * (1000 if found[3] or "khz" in found[1].lower() else 1)
    # Of 1 Hz and 1,000 Hz, only one is a signal's rate. So it is with 512.469 and 512,469.
    return hz * 1000 if hz < LEAST_HZ and re.fullmatch(r"[1-9]\d?[.,]\d{3}", found[2]) else hz
