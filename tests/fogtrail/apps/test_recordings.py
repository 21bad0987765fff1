import contextlib
import itertools
import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fogtrail.apps.recordings.reading import read_signal
from fogtrail.apps.recordings.signal import SignalRequest
from fogtrail.apps.recordings.table_motion import read_table_motion
from fogtrail.errors import InputError
from tests.needs import shared

ECG, EEG, STEPS = SignalRequest("ecg"), SignalRequest("eeg"), SignalRequest("steps")


def read(folder, files, wanted=ECG):
    for name, content in files.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    signal = read_signal(folder / next(iter(files)), wanted)
    return signal._replace(samples=list(itertools.islice(signal.samples, 100_000)))


def packed(form, values):
    if form == 212:
        pairs = zip(values[::2], [*values[1::2], 0], strict=False)
        data = b"".join(bytes([a & 255, (a >> 8 & 15) | (b >> 8 & 15) << 4, b & 255]) for a, b in pairs)
        return data[: (len(values) * 3 + 1) // 2]
    size, offset = {80: (1, 128), 160: (2, 32768), 24: (3, 0), 32: (4, 0)}.get(form, (2, 0))
    order = "big" if form == 61 else "little"
    return b"".join((value + offset).to_bytes(size, order, signed=not offset) for value in values)


def edf(channels, records, kind="EDF+C", stated=None):
    """`channels` maps a name to its samples in a record. Each record is its bytes."""
    head = f"{0:<168}01.01.2500.00.00{256 * (len(channels) + 1):<8}{kind:<44}"
    head += f"{len(records) if stated is None else stated:<8}{0.04:<8}{len(channels):<4}"
    head += "".join(f"{name:<16}" for name in channels)
    for value, width in (("", 80), ("µV", 8), (-100, 8), (300, 8), (-1000, 8), (1000, 8), ("", 80)):
        head += f"{value:<{width}}" * len(channels)
    head += "".join(f"{count:<8}" for count in channels.values()) + " " * 32 * len(channels)
    return head.encode("latin-1") + b"".join(records)


def record(onset_s, *values):
    return f"+{onset_s}\x14\x14".encode().ljust(12, b"\0") + struct.pack(f"<{len(values)}h", *values)


EDF_CHANNELS = {"EDF Annotations": 6, "Fp1": 2, "EEG O1-Ref": 2, "O2..": 2}
EDF_RECORDS = [record(0, 0, 5, 10, 20, 30, 40), record(0.08, -5, 0, 0, 0, 10, 10)]


@pytest.mark.parametrize(("channel", "first", "checksum"), [(None, 995, -22131), ("v5", 1011, 20052)])
def test_a_real_record_has_the_checksum_in_its_header(channel, first, checksum):
    signal = read_signal(shared("ecg/100.hea"), SignalRequest("ecg", channel))
    steps = [round(mv * 200) + 1024 for mv in signal.samples]
    assert (signal.hz, len(steps), steps[0], sum(steps) % 65536) == (360, 650_000, first, checksum % 65536)


@pytest.mark.parametrize(
    ("form", "bits"), [(212, 12), (16, 16), (80, 8), (24, 24), (32, 32), (61, 16), (160, 16)]
)
def test_each_wfdb_format_with_an_offset_a_baseline_and_an_invalid_sample(tmp_path, form, bits):
    top = 2 ** (bits - 1)
    values = [top - 1, 1 - top, -top, *(index % 200 - 100 for index in range(2000))]
    frames = [each for value in values for each in (1, 2, value)]
    header = (
        "# note\r\nr 3 500/1000 2003 12:00:00\r\n" + f"r.dat {form}+5 50(10)/uV 12 0 0 0 0 lead a\r\n" * 3
    )
    signal = read(
        tmp_path, {"r.hea": header, "r.dat": b"12345" + packed(form, frames)}, SignalRequest("ecg", 3)
    )
    expected = [math.nan if value == -top else (value - 10) / 50 for value in values]
    assert signal == (500, 1e-6, pytest.approx(expected, nan_ok=True))


def test_wfdb_defaults_and_a_file_for_each_signal(tmp_path):
    files = {"r.hea": "r 2\na.dat 16\nb.dat 8\n", "a.dat": packed(16, [200, 400])}
    assert read(tmp_path, files) == (250, None, [1, 2])
    assert list(read_signal(tmp_path / "r", ECG).samples) == [1, 2]


def test_wfdb_with_several_samples_a_frame_and_a_skew(tmp_path):
    files = {"r.hea": "r 2 100 3\nr.dat 16x2:1 1\nr.dat 16 1\n", "r.dat": packed(16, list(range(9)))}
    assert read(tmp_path, files) == (200, 1e-3, [3, 4, 6, 7])


def test_edf_skips_annotations_and_averages_the_occipital_channels(tmp_path):
    files = {"r.edf": edf(EDF_CHANNELS, EDF_RECORDS, stated=-1)}
    assert read(tmp_path, files) == (50, 1e-6, pytest.approx([100, 101, 99, 100]))
    assert read(tmp_path, files, EEG).samples == pytest.approx([104, 106, 101, 101])
    assert read(tmp_path, files, SignalRequest("eeg", "o2")).samples == pytest.approx([106, 108, 102, 102])


def test_a_discontinuous_edf_keeps_its_times(tmp_path):
    samples = read(tmp_path, {"r.rec": edf(EDF_CHANNELS, EDF_RECORDS, "EDF+D")}).samples
    assert samples == pytest.approx([100, 101, math.nan, math.nan, 99, 100], nan_ok=True)


def test_bdf_has_three_bytes_a_sample(tmp_path):
    data = b"\xffBIOSEMI" + edf({"Oz": 2}, [packed(24, [-1000, 500])], "24BIT")[8:]
    assert read(tmp_path, {"r.bdf": data}, EEG).samples == pytest.approx([-100, 200])


VALUES = [0.5, -1.25, 2.0, 0.75] * 5


def table(header, row, decimal="."):
    rows = (
        row.format(n=n, s=n / 250, ms=4 * n, ns=17 * 10**17 + 4_000_000 * n, v=v)
        for n, v in enumerate(VALUES)
    )
    return header + "\n".join(rows).replace(".", decimal) + "\n"


TABLES = {
    "plain": table("time,ecg\n", "{s},{v}"),
    "no header": table("", "{s},{v}"),
    "spaces": table("", "  {s}   {v}"),
    "milliseconds": table("t [ms]\tlead I\n", "{ms}\t{v}"),
    "unnamed milliseconds": table("timestamp,value\n", "{ms},{v}"),
    "nanoseconds": table("timestamp,value\n", "{ns},{v}"),
    "dates": table("when,ecg\n", "2025-01-31T09:00:0{s:.3f}Z,{v}"),
    "PhysioNet": table("'Elapsed time','MLII','V5'\n'hh:mm:ss.mmm','mV','mV'\n", "'0:0{s:.3f}',{v},9"),
    "decimal commas": table("Zeit;EKG\n", "{s};{v}", ","),
    "quoted decimal commas": table('"time","ecg"\n', '"{s}","{v}"', ","),
    "one column of decimal commas": table("Sample rate: 250 Hz\necg\n", "{v}", ","),
    "a watch": table("Name,A\nHeart rate,60\nSample Rate,250 hertz\n\nUnit,µV\n\n", "{v}"),
    "counted": table("# fs = 250\n'sample #','MLII'\n", "{n},{v}"),
    "a data frame": table(",resp,time_s,ECG,note\n", "{n},3,{s},{v},fine"),
    "titled": table("Ward 3\n\ntime,ecg,\n", "{s},{v},") + ",,\n",
    "UTF-16": table("time\tecg\n", "{s}\t{v}").replace("\n", "\r\n").encode("utf-16"),
    "a code page": table("time;ecg (µV)\n", "{s};{v}").encode("cp1252"),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_as_people_save_it(tmp_path, name):
    signal = read(tmp_path, {"r.csv": TABLES[name]})
    assert (signal.hz, signal.samples) == (pytest.approx(250, rel=1e-4), VALUES)


def test_the_rate_can_be_a_param(tmp_path):
    assert read(tmp_path, {"r.txt": "1\n2\n"}, SignalRequest("ecg", hz=128)) == (128, None, [1, 2])


@pytest.mark.parametrize("digits", [2, 3])
def test_rounded_times_give_the_true_rate(tmp_path, digits):
    signal = read(
        tmp_path, {"r.csv": "time,ecg\n" + "".join(f"{n / 360:.{digits}f},{n % 7}\n" for n in range(3601))}
    )
    assert (signal.hz, len(signal.samples)) == (360, 3601)


def test_samples_after_a_gap_keep_their_time(tmp_path):
    signal = read(tmp_path, {"r.csv": "time,ecg\n0,1\n0.01,2\n0.02,3\n1,4\n1.01,5\n"})
    assert (signal.hz, signal.samples) == (pytest.approx(100), [1, 2] + [3] * 98 + [4, 5])


@pytest.mark.parametrize(
    "text",
    [
        '"Time (s)","Acceleration x (m/s^2)","Acceleration y (m/s^2)","Acceleration z (m/s^2)","Absolute"\n'
        "1.0E0,0,5.884,7.845,9.8\n1.02E0,0,5.884,7.845,9.8\n",
        "time,seconds_elapsed,z,y,x\n1700000000000000000,0,7.845,5.884,0\n1700000000020000000,0.02,7.845,5.884,0\n",
        "time;gFx;gFy;gFz\n0;0;0,6;0,8\n0,02;0;0,6;0,8\n",
        "Sample rate: 50\n0,0.6,0.8\n0,0.6,0.8\n",
    ],
)
def test_motion_as_logger_apps_save_it(tmp_path, text):
    (tmp_path / "r.csv").write_text(text)
    assert list(read_table_motion(tmp_path / "r.csv", STEPS))[1] == pytest.approx(
        [0.02, 0, 5.884, 7.845], abs=1e-3
    )


def test_motion_without_gravity_is_refused(tmp_path):
    (tmp_path / "r.csv").write_text("time,x,y,z\n0,0.1,0,0\n0.02,0,0.2,0\n")
    with pytest.raises(InputError, match="gravity included"):
        read_table_motion(tmp_path / "r.csv", STEPS)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"r.hea": ""}, "not a WFDB header"),
        ({"r.hea": "r/2 1 360\na 10\nb 10\n"}, "multi-segment"),
        ({"r.hea": "r 2 360\nr.dat 16\n"}, "announces 2 signals"),
        ({"r.hea": "r 1 360\nr.dat 516\n"}, "line 2: signal format 516"),
        ({"r.hea": "r 1 360\nr.dat 16\n"}, "r.dat is missing"),
        ({"r.hea": "r 1 360 5\nr.dat 16\n", "r.dat": "1234"}, "holds 2 of the 5"),
        ({"r.hea": "r 1 1\nr.dat 16\n"}, "has 1 samples per second"),
        ({"r.edf": "time,ecg"}, "EDF header"),
        ({"r.edf": edf(EDF_CHANNELS, EDF_RECORDS)[:-1]}, "holds 1 of 2 records"),
        ({"r.edf": edf({"EDF Annotations": 6}, [record(0)])}, "only annotations"),
        ({"r.xlsx": "PK\3\4"}, "save the sheet as CSV"),
        ({"r.csv": "time,ecg\n"}, "no rows of numbers"),
        ({"r.csv": "ecg\n0.5\n0.7\n"}, "Sample rate: 250 Hz"),
        ({"r.csv": "time,ecg\n0,5\n1,3\n2,4\n"}, "samples or milliseconds"),
        ({"r.csv": "fs=250\n0,5\n-1,25\n0,75\n"}, "names the columns"),
        ({"r.csv": "time,ecg\n0,1\n0.01,2\n0.02,oops\n"}, "line 4: 'oops'"),
        ({"r.csv": "time,ecg\n#N/A,1\n0.01,2\n0.02,4\n"}, "line 2: '#N/A' is not a time"),
        ({"r.csv": "time,ecg\n0,1\n0.02,2\n0.01,4\n"}, "line 4: the time goes back"),
        ({"r.csv": "time;ecg\n0;1.5\n0.01;1,234\n"}, "line 3: .* both decimal points and commas"),
        ({"r.csv": "time,ecg\n0,1\n0.01,2\n0.02,3,5\n"}, "line 4: has more than 2 columns"),
    ],
)
def test_a_bad_file_gets_its_cause(tmp_path, files, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, files)


def test_a_wrong_channel_lists_the_right_ones(tmp_path):
    with pytest.raises(InputError, match="Fp1, EEG O1-Ref, O2"):
        read(tmp_path, {"r.edf": edf(EDF_CHANNELS, EDF_RECORDS)}, SignalRequest("eeg", "Cz"))


def test_a_table_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "r.csv").open("wb") as file:
        file.truncate(65 << 20)
    with pytest.raises(InputError, match="limit of 64 MiB"):
        read_signal(tmp_path / "r.csv", ECG)


SAMPLES = [
    ("r.hea", b"r 2 360 4\nr.dat 212x1:0+0 200(0)/mV 11 1024 995 -22131 0 MLII\nr.dat 212 200 11 1024\n"),
    ("r.edf", edf(EDF_CHANNELS, EDF_RECORDS, "EDF+D")),
    ("r.csv", b"time,x,y,z\n0,0,0,9.8\n0.02,0,1,9.7\n0.04,1,0,9.9\n"),
    *(("r.csv", text[:130].encode()) for text in TABLES.values() if isinstance(text, str)),
]
PIECES = st.binary(max_size=4) | st.text('0123456789-+.,;:e"\n \tx', max_size=8).map(str.encode)


@pytest.mark.fuzz
@given(sample=st.sampled_from(SAMPLES[:3]) | st.sampled_from(SAMPLES), data=st.data())
def test_a_damaged_file_gives_a_signal_or_a_clean_error(tmp_path_factory, sample, data):
    folder, (name, content) = tmp_path_factory.getbasetemp(), sample
    for piece in data.draw(st.lists(PIECES, min_size=1, max_size=4)):
        at = data.draw(st.integers(0, len(content)))
        content = content[:at] + piece + content[at + data.draw(st.sampled_from([len(piece), 0, 30])) :]
    with contextlib.suppress(InputError):
        signal = read(folder, {name: content, "r.dat": bytes(range(48))})
        assert 20 <= signal.hz <= 20_000
        assert not any(map(math.isinf, signal.samples))
    with contextlib.suppress(InputError):
        assert all(math.isfinite(sum(row)) for row in read_table_motion(folder / name, STEPS))
