"""An accelerometer's recording in a table."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from statistics import fmean, median

from fogtrail.apps.recordings.sample_timing import check_steps, in_bursts, sample_timing
from fogtrail.apps.recordings.signal import SignalRequest
from fogtrail.apps.recordings.table_columns import RecordingTable
from fogtrail.tables.headings import words

_GRAVITY = 9.80665
_SCALES = {"m/s²": 1.0, "g": _GRAVITY, "mg": _GRAVITY / 1000}
# Long enough for a stride's swings to cancel, and too short for the phone to turn far.
_WINDOW_S = 1.0
_WITHOUT_GRAVITY = re.compile(r"user|linear|without", re.I)
_OTHER_SENSOR = re.compile(r"gyr|mag|rot|orient|rad/s|deg/s|µT|^\W*(motion)?gravity", re.I)
_WITH_GRAVITY = "Record the acceleration with gravity included: in Sensor Logger, `TotalAcceleration.csv`."


def read_table_motion(path: Path, wanted: SignalRequest) -> Iterator[list[float]]:
    """`[t_s, x, y, z]` in m/s², from a file in m/s², g or mg: the size of gravity tells which."""
    file = RecordingTable(path, _rank_member, wanted)
    axes = _axes(file)
    rows = file.read(axes, longest_step_s=0.2)
    times_s = rows.times_s
    if times_s is None:
        times_s = [tick / max(1, file.stated_hz or 1) for tick in rows.ticks]
    elif len(times_s) > 1:
        times_s = _sampled_s(file, times_s, rows.ticks, rows.lines)

    def whole() -> Iterator[tuple[float, ...]]:
        return (row for row in zip(times_s, *rows.values, strict=True) if not math.isnan(sum(row)))

    scale = _scale(file, axes, whole())
    file.table.note_columns({"acceleration": axes, "time": [file.time]})
    if missing := len(times_s) - sum(1 for _ in whole()):
        file.source.note(f"left out {missing:,} of {len(times_s):,} rows, which lack an axis")
    for note in file.source.notes():
        wanted.note(note)
    return ([t_s, x * scale, y * scale, z * scale] for t_s, x, y, z in whole())


def _sampled_s(
    file: RecordingTable, times_s: Sequence[float], ticks: Sequence[int], lines: Sequence[int]
) -> Sequence[float]:
    """The counter takes any rate, so only times of arrival are replaced."""
    if not in_bursts(times_s, file.stated_hz):
        check_steps(times_s, 0.0, lines, file.source)
        return times_s
    timing = sample_timing(times_s, ticks, file.stated_hz, lines, file.source)
    return [tick / timing.hz for tick in timing.ticks]


def _rank_member(name: str, head: str) -> float:
    """Phone apps save a table for each sensor."""
    text = name.rpartition("/")[2] + " " + head.partition("\n")[0]
    if "acc" not in text.lower().replace("accuracy", ""):
        return 0
    if _WITHOUT_GRAVITY.search(text):
        return 1
    return 2 + ("uncalibrated" in text.lower()) + 2 * bool(re.search(r"(?i)total\w*\.", text))


def _axes(file: RecordingTable) -> list[int]:
    names = file.table.header
    others = [index for index in file.others if not _OTHER_SENSOR.search(names[index])]
    others.sort(
        key=lambda index: (bool(_WITHOUT_GRAVITY.search(names[index])), "acc" not in names[index].lower())
    )
    named = [[index for index in others if _is_axis(names[index], axis)] for axis in "xyz"]
    accelerations = [index for index in others if "acc" in names[index].lower()]
    axes = (
        [found[0] for found in named] if all(named) else accelerations if len(accelerations) == 3 else others
    )
    if len(axes) != 3:
        file.source.fail("has no three columns of acceleration", "Name them `x`, `y` and `z`.")
    if _WITHOUT_GRAVITY.search(names[axes[0]]):
        file.source.fail(f"{file.table.name(axes[0])} is acceleration without gravity", _WITH_GRAVITY)
    return axes


def _is_axis(name: str, axis: str) -> bool:
    return any(re.fullmatch(rf"(a|acc\w*|gf)?{axis}|{axis}acc\w*", word) for word in words(name))


def _scale(file: RecordingTable, axes: list[int], rows: Iterator[tuple[float, ...]]) -> float:
    """Gravity is what remains in the mean. Without it, a brisk walk's swings can be as large as 1 g is in g."""
    windows = (list(window) for _, window in groupby(rows, lambda row: row[0] // _WINDOW_S))
    sizes = [math.hypot(*(fmean(row[axis] for row in window) for axis in (1, 2, 3))) for window in windows]
    usual, name = median(sizes or [0]), file.table.header[axes[0]]
    named = [unit for unit in _SCALES if unit in words(name)[1:]]
    units = ["m/s²"] if "m/s" in name else named or ["m/s²", "g"]
    fitting = [_SCALES[unit] for unit in units if 0.7 < usual * _SCALES[unit] / _GRAVITY < 1.4]
    if not fitting:
        cause = f"its mean acceleration is usually {usual:.3g}, which is not gravity in {' or '.join(units)}"
        file.source.fail_at(0, cause, _WITH_GRAVITY)
    return fitting[0]
