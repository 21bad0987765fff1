import argparse
import contextlib
import gzip
import json
import math

import pytest
from hypothesis import given

from fogtrail.errors import InputError
from fogtrail.link_traces import json_steps, table
from fogtrail.link_traces.reading import read_link_trace
from tests.fogtrail.tracks.test_formats import mutated
from tests.needs import shared
from trials.commands import link

MBPS = [12, 0, 6, 24]


def each(row):
    return "".join(
        row.format(n=n, m=n + 1, mbps=mbps, kbps=mbps * 1000, bytes=mbps / 8) for n, mbps in enumerate(MBPS)
    )


def mahimahi(first):
    counts = [mbps * 1000 // 12 for mbps in MBPS]
    return "".join(
        f"{s * 1000 + n * 1000 // count + first}\n" for s, count in enumerate(counts) for n in range(count)
    )


TRACES = {
    "two columns from 0": each("{n}.0 {mbps}\n"),
    "two columns from 1": each("{m}\t{mbps}\t\n"),
    "commented": "# time rate_mbps\n" + each("{n} {mbps}\n"),
    "JSON": json.dumps([{"duration_ms": 500, "bandwidth_kbps": m * 1000} for m in MBPS for _ in "ab"]),
    "JSON under a key": json.dumps({"name": "a", "steps": [{"duration_s": 1, "mbps": m} for m in MBPS]}),
    "JSON lines": each('{{"time_s": {n}, "mbps": {mbps}}}\n'),
    "G-NetTrack": "Timestamp,Longitude,Latitude,Speed,RSRP,DL_bitrate,UL_bitrate\n"
    + each("2019.03.02_10.00.0{n},8.1,50.2,4,-,{kbps},7\n2019.03.02_10.00.0{n},8.1,50.2,4,-99,-,7\n"),
    "bytes": "Walk 3\n\nZeit (ms);Upload (MB/s);Download (MB/s)\n"
    + each("{n}000;1;{bytes}\n").replace(".", ","),
    "units in cells": "time,throughput\n" + each("12:00:0{n},{mbps} Mbit/s\n"),
    "no times": "radio,loss rate,goodput_kbps\n" + each("LTE,0.5,{kbps}\n"),
}


@pytest.fixture
def path(tmp_path):
    def path(content):
        (tmp_path / "trace").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "trace"

    return path


def by_second(trace):
    return [
        trace.down.mean_between(s, min(s + 1, trace.duration_s)) for s in range(math.ceil(trace.duration_s))
    ]


@pytest.mark.parametrize("name", TRACES)
def test_every_format_gives_the_same_link(path, name):
    assert by_second(read_link_trace(path(TRACES[name]))[0]) == pytest.approx(MBPS)


@pytest.mark.parametrize("first", [0, 1])
def test_mahimahi_carries_1500_bytes_a_line(path, first):
    trace, _ = read_link_trace(path(gzip.compress(mahimahi(first).encode())))
    assert by_second(trace) == pytest.approx(MBPS, rel=2e-3)
    assert trace.down.bytes_by(trace.duration_s) == pytest.approx(1500 * mahimahi(first).count("\n"))


def test_a_short_mahimahi_trace_repeats_and_a_long_one_is_averaged(path):
    assert read_link_trace(path("1\n"))[0].down.mean_between(0, 5) == pytest.approx(12)
    trace, _ = read_link_trace(path("".join(f"{ms}\n" for ms in range(5, 400_001, 5))))
    assert (trace.duration_s, trace.down.mbps_at(399)) == pytest.approx((400, 2.4))


@pytest.mark.parametrize(("name", "one_way_ms"), [("rtt_ms", 20), ("latency_ms", 20), ("delay (s)", 40_000)])
def test_a_round_trip_is_halved(path, name, one_way_ms):
    trace, _ = read_link_trace(path(f"time_s,ul_mbps,dl_mbps,{name}\n0,1,5,40\n1,2,6,\n"))
    assert (trace.down.mbps_at(1), trace.up.mbps_at(1), trace.delay_ms_at(1)) == (6, 2, one_way_ms)


def test_repeated_times_are_averaged_and_a_gap_keeps_the_rate(path):
    trace, notes = read_link_trace(path("time,mbps\n0,2\n0,4\n1,5\n2,6\n22,7\n"))
    assert by_second(trace) == pytest.approx([3, 5, *[6] * 20, 7])
    assert "20 s before line 6" in notes[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" \n", "is empty"),
        ("[]", "is empty|no steps"),
        ("time_s,mbps\n", "no rows"),
        ("0 5\n2 5\n1 5\n", "line 3: the time goes back"),
        ("4\n9\n7\n", "line 3: the time goes back"),
        ("0\n0\n", "lasts no time"),
        ("0 5\n1 -5\n", "line 2: .* negative"),
        (
            '[{"duration_ms": 5, "bandwidth_kbps": 1}, {"duration_ms": 5, "bandwidth_kbps": -1}]',
            "step 2: .* negative",
        ),
        ('[{"duration_ms": -5, "bandwidth_kbps": 1}]', "step 1: .* negative"),
        ('[{"duration_ms": 5, "bandwidth_kbps": 1},\n{"dur', "line 2: is cut short"),
        ("time,throughput\n0,5\n", "line 1: the unit of `throughput` is unclear"),
        ("time,mbps,rtt\n0,5,40\n", "the unit of `rtt` is unclear"),
        ("0 25000\n1 31000\n", "unit is unclear"),
        ("time,mbps\n0,5\n1000,5\n", "unit of its times is unclear"),
        ("time,a_mbps,b_mbps\n0,5,6\n", "could both be"),
        ("time_s,mbps\n0,5\n700000,5\n", "limit of 7 days"),
        ("1\n99999999999\n", "limit of 7 days"),
        ("time_s,mbps\n0,1e9\n", "limit of 100,000 Mbit/s"),
    ],
)
def test_a_bad_trace_gets_its_place_and_cause(path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_link_trace(path(text))


@pytest.mark.parametrize("name", ["two columns from 0", "JSON"])
def test_too_many_rows(path, monkeypatch, name):
    for module in (table, json_steps):
        monkeypatch.setattr(module, "MOST_ROWS", 3)
    with pytest.raises(InputError, match="limit of 3"):
        read_link_trace(path(TRACES[name]))


def test_the_command_prints_each_seconds_mean_and_reads_its_own_output(path, capsys):
    def printed(*argv):
        parser = argparse.ArgumentParser()
        link.add_arguments(parser)
        assert link.run(parser.parse_args(map(str, argv))) == 0
        return capsys.readouterr().out

    text = printed(
        path("t,a,b,rtt_ms\n0,1,8000,30\n0.5,1,0,50\n1,1,1500,20\n"), "--rate-column", "b", "--unit", "kbit/s"
    )
    assert text == "time_s,mbps,delay_ms\n0,4,20\n1,1.5,10\n"
    assert printed(path(text)) == text


def test_the_published_traces():
    walking, _ = read_link_trace(shared("links/5gophers-walking.csv"))
    assert (walking.duration_s, by_second(walking)[:3]) == (603, pytest.approx([92.1, 150, 186]))
    steps = json.loads(shared("links/report_foot_0001.json").read_text())
    foot, _ = read_link_trace(shared("links/report_foot_0001.json"))
    bits = sum(step["duration_ms"] * step["bandwidth_kbps"] for step in steps)
    assert foot.down.mean_mbps * foot.duration_s == pytest.approx(bits / 1e6)


@pytest.mark.fuzz
@given(mutated([text.encode() for text in [*TRACES.values(), "1\n2\n2\n9\n"]]))
def test_any_file_gives_a_trace_or_a_clean_error(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "fuzzed-trace"
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        assert 0 <= read_link_trace(path)[0].down.mean_mbps < math.inf
