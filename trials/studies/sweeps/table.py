"""results.csv, and the same table for Python: a row for each run."""

import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fogtrail.files.stored import replace_file
from fogtrail.site_settings import show_value
from fogtrail.tables.writing import csv_text
from trials.studies.sweeps.folder import FinishedRun
from trials.studies.sweeps.grid import Grid

if TYPE_CHECKING:
    import pyarrow

Columns = dict[str, list[Any]]

_NOT_FIGURES = ("format", "seed", "versions", "details")


def result_columns(grid: Grid, finished: Mapping[str, FinishedRun], errors: Mapping[str, str]) -> Columns:
    """In the grid's order. Nothing in it tells when or where a run was made, so equal sweeps give equal tables."""
    runs = {name: run for name, run in grid.runs.items() if name in finished or name in errors}
    columns: Columns = {
        key: _of_one_type([each.settings[key] for each, _ in runs.values()])
        for key in grid.combinations[0].settings
    }
    columns["seed"] = [seed for _, seed in runs.values()]
    columns["status"] = ["finished" if name in finished else "failed" for name in runs]
    rows = [dict(_figures(finished[name].summary)) if name in finished else {} for name in runs]
    names = dict.fromkeys(name for row in rows for name in row)
    # A table that is null in one summary may have figures in another.
    tables = {name[:at] for name in names for at, letter in enumerate(name) if letter == "."}
    for name in names:
        if name not in tables and name not in columns:
            columns[name] = [row.get(name) for row in rows]
    columns["folder"] = [f"runs/{name}" if name in finished else None for name in runs]
    columns["error"] = [errors.get(name) for name in runs]
    return columns


def _figures(summary: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in summary.items():
        if not prefix and key in (*_NOT_FIGURES, "runtime", "broker"):
            continue
        if isinstance(value, dict):
            yield from _figures(value, f"{prefix}{key}.")
        elif value is None or isinstance(value, int | float):
            yield f"{prefix}{key}", value


def _of_one_type(values: list[Any]) -> list[Any]:
    kinds = {type(value) for value in values if value is not None}
    if kinds <= {int, float} or kinds == {bool}:
        return values
    return [None if value is None else show_value(value) for value in values]


def write_results(columns: Columns, path: Path) -> None:
    text = io.StringIO()
    for row in (list(columns), *zip(*columns.values(), strict=True)):
        print(*("" if cell is None else csv_text(show_value(cell)) for cell in row), sep=",", file=text)
    replace_file(path, text.getvalue().encode(errors="replace"))


def as_arrow(columns: Columns) -> "pyarrow.Table":
    import pyarrow

    # An unknown figure is a missing number, even where every run lacks it.
    empty = {"folder": pyarrow.string(), "error": pyarrow.string()}
    return pyarrow.table(
        {
            name: pyarrow.array(
                cells, empty.get(name, pyarrow.float64()) if all(cell is None for cell in cells) else None
            )
            for name, cells in columns.items()
        }
    )
