"""`fogtrail reproduce`: the paper's seven experiments, or one of the studies that go with them."""

import argparse
import csv
import sys
from pathlib import Path

from edge_node.policies.loading import from_command_line, load_policy
from fogtrail.errors import InputError
from fogtrail.site_file import load_site
from trials.results.store.formats import csv_text
from trials.results.store.writer import refuse_to_overwrite
from trials.studies.reproduction import experiments, studies
from trials.studies.reproduction.jobs import run_jobs
from trials.studies.reproduction.report import write_report
from trials.studies.sweeps.execution import dask_executor
from trials.studies.sweeps.journal import JOURNAL_FILE

_MOST_SEEDS = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", required=True, help="a new folder for the results")
    add("--seeds", type=int, default=10, metavar="N", help="how many (default: 10)")
    add(
        "--first-seed",
        type=int,
        default=0,
        metavar="N",
        help="develop a policy on other seeds than you report",
    )
    add("--policy", action="append", default=[], metavar="P", help="one more to compare, such as my.py:Mine")
    add("--jobs", type=int, metavar="N", help="simulations at a time (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run them on this Dask cluster")
    add("--resume", action="store_true", help="keep what the same code has put in DIR, and run the rest")
    other = parser.add_mutually_exclusive_group().add_argument
    other("--study", choices=("noise", "sensitivity"), help="in place of the seven experiments")
    other("--site", type=Path, metavar="SITE", help="compare the policies on this site instead")


def run(args: argparse.Namespace) -> int:
    for name, value in (("--seeds", args.seeds), ("--jobs", args.jobs)):
        if value is not None and not 1 <= value <= _MOST_SEEDS:
            raise InputError(name, f"{value} is out of range", f"Give 1 to {_MOST_SEEDS}.")
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    extra = [from_command_line(name) for name in args.policy]
    policies = list(dict.fromkeys((*experiments.POLICIES, *extra)))
    for policy in extra:
        load_policy(policy)
    if len(set(map(experiments.label, policies))) < len(policies):
        raise InputError("--policy", "two files have the same name and class", "Rename one of them.")
    study = _study(args, seeds, policies, extra)
    readings = list(experiments.readings(seeds, policies))
    jobs = study.jobs if study else [reading.job for reading in readings]
    with dask_executor(args.scheduler) as executor:
        outcomes = run_jobs(jobs, _open_folder(args.out, args.resume), args.jobs, executor)
    if study:
        table = [[csv_text(experiments.label(cell)) for cell in row] for row in study.table(outcomes)]
        with (args.out / f"{args.study or 'site'}.csv").open("w", encoding="utf-8", newline="") as file:
            for stream in (file, sys.stdout):
                csv.writer(stream, lineterminator="\n").writerows(table)
        return 0
    rows = experiments.rows_of(readings, outcomes)
    experiments.write_csv(rows, args.out / "results.csv")
    print(write_report(experiments.Results(rows), args.out))
    return 0


def _study(
    args: argparse.Namespace, seeds: range, policies: list[str], extra: list[str]
) -> studies.Study | None:
    if args.site:
        if not load_site(args.site).walkers:
            raise InputError(args.site, "has no walkers, so nothing would happen", "Add a [[walkers]] table.")
        return studies.on_site(str(args.site.absolute()), seeds, policies)
    if args.study == "noise":
        return studies.noise(seeds, ("dapt", "lookahead", *extra))
    return studies.sensitivity(seeds, policies) if args.study else None


def _open_folder(folder: Path, resume: bool) -> Path:
    journal = folder / JOURNAL_FILE
    if journal.is_file() and not resume:
        raise InputError(
            folder, "holds results already", "Give --out a new folder, or add --resume to go on."
        )
    if not journal.is_file():
        refuse_to_overwrite(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        journal.touch()
    except OSError as error:
        raise InputError(
            folder, f"cannot be written ({error.strerror})", "Give --out another place."
        ) from None
    return journal
