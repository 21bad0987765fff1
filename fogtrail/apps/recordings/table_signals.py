"""An ECG or EEG in a table: which columns hold it, and at what rate."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from fogtrail.apps.recordings.sample_timing import SampleTiming, sample_timing
from fogtrail.apps.recordings.signal import USUAL_NAMES, Signal, SignalRequest, averaged, checked_hz
from fogtrail.apps.recordings.table_columns import RecordingTable

_NO_SIGNAL = re.compile(
    r"mark|event|trig|batt|status|annot|label|accel|gyr|other|digital|aux|bpm|temp|resp|subject|quality|rssi|"
    r"lead.?off|\b(acc ?[xyz]?|(heart ?)?rate|hr|rr|id|di|fs|eda|spo2)\b",
    re.I,
)
_MOST_CANDIDATES = 32


def read_table_signal(path: Path, wanted: SignalRequest) -> Signal:
    usual = USUAL_NAMES[wanted.kind]
    file = RecordingTable(path, lambda name, head: bool(usual.search(name + head[:2000])), wanted)
    table, source = file.table, file.source
    candidates, together = _candidates(file, wanted)
    rows = file.read(candidates, longest_step_s=0.05)
    columns = dict(zip(candidates, rows.values, strict=True))
    chosen = [index for index in candidates if _varies(columns[index])] or candidates[:1]
    chosen = chosen if together else chosen[:1]
    timing = SampleTiming(file.stated_hz or 0, rows.ticks)
    if rows.times_s is not None:
        timing = sample_timing(rows.times_s, rows.ticks, file.stated_hz, rows.lines, source)
    hz = checked_hz(timing.hz, path)
    table.note_columns({wanted.kind.upper(): chosen, "time": [file.time], "sample numbers": [file.counter]})
    if not _varies(columns[chosen[0]]):
        source.note(
            f"{table.name(chosen[0])} never changes; the sensor's param `channel` picks another column"
        )
    missing = timing.ticks[-1] + 1 - len(rows.lines) + sum(map(math.isnan, columns[chosen[0]]))
    if missing > 0:
        source.note(
            f"{missing:,} of {timing.ticks[-1] + 1:,} samples are missing, and hold the value before them"
        )
    for note in source.notes():
        wanted.note(note)
    return averaged([Signal(hz, file.header.volts(at), timing.held(columns[at])) for at in chosen])


def _candidates(file: RecordingTable, wanted: SignalRequest) -> tuple[list[int], bool]:
    """The columns that may be the signal, the likeliest first, and whether to take the mean of them."""
    table, sensors = file.table, file.header.sensors
    others = [index for index in file.others if index in sensors or not sensors]
    if not others:
        file.source.fail("has no column of samples", "Give a column of numbers beside the time.")
    if wanted.channel is not None:
        return [others[wanted.asked_for([table.header[index] for index in others], file.source.place)]], False
    if file.time is None and len(others) == table.width > 1 and not any(table.header):
        cause = "has several columns with no header, and the first is not a time"
        file.source.fail(cause, "Add a line that names the columns; `ecg` or `eeg` if there is only one.")
    names = {index: sensors.get(index, table.header[index]).replace("_", " ") for index in others}
    likely = [index for index in others if not _NO_SIGNAL.search(names[index])] or others
    if named := [index for index in likely if USUAL_NAMES[wanted.kind].search(names[index])]:
        return named[:_MOST_CANDIDATES], wanted.kind == "eeg"
    likely = [index for index in likely if wanted.kind in names[index].lower()] or likely
    # A column of flags has two values, and an electrode that is not connected has one.
    lively = [index for index in likely if len(set(table.sample(index))) > 2]
    return lively[:1] or likely[:_MOST_CANDIDATES], False


def _varies(values: Sequence[float]) -> bool:
    known = (value for value in values if not math.isnan(value))
    first = next(known, None)
    return any(value != first for value in known)
