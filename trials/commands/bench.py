"""`fogtrail bench`: the testbed's own overhead."""

import argparse
import logging
import os
import platform
import shutil
import tempfile
from collections.abc import AsyncIterator, Callable
from pathlib import Path

import msgspec

from broker import loop
from broker.server.private_broker import MEND_MOSQUITTO, NOT_INSTALLED, mosquitto_problem
from edge_node.runtimes.selection import docker_problem
from fogtrail.errors import InputError
from fogtrail.files.toml import suggestion
from fogtrail.site import MODES
from trials.commands.site_options import seconds as positive
from trials.live.local.overload import WITHHELD_SHARE, MachineLoad, host_warning
from trials.studies.bench import (
    endurance,
    fidelity,
    follow,
    footprint,
    frames,
    migration,
    slow_links,
    speed,
    tcp,
)
from trials.studies.bench.bench import Bench
from trials.studies.bench.figure import Figure

log = logging.getLogger(__name__)

_BENCHMARKS: dict[str, Callable[[Bench, argparse.Namespace], AsyncIterator[Figure]]] = {
    "round-trip": lambda bench, _: speed.round_trip(bench),
    "rate": lambda bench, _: speed.task_rate(bench),
    "frames": lambda bench, _: frames.frames(bench),
    "walkers": lambda bench, _: speed.walkers(bench),
    "idle": lambda bench, _: footprint.idle_daemon(bench),
    "start": lambda bench, _: footprint.first_result(bench),
    "fidelity": lambda bench, args: fidelity.fidelity(bench, args.trace),
    "replay": lambda bench, _: fidelity.replay(bench),
    "tcp": lambda bench, _: tcp.tcp(bench),
    "slow-links": lambda bench, _: slow_links.slow_links(bench),
    "migration": lambda bench, args: migration.migration(bench, args.state_mb, args.change, args.moves),
    "follow": lambda bench, args: follow.follow(
        bench,
        follow.Street(args.state_mb, args.change, args.backhaul_mbps, args.stay_s, args.handovers),
        args.modes,
    ),
    "scale": lambda bench, args: endurance.scale(bench, 60 * (args.minutes or 2), args.rate_hz),
    "soak": lambda bench, args: endurance.soak(bench, args.minutes or 30),
}
_USUAL = ("round-trip", "rate", "walkers", "idle", "start")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is no count. Give a whole number above zero.")
    return int(text)


def _stay(text: str) -> float:
    if (stay_s := positive(text)) < follow.SHORTEST_STAY_S:
        raise argparse.ArgumentTypeError(
            f"{text} s is too short to hand over in. Give {follow.SHORTEST_STAY_S:g} or more."
        )
    return stay_s


def add_arguments(parser: argparse.ArgumentParser) -> None:
    summary = f"{', '.join(_BENCHMARKS)} (default: {', '.join(_USUAL)})"
    parser.add_argument("names", nargs="*", metavar="NAME", default=_USUAL, help=summary)
    parser.add_argument("--runtime", choices=("docker", "process"), default="docker")
    parser.add_argument(
        "--rounds", type=_count, default=3, metavar="N", help="of each measurement (default: 3)"
    )
    parser.add_argument(
        "--seconds", type=positive, default=5.0, metavar="N", help="of each round (default: 5)"
    )
    parser.add_argument(
        "--state-mb", type=positive, default=64.0, metavar="N", help="for migration and follow (default: 64)"
    )
    parser.add_argument(
        "--change",
        type=positive,
        default=0.1,
        metavar="N",
        help="its share that changes per second (default: 0.1)",
    )
    parser.add_argument("--moves", type=_count, default=20, metavar="N", help="in each mode (default: 20)")
    parser.add_argument(
        "--modes",
        nargs="+",
        choices=MODES,
        default=follow.FOLLOW_MODES,
        metavar="MODE",
        help=f"for follow (default: {' '.join(follow.FOLLOW_MODES)})",
    )
    parser.add_argument(
        "--handovers", type=_count, default=3, metavar="N", help="for follow, in each mode (default: 3)"
    )
    parser.add_argument(
        "--stay-s", type=_stay, default=45.0, metavar="N", help="for follow, at each node (default: 45)"
    )
    parser.add_argument(
        "--backhaul-mbps", type=positive, default=30.0, metavar="N", help="for follow (default: 30)"
    )
    parser.add_argument(
        "--minutes", type=positive, metavar="N", help="for scale (default: 2) and soak (default: 30)"
    )
    parser.add_argument("--rate-hz", type=positive, default=1.0, metavar="N", help="for scale (default: 1)")
    parser.add_argument(
        "--trace", type=Path, metavar="FILE", help="for fidelity (default: a made-up link trace)"
    )
    parser.add_argument("--json", action="store_true", help="print a JSON line for each figure")
    parser.add_argument("--keep", action="store_true", help="keep the trials that it runs")


def run(args: argparse.Namespace) -> int:
    for name in args.names:
        if name not in _BENCHMARKS:
            raise InputError(name, "is not a benchmark", suggestion(name, list(_BENCHMARKS)))
    if problem := mosquitto_problem():
        fix = "Run: sudo apt install mosquitto" if problem == NOT_INSTALLED else MEND_MOSQUITTO
        raise InputError("fogtrail bench", f"needs Mosquitto, but {problem}", fix)
    if args.runtime == "docker" and (problem := docker_problem()):
        raise InputError("fogtrail bench", problem, "Or measure without containers, by --runtime process.")
    folder = Path(tempfile.mkdtemp(prefix="fogtrail-bench-"))
    machine = (
        f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}, {args.runtime}"
    )
    log.info("%s; the load average is %.1f, and should be near 0", machine, os.getloadavg()[0])
    try:
        return loop.run(_measure(Bench(folder, args.runtime, args.rounds, args.seconds), args))
    finally:
        if args.keep:
            log.info("the trials are in %s", folder)
        else:
            shutil.rmtree(folder, ignore_errors=True)


async def _measure(bench: Bench, args: argparse.Namespace) -> int:
    """Returns 1 if a figure misses its target."""
    has_missed = False
    for name in args.names:
        log.info("measuring %s", name)
        host = MachineLoad()
        async for figure in _BENCHMARKS[name](bench, args):
            print(msgspec.json.encode(figure).decode() if args.json else figure, flush=True)
            has_missed |= figure.is_missed
        if (share := host.withheld_share()) >= WITHHELD_SHARE:
            log.warning("warning: %s", host_warning(share))
    return int(has_missed)
