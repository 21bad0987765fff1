"""NMEA 0183 logs: one point for each moment at which the receiver had a fix."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import groupby
from typing import Any

import pynmea2

from fogtrail.tables.instants import DAY_S
from fogtrail.tracks.builder import TrackBuilder

# Loggers put their own stamps before and after a sentence, and receivers mix in binary messages.
_SENTENCE = re.compile(r"\$(?!P)[A-Z]{2}(?:RMC|GGA|GLL|GNS|ZDA|GST),[\w.,+ -]{0,200}(\*[0-9A-Fa-f]{2})?")
_FIX_TIME = re.compile(r"\$[A-Z]{2}(?:RMC|GGA|GNS|GLL(?:,[^,\n]*){4}),([\d.]+)")
# GGA's qualities for a position that was dead-reckoned, typed in or simulated.
_NOT_MEASURED = ("6", "7", "8")
_CLOCK = re.compile(r"([01]\d|2[0-3])([0-5]\d)((?:[0-5]\d|60)(?:\.\d*)?)")
_ANGLE = re.compile(r"(\d{0,3})([0-5]\d(?:\.\d*)?)")


@dataclass(slots=True)
class _Moment:
    clock_s: float | None
    line: int
    position: tuple[float, float] | None = None
    midnight_s: float | None = None
    accuracy_m: float | None = None
    is_estimated: bool = False
    is_void: bool = False


def read(text: str, track: TrackBuilder) -> None:
    track.expect_each(groupby(found[1] for found in _FIX_TIME.finditer(text)))
    moments = _moments(text, track)
    _spread_dates(moments, track)
    for moment in moments:
        track.at = moment.line
        if moment.position is None:
            track.skip("with no fix")
        elif moment.is_estimated and moment.is_void:
            track.skip("dead-reckoned and marked void")
        else:
            if moment.is_estimated:
                track.note("some of its positions are the receiver's estimates, such as by dead reckoning")
            clock_s, midnight_s = moment.clock_s, moment.midnight_s
            time_s = None if clock_s is None or midnight_s is None else midnight_s + clock_s
            track.add(*moment.position, time_s, moment.accuracy_m)


def _moments(text: str, track: TrackBuilder) -> list[_Moment]:
    # Where sentences have checksums, one without has been cut short.
    checked = any(found[1] for found in _SENTENCE.finditer(text))
    moments: list[_Moment] = []
    for track.at, line in enumerate(text.split("\n"), 1):
        for found in () if line.startswith("#") else _SENTENCE.finditer(line):
            try:
                sentence = pynmea2.parse(found[0], check=checked)
                position, midnight_s = _position(sentence), _midnight_s(sentence)
            except (ValueError, OverflowError):
                track.skip("with a bad checksum or a broken field")
                continue
            clock_s = _clock_s(sentence)
            if sentence.sentence_type == "GST":
                if moments and moments[-1].clock_s == clock_s:
                    moments[-1].accuracy_m = _error_m(sentence)
                continue
            if clock_s is None and (position is None or (moments and moments[-1].position == position)):
                continue
            if clock_s is None or not moments or moments[-1].clock_s != clock_s:
                if sentence.sentence_type == "ZDA" and moments:
                    # It often runs on a clock of its own, and is no failed fix.
                    _lend_date(moments[-1], clock_s, midnight_s)
                    continue
                moments.append(_Moment(clock_s, track.at))
            moment = moments[-1]
            moment.position = position or moment.position
            moment.is_estimated |= position is not None and _is_estimated(sentence)
            moment.is_void |= sentence.sentence_type in ("RMC", "GLL") and not _has_fix(sentence)
            if sentence.sentence_type == "RMC" or moment.midnight_s is None:
                moment.midnight_s = midnight_s or moment.midnight_s
    return moments


def _lend_date(moment: _Moment, clock_s: float | None, midnight_s: float | None) -> None:
    if moment.midnight_s is None and not (clock_s is None or midnight_s is None or moment.clock_s is None):
        moment.midnight_s = midnight_s + DAY_S * round((clock_s - moment.clock_s) / DAY_S)


def _field(sentence: Any, name: str) -> str:
    """A field as it was written; pynmea2's own conversions hide what is wrong with one."""
    index = sentence.name_to_idx.get(name, len(sentence.data))
    return str(sentence.data[index]).strip() if index < len(sentence.data) else ""


def _has_fix(sentence: Any) -> bool:
    match sentence.sentence_type:
        case "RMC":
            return _field(sentence, "status") in ("A", "D")
        case "GLL":
            return _field(sentence, "status") in ("A", "D", "")
        case "GNS":
            return _field(sentence, "mode_indicator").strip("N") != ""
        case "GGA":
            # As gpsd does, trust a position from three satellites before the receiver calls it a fix.
            return (
                _field(sentence, "gps_qual").strip("0") != "" or int(_field(sentence, "num_sats") or 0) >= 3
            )
    return False


def _is_estimated(sentence: Any) -> bool:
    if sentence.sentence_type == "GGA":
        return _field(sentence, "gps_qual") in _NOT_MEASURED
    modes = set(_field(sentence, "mode_indicator") or _field(sentence, "faa_mode")) - {"N"}
    return bool(modes) and modes <= set("EMS")


def _error_m(sentence: Any) -> float | None:
    try:
        return math.hypot(*(float(_field(sentence, f"std_dev_{axis}")) for axis in ("latitude", "longitude")))
    except ValueError:
        return None


def _position(sentence: Any) -> tuple[float, float] | None:
    if not _has_fix(sentence) or not _field(sentence, "lat"):
        return None
    lat = _degrees(_field(sentence, "lat"), _field(sentence, "lat_dir"), ("N", "S"), 90)
    return lat, _degrees(_field(sentence, "lon"), _field(sentence, "lon_dir"), ("E", "W"), 180)


def _degrees(text: str, hemisphere: str, letters: tuple[str, str], most: float) -> float:
    found = _ANGLE.fullmatch(text)
    if not found or (degrees := int(found[1] or 0) + float(found[2]) / 60) > most:
        raise ValueError(text)
    return -degrees if letters.index(hemisphere) else degrees


def _clock_s(sentence: Any) -> float | None:
    found = _CLOCK.fullmatch(_field(sentence, "timestamp"))
    return int(found[1]) * 3600 + int(found[2]) * 60 + float(found[3]) if found else None


def _midnight_s(sentence: Any) -> float | None:
    if sentence.sentence_type not in ("RMC", "ZDA"):
        return None
    try:
        if sentence.sentence_type == "ZDA":
            day, month, year = (int(_field(sentence, name)) for name in ("day", "month", "year"))
        else:
            date = _field(sentence, "datestamp")
            day, month, year = int(date[:2]), int(date[2:4]), 1980 + (int(date[4:]) - 80) % 100
        return datetime(year, month, day, tzinfo=UTC).timestamp() if 1980 <= year < 3000 else None
    except ValueError:
        return None


def _spread_dates(moments: list[_Moment], track: TrackBuilder) -> None:
    """Gives each fix the date of its neighbour, minding midnight. A date from before any fix is a guess."""
    fixes = [moment for moment in moments if moment.position and moment.clock_s is not None]
    if not fixes:
        return
    first = next((index for index, fix in enumerate(fixes) if fix.midnight_s is not None), None)
    if first is None:
        track.dated, first, fixes[0].midnight_s = False, 0, 0.0
        track.note("it has times of day but no date (no RMC or ZDA sentence)")
    for run in (fixes[first:], fixes[first::-1]):
        for index in range(1, len(run)):
            _lend_date(run[index], run[index - 1].clock_s, run[index - 1].midnight_s)
