"""Compares the policies on recorded tracks and on a list of nodes, with the radio model and 10 m of GPS noise."""

import argparse
import hashlib
import logging
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import msgspec

from edge_node.policies.loading import BUILT_IN, load_policy
from fogtrail.application import built_in_names
from fogtrail.errors import InputError, RunError
from fogtrail.site import MODES
from trials.studies.following.runs import StudyFigures, StudyRun, figures_of, scene_of
from trials.studies.following.sites import LAYOUTS
from trials.studies.following.tables import DEFAULT, latency_table, prediction_table
from trials.studies.sweeps import checksums, journal
from trials.studies.sweeps.execution import Failure, execute

_FORMAT = 1


class _Line(msgspec.Struct):
    format: int
    # Checksums of fogtrail's source, and of the user's policy and file.
    inputs: str
    run: StudyRun
    figures: StudyFigures


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m trials.studies.following", description=__doc__)
    add = parser.add_argument
    add("tracks", nargs="*", metavar="TRACK", help="each is walked among nodes along it, and in a grid")
    add("--nodes", metavar="FILE", help="a list of nodes, among which --walkers go at random")
    add("--walkers", type=_count, default=4)
    add("--seeds", type=int, nargs="+", default=[0, 1], metavar="N")
    add("--seconds", type=_count, default=600)
    add("--mbps", type=_count, nargs="+", default=[10, 30, 100, 10_000], help="between nodes")
    add("--policies", nargs="+", default=BUILT_IN, help=f"{DEFAULT} is always among them")
    add("--modes", nargs="+", choices=MODES, default=["standby"])
    add("--app", choices=built_in_names(), default="steps")
    add("--jobs", type=_count, help="simulations at a time (default: one on each core)")
    add("--journal", type=Path, metavar="FILE", help="keeps each run, so that none is made twice")
    args = parser.parse_args(argv)
    if not (args.tracks or args.nodes):
        parser.error("give a track, or --nodes")
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        outcomes = _outcomes(list(dict.fromkeys(_runs(args))), args.journal, args.jobs)
    except InputError as error:
        print(error, file=sys.stderr)
        return 1 if isinstance(error, RunError) else 2
    print("Mean latency in ms, and its 95% confidence interval:\n", *latency_table(outcomes), sep="\n")
    print("", *prediction_table(outcomes), sep="\n")
    print(f"\nTasks lost, which are in no mean: {sum(figures.lost for figures in outcomes.values())}")
    return 0


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is no count. Give a whole number above zero.")
    return int(text)


def _runs(args: argparse.Namespace) -> Iterator[StudyRun]:
    sites = [(track, layout, 1) for track in args.tracks for layout in LAYOUTS]
    sites += [(args.nodes, "list", args.walkers)] if args.nodes else []
    for seed, (file, layout, walkers), mode, mbps in product(args.seeds, sites, args.modes, args.mbps):
        run = StudyRun(file, layout, walkers, args.app, args.seconds, seed, mbps, DEFAULT, mode)
        yield from (run._replace(policy=policy) for policy in (DEFAULT, *args.policies))
        if mode == "standby" and mbps == min(args.mbps, key=lambda each: abs(each - 30)):
            yield run._replace(has_gps=False)


def _checksum(file: str) -> str:
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()[:16]


def _outcomes(runs: list[StudyRun], path: Path | None, jobs: int | None) -> dict[StudyRun, StudyFigures]:
    # So that a bad file or name is refused before anything runs.
    for run in {run.file: run for run in runs}.values():
        scene_of(run)
    for policy in {run.policy for run in runs}:
        load_policy(policy)
    inputs = {
        run: checksums.of_fogtrail() + checksums.of_policy(run.policy) + _checksum(run.file) for run in runs
    }
    lines = journal.read(path, _Line, _FORMAT) if path else ()
    done = {line.run: line.figures for line in lines if inputs.get(line.run) == line.inputs}
    for run, result in execute(figures_of, [run for run in runs if run not in done], None, jobs):
        if isinstance(result, Failure):
            raise RunError(f"{run.policy} on {run.file}, seed {run.seed}", result.reason, result.traceback)
        done[run] = result
        if path:
            journal.append(path, _Line(_FORMAT, inputs[run], run, result))
    return done


if __name__ == "__main__":
    sys.exit(main())
