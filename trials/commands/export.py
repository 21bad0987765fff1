import argparse
import contextlib
import sys
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from fogtrail.errors import InputError
from fogtrail.files.text import read_text
from trials.results.store import formats, privacy, tables
from trials.results.store.reader import Trial

# The tables that each map format can hold.
_MAPS = {"gpx": ["positions"], "geojson": ["positions", "nodes"]}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a trial's folder")
    parser.add_argument(
        "--table", metavar="T", help=f"{', '.join(tables.TABLES)} (default: tasks; for a map, positions)"
    )
    parser.add_argument("--format", choices=["csv", "jsonl", "parquet", *_MAPS], default="csv")
    parser.add_argument("--out", metavar="FILE", type=Path, help="a new file, in place of standard output")
    parser.add_argument("--pseudonyms", action="store_true", help="replace devices' ids and labels")
    parser.add_argument(
        "--pseudonym-key",
        metavar="FILE",
        type=Path,
        help="a secret phrase, for the same pseudonyms in any trial",
    )
    parser.add_argument("--relative", action="store_true", help="leave out every absolute position")


def run(args: argparse.Namespace) -> int:
    table = args.table or ("positions" if args.format in _MAPS else "tasks")
    columns = tables.schema(table)
    _check(args, table)
    key = _read_key(args.pseudonym_key) if args.pseudonym_key else None
    with Trial(args.folder) as trial, trial.snapshot(), _output(args.out) as out:
        if table == "results" and trial.facts.setup.mode == "simulated":
            print("A simulation runs no modules, so it has no results. Try --table tasks.", file=sys.stderr)
        rows = plain = trial.rows(table)
        if args.pseudonyms or key:
            rows = privacy.with_pseudonyms(trial, rows, key)
        if args.relative:
            columns, rows = privacy.relative_schema(columns), privacy.without_absolute_positions(trial, rows)
        match args.format:
            case "csv":
                formats.write_csv(columns, rows, out)
            case "jsonl":
                formats.write_jsonl(rows, out)
            case "gpx":
                formats.write_gpx(trial.facts, rows, out)
            case "geojson" if table == "nodes":
                formats.write_geojson_nodes(rows, out)
            case "geojson":
                formats.write_geojson_walks(trial.facts, rows, out)
            case "parquet":
                from trials.results.store import arrow

                arrow.write_parquet(
                    arrow.reader(trial, table) if rows is plain else arrow.from_rows(columns, rows), out
                )
    return 0


def _check(args: argparse.Namespace, table: str) -> None:
    place = f"--format {args.format}"
    if table not in _MAPS.get(args.format, [table]):
        raise InputError(place, f"cannot hold `{table}`", f"Use --table {' or '.join(_MAPS[args.format])}.")
    if args.relative and args.format in _MAPS:
        raise InputError(
            place, "holds only absolute positions", "With --relative, use csv, jsonl or parquet."
        )
    if args.format == "parquet" and not args.out and sys.stdout.isatty():
        raise InputError(place, "is not for a terminal", f"Add --out {table}.parquet.")


def _read_key(path: Path) -> bytes:
    # Editors differ in how they store accents and spaces, and the pseudonyms must not.
    key = " ".join(unicodedata.normalize("NFKC", read_text(path, 1)).split())
    if len(key) < 16:
        raise InputError(path, "holds a key that could be guessed", "Use at least 16 characters.")
    return key.encode()


@contextlib.contextmanager
def _output(path: Path | None) -> Iterator[BinaryIO]:
    if path is None:
        yield sys.stdout.buffer
        return
    try:
        file = path.open("xb")
    except OSError as error:
        raise InputError(path, f"cannot be made ({error.strerror})", "Give --out a new file.") from None
    try:
        with file:
            yield file
    except BaseException as error:
        # Half a table would pass for a whole one.
        path.unlink()
        if isinstance(error, OSError):
            raise InputError(path, f"cannot be written ({error.strerror})", "Free some space.") from None
        raise
