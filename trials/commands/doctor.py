"""`fogtrail doctor`: checks this machine, and says how to mend it."""

import argparse
import sys
from collections import Counter
from pathlib import Path

import msgspec

from device_client.positions.gpsd_source import gpsd_address
from provisioning.doctor.examination import GivenAddresses, examine


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path",
        nargs="?",
        type=Path,
        metavar="FLEET",
        help="a fleet folder, a bundle or a device's credential; default: what is installed here",
    )
    parser.add_argument(
        "--gpsd", nargs="?", const="127.0.0.1:2947", metavar="HOST:PORT", help="it must have a fix"
    )
    parser.add_argument("--influx", metavar="URL", help="it must answer")
    parser.add_argument("--json", action="store_true", help="print a line of JSON for each check")


def run(args: argparse.Namespace) -> int:
    if args.gpsd:
        gpsd_address(args.gpsd)
    findings, states = examine(args.path, GivenAddresses(args.gpsd, args.influx)), Counter[str]()
    print("Checking; a peer that does not answer takes 5 s.", file=sys.stderr)
    for finding in findings:
        states[finding.state] += 1
        print(msgspec.json.encode(finding).decode() if args.json else finding.shown(), flush=True)
    print(f"Failures: {states['fail']}. Warnings: {states['warn']}.", file=sys.stderr)
    return int(states["fail"] > 0)
