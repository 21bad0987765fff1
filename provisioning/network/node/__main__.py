"""`python -m provisioning.network.node FOLDER` runs a bundle's `network/`; with `--wait`, waits until it works."""

import argparse
import logging
import signal
import sys
import threading
import time
from pathlib import Path

import msgspec

from fogtrail.errors import InputError
from fogtrail.files.stored import from_json
from provisioning.network.node.programs import CommandError, read
from provisioning.network.node.service import NetworkService
from provisioning.network.node.settings import FORMAT, STATE, NetworkSettings, NetworkState


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--wait", type=float, metavar="SECONDS")
    args = parser.parse_args()
    if args.wait is not None:
        return _wait(args.wait)
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())
    path, fix = args.folder / "settings.json", "Run `fogtrail provision` and `fogtrail deploy` again."
    try:
        settings = from_json(path.read_bytes(), NetworkSettings, FORMAT, path, fix)
        NetworkService(settings, args.folder.resolve()).serve(stopping)
    except (InputError, CommandError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


def _wait(seconds: float) -> int:
    deadline = time.monotonic() + seconds
    while True:
        text = read(STATE)
        state = msgspec.json.decode(text, type=NetworkState) if text else None
        problems = state.problems if state else ["the network's service is not running."]
        if not problems or time.monotonic() > deadline:
            break
        time.sleep(0.5)
    for kind, lines in (("error", problems), ("warning", state.warnings if state else [])):
        print(*(f"{kind}: {line}\n" for line in lines), sep="", end="", file=sys.stderr)
    return 1 if problems else 0


sys.exit(main())
