"""`fogtrail link`: a link trace as it is read, as CSV with a row for each second."""

import argparse
import math
import sys
from pathlib import Path

from fogtrail.link_traces.reading import read_link_trace
from fogtrail.network.trace import RateSteps


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="Mahimahi, two columns, JSON steps, G-NetTrack, or CSV with named columns")
    add("--rate-column", metavar="COLUMN", help="the rate in a table: a heading, or a number from 1")
    add("--unit", help="of the rates, such as kbit/s, Mbit/s or MB/s")
    add(
        "--time-column",
        metavar="COLUMN",
        help="the time: one column, DATE+TIME, or none for one row per second",
    )


def run(args: argparse.Namespace) -> int:
    trace, notes = read_link_trace(args.file, args.rate_column, args.unit, args.time_column)
    series = {
        "mbps": trace.down,
        "up_mbps": trace.up if trace.has_uplink else None,
        # A delay's mean over time is found as a rate's is.
        "delay_ms": None if trace.delay_ms is None else RateSteps(trace.edges_s, trace.delay_ms),
    }
    columns = {name: steps for name, steps in series.items() if steps is not None}
    print("time_s", *columns, sep=",")
    for second in range(max(1, math.ceil(trace.duration_s - 1e-4))):
        end_s = min(second + 1, trace.duration_s)
        print(second, *(_decimal(steps.mean_between(second, end_s)) for steps in columns.values()), sep=",")
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    mean = _decimal(columns["mbps"].mean_mbps, 3)
    print(f"duration: {_decimal(trace.duration_s, 3)} s, mean rate: {mean} Mbit/s", file=sys.stderr)
    return 0


def _decimal(number: float, places: int = 6) -> str:
    return f"{abs(number):.{places}f}".rstrip("0").rstrip(".")
