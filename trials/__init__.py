"""What runs on the operator's machine: local runs, the simulator, the recorder and reports."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import pyarrow

    from trials.results.store.reader import Trial

__all__ = ["open_trial", "simulate", "sweep"]


def open_trial(folder: str | Path) -> "Trial":
    """Opens a trial's folder for reading, whether it is finished, interrupted or still being recorded."""
    # Every command starts in this package, the node's daemon too, and that has no numpy.
    from trials.results.store.reader import Trial

    return Trial(Path(folder))


def simulate(
    site: str | Path, seconds: float, out: str | Path, settings: Mapping[str, Any] | None = None
) -> "Trial":
    """Simulates a site into the new folder `out`, and opens the trial.

    `settings` changes the site file by dotted paths, as in `{"policy": "dapt", "links.node_mbps": 30}`.
    """
    from trials.simulation.simulator.single import simulate_site, site_to_run

    simulate_site(site_to_run(Path(site), settings), seconds, Path(out))
    return open_trial(out)


def sweep(
    site: str | Path,
    seconds: float,
    out: str | Path,
    seeds: int | Iterable[int] = 5,
    vary: Mapping[str, Iterable[Any]] | None = None,
    executor: "Executor | None" = None,
    *,
    live: bool = False,
    runtime: str | None = None,
    jobs: int | None = None,
    max_runs: int = 10_000,
    progress: bool = True,
) -> "pyarrow.Table":
    """Runs every combination of `vary` with each seed, and gives the rows of `out`/results.csv.

    A run that fails has `status` "failed" and no figures. Calling again makes only the runs that are missing.
    Without an `executor`, which is left open, `jobs` processes share the runs: by default, one on each core.
    """
    from trials.studies.sweeps.execution import showing_progress
    from trials.studies.sweeps.grid import plan_grid
    from trials.studies.sweeps.sweep import run_sweep
    from trials.studies.sweeps.table import as_arrow

    with showing_progress(progress):
        plan = plan_grid(
            Path(site), seconds, seeds, vary or {}, live=live, runtime=runtime, most_runs=max_runs
        )
        return as_arrow(run_sweep(*plan, Path(out), executor, jobs).columns)
