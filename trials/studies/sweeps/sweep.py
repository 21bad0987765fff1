"""A sweep from its plan to its table and report."""

import contextlib
import logging
import shlex
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from fogtrail import __version__
from fogtrail.errors import InputError, RunError
from fogtrail.site_settings import show_value
from fogtrail.system import USE_LINUX, can_run_nodes
from trials.results.reporting.pooled import PooledRuns, SeededRun, write_pooled
from trials.studies.sweeps import checksums
from trials.studies.sweeps.execution import Failure, execute
from trials.studies.sweeps.folder import FinishedRun, SweepFolder
from trials.studies.sweeps.grid import FORMAT, Grid
from trials.studies.sweeps.packing import unpack
from trials.studies.sweeps.run import RunRequest, RunResult, make_run
from trials.studies.sweeps.table import Columns, result_columns, write_results

log = logging.getLogger(__name__)

RESULTS_FILE = "results.csv"
REPORT_FILE = "report.html"


class SweepOutcome(NamedTuple):
    """The table, the runs pooled over their seeds, and why each failed run failed."""

    columns: Columns
    pooled: PooledRuns
    errors: dict[str, str]


def stored_grid(path: Path) -> tuple[Grid, dict[str, bytes]]:
    """An earlier sweep's plan and files, to be run by this version."""
    folder = SweepFolder(path)
    grid = folder.grid()
    if grid.code != checksums.of_fogtrail():
        log.warning(
            "%s was made by another version of fogtrail (%s), so figures may differ", path, grid.version
        )
    return replace(grid, version=__version__, code=checksums.of_fogtrail()), folder.contents(grid)


def run_sweep(
    grid: Grid,
    contents: dict[str, bytes],
    out: Path,
    executor: Executor | None = None,
    jobs: int | None = None,
) -> SweepOutcome:
    if jobs is not None and (jobs < 1 or executor):
        raise InputError(
            "--jobs", f"{jobs} is of no use here", "Give 1 or more, for a sweep on this machine."
        )
    if grid.live and executor is None and not can_run_nodes():
        raise InputError("a live sweep", "runs nodes, and so needs Linux", USE_LINUX)
    folder, errors = SweepFolder(out), dict[str, str]()
    with folder.open(grid, contents) as finished:
        if finished:
            log.info("%d of %d runs are in %s already", len(finished), len(grid.runs), out)
        requests = _requests(grid, contents, folder, finished, is_local=executor is None)
        runs, size = grid.runs, max((sum(map(len, request.site.values())) for request in requests), default=0)
        # Live runs that share a machine would slow each other down.
        workers = jobs or (1 if grid.live else None)
        try:
            try:
                with contextlib.closing(
                    execute(make_run, requests, executor, workers, job_bytes=size)
                ) as results:
                    for request, result in results if requests else ():
                        _keep(folder, request, result, finished, errors)
                        folder.share_inputs(request.name, runs[request.name][0])
            finally:
                columns = result_columns(grid, finished, errors)
                write_results(columns, out / RESULTS_FILE)
        except KeyboardInterrupt:
            log.warning(
                "stopped with %d of %d runs done; the same sweep resumes", len(finished), len(grid.runs)
            )
            raise
        except OSError as error:
            raise RunError(out, f"cannot be written ({error})", "Free some space, and resume.") from None
        pooled = pooled_runs(grid, finished, errors)
        write_pooled(pooled, f"Sweep of {grid.site}", out / REPORT_FILE, out / "figures", _how_to_repeat(out))
    return SweepOutcome(columns, pooled, errors)


def _requests(
    grid: Grid,
    contents: dict[str, bytes],
    folder: SweepFolder,
    finished: Mapping[str, FinishedRun],
    is_local: bool,
) -> list[RunRequest]:
    """Seed by seed, so that a part of the sweep has pairs, and a live machine's drift falls on all settings alike."""
    requests = []
    for name, (combination, seed) in sorted(grid.runs.items(), key=lambda run: run[1][1]):
        if name not in finished:
            files = {path: contents[digest] for path, digest in combination.files.items()}
            place = folder.path.absolute() if is_local else None
            requests.append(RunRequest(name, files, seed, grid.seconds, grid.live, grid.runtime, place))
    return requests


def _keep(
    folder: SweepFolder,
    request: RunRequest,
    result: RunResult | Failure,
    finished: dict[str, FinishedRun],
    errors: dict[str, str],
) -> None:
    name = request.name
    if isinstance(result, RunResult):
        if result.files:
            folder.set_aside(name)
            unpack(result.files | {path: request.site[path] for path in result.unchanged}, folder.trial(name))
        if not result.error:
            finished[name] = FinishedRun(FORMAT, name, result.summary, result.warnings)
            folder.add(finished[name])
            return
        result = Failure(result.error.splitlines()[-1], result.error)
    errors[name] = result.reason
    folder.trial(name).mkdir(parents=True, exist_ok=True)
    (folder.trial(name) / "error.txt").write_text(result.traceback or result.reason, "utf-8", "replace")
    log.error("%s failed: %s (see %s)", name, result.reason, folder.set_aside(name))


def pooled_runs(grid: Grid, finished: Mapping[str, FinishedRun], errors: Mapping[str, str]) -> PooledRuns:
    runs, cautions = [], [f"{name} failed, and is left out: {error}" for name, error in errors.items()]
    for name, (combination, seed) in grid.runs.items():
        if name in finished:
            settings = {key: show_value(value) for key, value in combination.settings.items()}
            runs.append(SeededRun(settings, seed, finished[name].summary))
            cautions += [f"{name}: {warning}" for warning in finished[name].warnings]
    if missing := len(grid.runs) - len(runs) - len(errors):
        cautions.append(f"{missing:,} of the sweep's {len(grid.runs):,} runs have not finished.")
    return PooledRuns(runs, cautions)


def _how_to_repeat(out: Path) -> str:
    return f"fogtrail sweep {shlex.quote(str(out))} --out NEW-FOLDER"
