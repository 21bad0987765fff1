import argparse
import logging
from pathlib import Path

from fogtrail.errors import InputError
from trials.results.reporting import comparison
from trials.results.reporting.style import short

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders", metavar="DIR", type=Path, nargs="+", help="trials; the first is the baseline"
    )
    parser.add_argument(
        "--out",
        metavar="FILE",
        type=Path,
        default=Path("compare.html"),
        help="the page (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    page = args.out if args.out.suffix.lower() in (".html", ".htm") else args.out / "compare.html"
    if page.name == "report.html" and page.with_name("summary.json").exists():
        raise InputError(page, "is a trial's own report", "Give --out another name.")
    trials = comparison.measure_all(args.folders)
    for caution in comparison.cautions(trials):
        log.warning("%s", caution)
    _print(*comparison.estimates_table(trials))
    if trials[1:]:
        _print(*comparison.differences_table(trials))
    print(comparison.write_comparison(trials, page))
    return 0


def _print(head: list[str], rows: list[list[str]]) -> None:
    lines = [[short(name, 40) for name in head], *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
    print()
