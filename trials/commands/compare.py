"""`fogtrail compare`: trials side by side, or pooled over their seeds."""

import argparse
import logging
from pathlib import Path

from fogtrail.errors import InputError
from trials.results.reporting import comparison
from trials.results.reporting.pooled import PooledRuns, verdict_lines, write_pooled
from trials.results.reporting.pooling import pool_trials
from trials.results.reporting.style import short
from trials.studies.sweeps.folder import SweepFolder, is_sweep
from trials.studies.sweeps.sweep import pooled_runs

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders",
        metavar="DIR",
        type=Path,
        nargs="+",
        help="trials, of which the first is the baseline; or a sweep",
    )
    parser.add_argument(
        "--out",
        metavar="FILE",
        type=Path,
        default=Path("compare.html"),
        help="the page (default: %(default)s)",
    )
    parser.add_argument(
        "--separate", action="store_true", help="do not pool trials that differ only in their seed"
    )


def run(args: argparse.Namespace) -> int:
    page = args.out if args.out.suffix.lower() in (".html", ".htm") else args.out / "compare.html"
    if page.name == "report.html" and page.with_name("summary.json").exists():
        raise InputError(page, "is a trial's own report", "Give --out another name.")
    folders = [trial for folder in args.folders for trial in _trials_in(folder)]
    if args.separate:
        pooled = None
    elif len(args.folders) == 1 and is_sweep(args.folders[0]):
        sweep = SweepFolder(args.folders[0])
        pooled = pooled_runs(sweep.grid(), sweep.finished(), {})
    else:
        pooled = pool_trials(folders, comparison.labels_of(folders))
    if pooled:
        _compare_pooled(pooled, page)
    else:
        _compare_each(folders, page)
    return 0


def _trials_in(folder: Path) -> list[Path]:
    if not is_sweep(folder):
        return [folder]
    sweep = SweepFolder(folder)
    if not (finished := sweep.finished()):
        raise InputError(folder, "is a sweep with no finished run", "Run it again to resume it.")
    return [sweep.trial(name) for name in sweep.grid().runs if name in finished]


def _compare_pooled(pooled: PooledRuns, page: Path) -> None:
    for caution in pooled.cautions():
        log.warning("%s", caution)
    print(*verdict_lines(pooled), "", sep="\n")
    for group, rivals in pooled.groups.items():
        _print(*pooled.estimates_table(group))
        if len(rivals) > 1:
            _print(*pooled.differences_table(group))
    print(write_pooled(pooled, "Comparison of trials", page, page.with_name(f"{page.stem}-figures")))


def _compare_each(folders: list[Path], page: Path) -> None:
    trials = comparison.measure_all(folders)
    for caution in comparison.cautions(trials):
        log.warning("%s", caution)
    if sentences := comparison.verdict(trials):
        print(*sentences, "", sep="\n")
    _print(*comparison.estimates_table(trials))
    if trials[1:]:
        _print(*comparison.differences_table(trials))
    print(comparison.write_comparison(trials, page))


def _print(head: list[str], rows: list[list[str]]) -> None:
    lines = [[short(name, 40) for name in head], *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
    print()
