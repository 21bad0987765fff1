"""Recordings in tables that parse, and would be wrong if taken at face value."""

import json
import math
import random

import pytest

from fogtrail.apps.recordings.reading import read_signal
from fogtrail.apps.recordings.signal import SignalRequest
from fogtrail.apps.recordings.table_motion import read_table_motion
from fogtrail.errors import InputError
from tests.fogtrail.tables.test_table import zipped

VALUES = [round(900 * math.sin(n * 0.37)) for n in range(1500)]
START_S = 1_750_000_000


@pytest.fixture
def read(tmp_path):
    def read(content, kind="ecg", **params):
        path, notes = tmp_path / "recording", []
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        wanted = SignalRequest(kind, note=notes.append, **params)
        if kind == "steps":
            return list(read_table_motion(path, wanted))
        signal = read_signal(path, wanted)
        return signal._replace(samples=list(signal.samples)), "\n".join(notes)

    return read


def lines(row, rows=range(1500)):
    return "".join(row(n, VALUES[n]) + "\n" for n in rows)


def arrival_s(n, burst, hz=200):
    return START_S + (n // burst + 1) * burst / hz + n % burst * 1e-5


@pytest.mark.parametrize("stated", ["", "# fs = 200\n"])
@pytest.mark.parametrize("burst", [2, 12, 120])
@pytest.mark.parametrize(("scale", "places"), [(1, 6), (1000, 0), (1000, 3)])
def test_rows_stamped_in_bursts_are_all_kept(read, stated, burst, scale, places):
    rows = lines(lambda n, v: f"{arrival_s(n, burst) * scale:.{places}f},{v}")
    signal, notes = read(f"{stated}timestamp,ecg\n{rows}")
    assert (signal.hz, signal.samples) == (200, VALUES)
    assert "in bursts" in notes


@pytest.mark.parametrize("stated", ["", "# fs = 200\n"])
def test_jitter_and_a_stall_that_is_made_up_lose_nothing(read, stated):
    generator, times_s = random.Random(1), [0.0]
    for n in range(len(VALUES)):
        due_s = 4.2 if 600 <= n < 840 else n / 200
        times_s.append(max(times_s[-1], due_s + generator.uniform(0, 0.004)))
    signal, _ = read(f"{stated}time_s,ecg\n" + lines(lambda n, v: f"{times_s[n + 1]:.5f},{v}"))
    assert (signal.hz, signal.samples) == (pytest.approx(200, rel=2e-3), VALUES)


def test_an_outage_between_bursts_keeps_later_samples_in_time(read):
    rows = lines(lambda n, v: f"{arrival_s(n, 10):.6f},{v}", [*range(500), *range(900, 1500)])
    signal, notes = read(f"Sample rate: 200 Hz\ntime,ecg\n{rows}")
    assert signal.samples == VALUES[:500] + [VALUES[499]] * 400 + VALUES[900:]
    assert "400 of 1,500 samples are missing" in notes


def test_single_rows_missing_from_a_steady_clock_cost_no_others(read):
    signal, _ = read(
        "t,ecg\n" + lines(lambda n, v: f"{n / 200},{v}", [n for n in range(1500) if n % 20 != 7])
    )
    assert (signal.hz, signal.samples) == (200, [VALUES[n - (n % 20 == 7)] for n in range(1500)])


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("named", [True, False])
def test_openbci_with_a_railed_channel_and_lost_packets(read, stride, named):
    header = "%OpenBCI Raw EEG Data\n%Sample Rate = 200.0 Hz\n"
    if named:
        header += (
            f"Sample Index, {', '.join(f'EXG Channel {n}' for n in range(4))}, Accel Channel 0, Timestamp\n"
        )
    rows = lines(
        lambda n, v: f"{n * stride % 256}, -187500.02, {v}, 0, 0, 0.{n % 7}, {arrival_s(n, 100) * 1000:.0f}",
        [n for n in range(1500) if n not in (700, 701)],
    )
    signal, notes = read(header + rows, "eeg")
    assert signal == (200, 1e-6, VALUES[:700] + [VALUES[699]] * 2 + VALUES[702:])
    assert "EEG from `EXG Channel 1`" in notes


def test_opensignals_names_its_columns_and_sensors_in_a_comment(read):
    device = {"sampling rate": 100, "sensor": ["EDA", "ECGBIT"], "column": ["nSeq", "I1", "O1", "A1", "A2"]}
    text = f"# OpenSignals Text File Format. Version 1\n# {json.dumps({'98:D3': device})}\n# EndOfHeader\n"
    text += lines(lambda n, v: f"{n % 16}\t1\t{n // 9 % 2}\t{n % 5}\t{v}\t")
    signal, notes = read(text)
    assert signal == (100, None, VALUES)
    assert "ECG from `A2`" in notes and "ignored `I1`, `O1` and `A1`" in notes
    assert read(text, channel="A1")[0].samples[:6] == [0, 1, 2, 3, 4, 0]


@pytest.mark.parametrize(
    "header", ["x,flag,battery,lead", "Sekunde,a,heart rate,b", "time,ECG I,marker,ECG II"]
)
def test_the_column_that_holds_a_signal_is_chosen(read, header):
    signal, _ = read(f"fs: 200\n{header}\n" + lines(lambda n, v: f"{n / 200},0,{n % 9},{v}"))
    assert signal.samples == VALUES


def test_a_flat_line_is_played_with_a_note(read):
    assert "never changes" in read("fs: 200\necg\n" + "0\n" * 50)[1]


@pytest.mark.parametrize(
    ("header", "hz"),
    [
        ("Baud rate: 115200\nFrame rate: 30\nSampling rate: 500\necg", 500),
        ("Data rate: 9600 baud\nRate: 200\necg", 200),
        ("Accelerometer sample rate: 50 Hz\nECG sample rate: 130 Hz\necg", 130),
        ("Samples per second: 360\necg", 360),
        ("Notch frequency: 50 Hz\nRate: 128 Hz\necg", 128),
        ("Sample rate: 2,000 Hz\necg", 2000),
        ("Abtastrate: 1.000 Hz\necg", 1000),
        ("Sample rate: 1 024 Hz\necg", 1024),
        ('Sample Rate,"512,469 hertz"\n\necg', 512.469),
        ("Sampling rate (kHz): 0.5\necg", 500),
        ("Sampling interval: 8 ms\necg", 125),
        ("ECG (mV) @ 300 Hz", 300),
    ],
)
def test_the_stated_rate(read, header, hz):
    signal, _ = read(header + "\n" + lines(lambda n, v: str(v), range(30)))
    assert (signal.hz, signal.samples) == (hz, VALUES[:30])


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("Time (h)", lambda s: f"{s / 3600:.10f}"),
        ("time_min", lambda s: f"{s / 60:.8f}"),
        ("time", lambda s: f"{s:.3f} s"),
        ("time", lambda s: f"23:59:{59 + s:06.3f}" if s < 1 else f"00:00:{s - 1:06.3f}"),
        ("time", lambda s: f"59:{59 + s:06.3f}" if s < 1 else f"00:{s - 1:06.3f}"),
        (
            "time",
            lambda s: f"01/02/2025 23:59:{59 + s:06.3f}" if s < 1 else f"02/02/2025 00:00:{s - 1:06.3f}",
        ),
    ],
)
def test_times_in_any_unit_and_past_midnight(read, name, time):
    signal, _ = read(f"{name},ecg\n" + lines(lambda n, v: f"{time(n / 200)},{v}", range(600)))
    assert (signal.hz, signal.samples) == (pytest.approx(200, rel=1e-5), VALUES[:600])


@pytest.mark.parametrize(("name", "cell"), [("Ecg M V", "{}"), ("ECG (millivolts)", "{}"), ("ecg", "{} mV")])
def test_the_unit_of_the_signal(read, name, cell):
    text = f"t,{name}\n" + lines(lambda n, v: f"{n / 200},{cell.format(v)}", range(30))
    assert read(text)[0] == (200, 1e-3, VALUES[:30])


def walk(header, gravity, time=lambda n: n / 50):
    return (
        header
        + "\n"
        + "".join(f"{time(n)},0,0.1,{gravity + 1.4 * math.sin(n / 4):.3f}\n" for n in range(400))
    )


@pytest.mark.parametrize(
    ("header", "gravity"),
    [("t,x,y,z", 0), ("t,x (m/s^2),y (m/s^2),z (m/s^2)", 1), ("t,linear x,linear y,linear z", 9.8)],
)
def test_swings_as_large_as_gravity_are_not_gravity(read, header, gravity):
    with pytest.raises(InputError, match="gravity"):
        read(walk(header, gravity), "steps")


def test_a_phone_apps_archive_gives_the_acceleration_with_gravity(read):
    files = {"Accelerometer.csv": 0, "Gravity.csv": 9, "TotalAcceleration.csv": 9.8, "Metadata.csv": 0}
    archive = zipped({name: walk("seconds_elapsed,x,y,z", gravity) for name, gravity in files.items()})
    assert read(archive, "steps")[0] == [0, 0, 0.1, 9.8]


def test_motion_stamped_in_bursts_is_spread_out(read):
    rows = read(walk("time,x,y,z", 9.8, lambda n: f"{arrival_s(n, 25, 50):.5f}"), "steps")
    assert [row[0] for row in rows] == pytest.approx([n / 50 for n in range(400)])
