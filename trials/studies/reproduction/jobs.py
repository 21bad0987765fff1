"""Runs simulations on every core, each once, and keeps their outcomes so that a long batch can be resumed."""

import functools
import gc
import logging
import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Literal

import msgspec
from msgspec.structs import replace

from fogtrail.errors import RunError
from fogtrail.files.stored import from_json
from fogtrail.protocol.records import Event
from fogtrail.site import Fault, Site
from fogtrail.site_file import load_site
from trials.planning.paper import SLOTS, paper_site
from trials.simulation.simulator.metrics import metrics
from trials.simulation.simulator.simulation import Simulation
from trials.studies.reproduction import checksums

log = logging.getLogger(__name__)

SECONDS = 400
# The paper reads its cumulative figures at these times.
TIMES_S = (100, 200, 300, 400)
FAILING_SHARE = 0.05
_PROGRESS_EVERY_S = 5.0
_FORMAT = 1

# For each time, the metrics until then.
JobOutcome = dict[int, dict[str, float]]


class Job(msgspec.Struct, frozen=True, omit_defaults=True):
    """One simulation. With `seconds` 0 it ends once the devices are deployed."""

    policy: str
    app: str
    seed: int
    devices: int = 80
    seconds: int = SECONDS
    # The paper's site; its 15 servers of the optimality experiment; or a site file.
    site: Literal["paper", "small"] | str = "paper"
    failing: bool = False
    # Departures from the usual: `slots` on level 1, `columns`, `gps_noise_m`, `report_s`, or fields of `Model`.
    changes: tuple[tuple[str, float], ...] = ()


def site_of(job: Job) -> Site:
    changes = dict(job.changes)
    if job.site == "paper":
        columns, slots = int(changes.pop("columns", 6)), (int(changes.pop("slots", SLOTS[0])), *SLOTS[1:])
        site = paper_site(job.seed, job.devices, job.app, slots=slots, grid=(columns, 30 // columns))
    elif job.site == "small":
        # The paper's density; and, as on its whole site, level 1 has slots for three instances in four.
        slots = (int(changes.pop("slots", 5)), *SLOTS[1:])
        site = paper_site(
            job.seed, job.devices, job.app, slots=slots, grid=(3, 4), level_2_nodes=1, size_m=(1000, 800)
        )
    else:
        site = load_site(Path(job.site))
    of_walkers = {key: changes.pop(key) for key in ("gps_noise_m",) if key in changes}
    timing = replace(site.timing, report_s=changes.pop("report_s", site.timing.report_s))
    return replace(
        site,
        seed=job.seed,
        policy=job.policy,
        migration="precopy",
        timing=timing,
        model=replace(site.model, **changes),
        walkers=tuple(replace(walker, **of_walkers) for walker in site.walkers),
        faults=(Fault("fail-migrations", share=FAILING_SHARE),) if job.failing else site.faults,
    )


def outcome_of(job: Job) -> JobOutcome:
    simulation = Simulation(site_of(job), job.seconds)
    simulation.run()
    for record in simulation.records:
        if isinstance(record, Event) and record.kind == "policy-error":
            raise RunError(job.policy, record.text, "Try it with `fogtrail simulate` first.")
    return {time_s: metrics(simulation, time_s) for time_s in TIMES_S if time_s < job.seconds} | {
        job.seconds: metrics(simulation)
    }


class _Line(msgspec.Struct):
    format: int
    job: Job
    # JSON has no NaN.
    outcome: dict[int, dict[str, float | None]]
    # Checksums of fogtrail's source, and of the user's own policy and site. The first release kept neither.
    code: str = ""
    inputs: str = ""


def run_jobs(
    jobs: Iterable[Job], journal: Path | None = None, workers: int | None = None
) -> dict[Job, JobOutcome]:
    """Outcomes that `journal` holds already are taken from there, and new ones are added to it as they come."""
    wanted = list(dict.fromkeys(jobs))
    code, inputs = checksums.of_fogtrail(), _input_checksums(wanted)
    done = _reusable(journal, code, inputs) if journal and journal.exists() else {}
    waiting = [job for job in wanted if job not in done]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = max(1, min(workers or cores or 1, len(waiting)))
    log.info("running %d simulations, %d at a time", len(waiting), workers)
    progress = _progress(waiting)
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _prepare_worker)
    try:
        futures = {pool.submit(_work, job): job for job in waiting}
        for future in as_completed(futures):
            job = futures[future]
            done[job] = future.result()
            # Each simulation reads the user's files anew.
            if _input_checksums([job])[job] != inputs[job]:
                cause = "its file or the site changed while the simulations ran"
                raise RunError(job.policy, cause, "Finish editing, then run this again with --resume.")
            if journal:
                outcome = {time_s: dict[str, float | None](found) for time_s, found in done[job].items()}
                with journal.open("ab") as file:
                    file.write(b"\n" + msgspec.json.encode(_Line(_FORMAT, job, outcome, code, inputs[job])))
            progress(job)
    except BrokenProcessPool:
        raise RunError(
            "a simulation", "was killed, perhaps for want of memory", "Try fewer --jobs."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)
    return {job: done[job] for job in wanted}


def _prepare_worker() -> None:
    # Ctrl-C is for the parent, which lets the simulations in hand end.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.disable()
    gc.freeze()


def _work(job: Job) -> JobOutcome:
    try:
        return outcome_of(job)
    finally:
        gc.collect()


def _input_checksums(jobs: list[Job]) -> dict[Job, str]:
    of_policy, of_site = functools.cache(checksums.of_policy), functools.cache(checksums.of_site)
    return {
        job: of_policy(job.policy) + ("" if job.site in ("paper", "small") else of_site(Path(job.site)))
        for job in jobs
    }


def _reusable(journal: Path, code: str, inputs: dict[Job, str]) -> dict[Job, JobOutcome]:
    """Outcomes of one version of the code only: this one's, or else another's that has every job."""
    by_code: dict[str, dict[Job, JobOutcome]] = {code: {}}
    lines = [line for line in _read_journal(journal) if line.job in inputs]
    for line in lines:
        if line.inputs == inputs[line.job]:
            by_code.setdefault(line.code, {})[line.job] = {
                time_s: {name: float("nan") if value is None else value for name, value in found.items()}
                for time_s, found in line.outcome.items()
            }
    done = by_code[code]
    if not done and (whole := [found for found in by_code.values() if len(found) == len(inputs)]):
        text = "%s: all these results are from another version of fogtrail. To run this one, give --out a new folder."
        log.warning(text, journal)
        return whole[-1]
    if stale := {line.job for line in lines} - done.keys():
        text = "%s: %d simulations run again, because fogtrail, the policy or the site has changed since."
        log.warning(text, journal, len(stale))
    return done


def _read_journal(journal: Path) -> Iterator[_Line]:
    for text in journal.read_bytes().splitlines():
        try:
            msgspec.json.decode(text, type=dict)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            continue  # It was cut short, so that simulation runs again.
        yield from_json(text, _Line, _FORMAT, journal, "Remove that line, or give --out a new folder.")


def _progress(jobs: list[Job]) -> Callable[[Job], None]:
    def effort(job: Job) -> float:
        return (job.devices + 20) * (job.seconds + 80)

    began = said_at = time.monotonic()
    left, total = set(jobs), sum(map(effort, jobs))

    def note(job: Job) -> None:
        nonlocal said_at
        left.remove(job)
        if (now := time.monotonic()) - said_at >= _PROGRESS_EVERY_S and left:
            said_at, rest = now, sum(map(effort, left))
            left_s = (now - began) * rest / (total - rest)
            log.info("%d of %d simulations done, about %.0f s left", len(jobs) - len(left), len(jobs), left_s)

    return note
