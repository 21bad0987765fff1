import argparse
import logging
from pathlib import Path

from trials.results.reporting.report import write_report
from trials.results.store.schema import TABLES_FILE

# Beyond this the report takes more than a few seconds.
_LARGE_BYTES = 50 << 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a trial's folder")
    parser.add_argument("--out", metavar="DIR", type=Path, help="where to write it (default: into the trial)")


def run(args: argparse.Namespace) -> int:
    tables = args.folder / TABLES_FILE
    if tables.is_file() and (size := tables.stat().st_size) > _LARGE_BYTES:
        logging.getLogger(__name__).info("reading %d MB of tables", size / 1e6)
    print(write_report(args.folder, args.out))
    return 0
