"""`fogtrail sweep`: every combination of some settings, over several seeds, in one table."""

import argparse
import logging
import re
from pathlib import Path
from typing import Any

from fogtrail.errors import InputError
from fogtrail.site_settings import parse_value
from trials.results.reporting.pooled import verdict_lines
from trials.studies.sweeps.execution import dask_executor
from trials.studies.sweeps.folder import is_sweep
from trials.studies.sweeps.grid import MOST_RUNS, Grid, plan_grid
from trials.studies.sweeps.sweep import REPORT_FILE, RESULTS_FILE, run_sweep, stored_grid

log = logging.getLogger(__name__)

_SEEDS = 5
# What a comma may stand in without ending a value.
_PIECE = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="a site file, or an earlier sweep's folder to repeat")
    add("--out", type=Path, metavar="DIR", required=True, help="a new folder, or that of the sweep to resume")
    add("--seconds", type=float, metavar="N", help="of each run, from its first task")
    add("--seeds", type=int, metavar="N", help=f"how many (default: {_SEEDS})")
    add("--first-seed", type=int, metavar="N", help="default: 0")
    add(
        "--vary",
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=A,B",
        help="a dotted path in the site file and its values, such as links.node_mbps=30,100",
    )
    add("--live", action="store_true", help="run each on this machine, as `fogtrail run` does")
    add("--runtime", choices=("docker", "process"), help="for --live (default: Docker if it answers)")
    add("--jobs", type=int, metavar="N", help="runs at a time (default: one for each core, or one if live)")
    add("--scheduler", metavar="ADDRESS", help="run them on this Dask cluster")
    add("--max-runs", type=int, default=MOST_RUNS, metavar="N", help="refuse more (default: %(default)s)")
    add("--resume", action="store_true", help="as without it: the same sweep always goes on where it stopped")


def run(args: argparse.Namespace) -> int:
    grid, contents = _plan(args)
    with dask_executor(args.scheduler) as executor:
        outcome = run_sweep(grid, contents, args.out, executor, args.jobs)
    for caution in outcome.pooled.cautions():
        log.warning("warning: %s", caution)
    print(*verdict_lines(outcome.pooled), args.out / RESULTS_FILE, args.out / REPORT_FILE, sep="\n")
    if outcome.errors:
        log.error(
            "%d of %d runs failed. The same command tries them again.", len(outcome.errors), len(grid.runs)
        )
    return int(bool(outcome.errors))


def _plan(args: argparse.Namespace) -> tuple[Grid, dict[str, bytes]]:
    if is_sweep(args.site):
        for name in ("seconds", "seeds", "first_seed", "vary", "live", "runtime"):
            if getattr(args, name):
                fix = "Leave it out, or give a site file as SITE."
                raise InputError(f"--{name.replace('_', '-')}", "cannot change a sweep that is repeated", fix)
        return stored_grid(args.site)
    if args.seconds is None:
        raise InputError("--seconds", "is missing", "Say how long each run is, as in --seconds 120.")
    first = args.first_seed or 0
    seeds = range(first, first + (_SEEDS if args.seeds is None else args.seeds))
    return plan_grid(
        args.site,
        args.seconds,
        seeds,
        _varied(args.vary),
        live=args.live,
        runtime=args.runtime,
        most_runs=args.max_runs,
    )


def _varied(options: list[str]) -> dict[str, list[Any]]:
    varied: dict[str, list[Any]] = {}
    for option in options:
        key, _, rest = (part.strip() for part in option.partition("="))
        texts = _split(rest)
        if not key or not all(texts):
            fix = "Write it as policy=dapt,maas, with no space after a comma."
            raise InputError(f"--vary {option}", "needs a key and its values", fix)
        if key in varied:
            raise InputError(f"--vary {key}", "is given twice", "Put all its values in one, with commas.")
        varied[key] = [parse_value(key, text) for text in texts]
    return varied


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes."""
    values, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in "[{") - (piece in "]}")
        if piece == "," and not depth:
            values.append("")
        else:
            values[-1] += piece
    return [value.strip() for value in values]
