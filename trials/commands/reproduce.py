"""`fogtrail reproduce`: the paper's seven experiments, or one of the studies that go with them."""

import argparse
import csv
import io
from pathlib import Path

from edge_node.policies.loading import from_command_line, load_policy
from fogtrail.errors import InputError
from fogtrail.site_file import load_site
from trials.results.store.formats import csv_text
from trials.results.store.writer import refuse_to_overwrite
from trials.studies.reproduction import experiments, readings, studies
from trials.studies.reproduction.jobs import SECONDS, Job, run_jobs
from trials.studies.reproduction.report import write_report
from trials.studies.sweeps.execution import dask_executor
from trials.studies.sweeps.journal import JOURNAL_FILE

_MOST = 1000
_STUDIES = ("readings", "radio", "noise", "sensitivity")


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
    other("--study", choices=_STUDIES, help="in place of the seven experiments")
    other("--site", type=Path, metavar="SITE", help="compare the policies on this site instead")
    add = parser.add_argument_group("to make a --study smaller").add_argument
    add("--small", action="store_true", help="on 15 servers with 20 devices, not 37 with 80")
    add("--devices", type=int, metavar="N", help="another number of devices")
    add("--seconds", type=int, metavar="S", help=f"of each run (default: {SECONDS})")
    add("--app", choices=experiments.APPS, help="only this one (noise and sensitivity: ecg by default)")


def run(args: argparse.Namespace) -> int:
    for name in ("seeds", "jobs", "devices", "seconds"):
        if (value := getattr(args, name)) is not None and not 1 <= value <= _MOST:
            raise InputError(f"--{name}", f"{value} is out of range", f"Give 1 to {_MOST}.")
    for name in ("small", "devices", "seconds", "app"):
        if getattr(args, name) and not args.study:
            raise InputError(f"--{name}", "is only for a study", "Remove it, or add --study.")
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    extra = [from_command_line(name) for name in args.policy]
    policies = list(dict.fromkeys((*experiments.POLICIES, *extra)))
    for policy in extra:
        load_policy(policy)
    if len(set(map(experiments.label, policies))) < len(policies):
        raise InputError("--policy", "two files have the same name and class", "Rename one of them.")
    study = _study(args, seeds, policies, extra)
    wanted = list(experiments.readings(seeds, policies))
    jobs = study.jobs if study else [reading.job for reading in wanted]
    with dask_executor(args.scheduler) as executor:
        outcomes = run_jobs(jobs, _open_folder(args.out, args.resume), args.jobs, executor)
    if isinstance(study, readings.Readings):
        for name, table in study.tables(outcomes).items():
            if table[1:]:
                _write_table(table, args.out / f"{name}.csv")
                print(args.out / f"{name}.csv")
        return 0
    if study:
        print(_write_table(study.table(outcomes), args.out / f"{args.study or 'site'}.csv"), end="")
        return 0
    rows = experiments.rows_of(wanted, outcomes)
    experiments.write_csv(rows, args.out / "results.csv")
    print(write_report(experiments.Results(rows), args.out))
    return 0


def _study(
    args: argparse.Namespace, seeds: range, policies: list[str], extra: list[str]
) -> studies.Study | readings.Readings | None:
    if args.site:
        if not load_site(args.site).walkers:
            raise InputError(args.site, "has no walkers, so nothing would happen", "Add a [[walkers]] table.")
        return studies.on_site(str(args.site.absolute()), seeds, policies)
    devices, seconds = args.devices or (20 if args.small else 80), args.seconds or SECONDS
    apps = [args.app] if args.app else experiments.APPS
    bases = [Job("", app, 0, devices, seconds, "small" if args.small else "paper") for app in apps]
    if args.study == "readings":
        return readings.on_paper_links(bases, seeds, policies)
    if args.study == "radio":
        return readings.on_wifi(bases, seeds, policies)
    if args.study == "noise":
        return studies.noise(seeds, ("dapt", "lookahead", *extra), bases[0])
    return studies.sensitivity(seeds, policies, bases[0]) if args.study else None


def _write_table(table: list[list[str]], path: Path) -> str:
    """Only the names of policies are the user's text."""
    text, names = io.StringIO(), [title in ("policy", "against") for title in table[0]]
    csv.writer(text, lineterminator="\n").writerows(
        [
            csv_text(experiments.label(cell)) if is_name else cell
            for cell, is_name in zip(row, names, strict=True)
        ]
        for row in table
    )
    path.write_text(text.getvalue(), encoding="utf-8", newline="")
    return text.getvalue()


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
