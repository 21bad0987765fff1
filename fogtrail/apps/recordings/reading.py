"""Opens a recording with the reader that fits it."""

from pathlib import Path

from fogtrail.apps.recordings.edf import is_edf, read_edf
from fogtrail.apps.recordings.signal import Signal, SignalRequest, opened
from fogtrail.apps.recordings.table_signals import read_table_signal
from fogtrail.apps.recordings.wfdb import read_wfdb


def read_signal(path: Path, wanted: SignalRequest) -> Signal:
    suffix = path.suffix.lower()
    # WFDB's own tools take a record's name, with no suffix.
    if suffix in ("", ".dat", ".atr", ".mat") and path.name and path.with_suffix(".hea").is_file():
        return read_wfdb(path.with_suffix(".hea"), wanted)
    if suffix == ".hea":
        return read_wfdb(path, wanted)
    with opened(path) as file:
        start = file.read(256)
    if suffix in (".edf", ".bdf") or is_edf(start):
        return read_edf(path, wanted)
    return read_table_signal(path, wanted)
