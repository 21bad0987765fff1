"""The reproduction's simulations. They run as a sweep's do, but keep the paper's metrics and no trial."""

import contextlib
import functools
import logging
from collections.abc import Iterable
from concurrent.futures import Executor
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from fogtrail.errors import RunError
from fogtrail.protocol.records import Event, Migration
from fogtrail.site import Fault, Radio, Site
from fogtrail.site_file import load_site
from trials.planning.paper import HEIGHT_M, SLOTS, WIDTH_M, paper_site
from trials.simulation.simulator.metrics import metrics
from trials.simulation.simulator.simulation import Simulation
from trials.studies.reproduction.bound import lower_bound
from trials.studies.reproduction.move_costs import other_move_costs
from trials.studies.sweeps import checksums
from trials.studies.sweeps.execution import Failure, execute
from trials.studies.sweeps.journal import append, read
from trials.studies.sweeps.packing import Files, pack_site, unpacked_site

log = logging.getLogger(__name__)

SECONDS = 400
# The paper reads its cumulative figures at these times.
TIMES_S = (100, 200, 300, 400)
FAILING_SHARE = 0.05
# Stands for a policy, in a job that works out the lower bound on `awct`.
BOUND = "lower bound"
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
    # Departures from the usual: `slots` on level 1, `columns`, `gps_noise_m`, `report_s`, `node_mbps`, or
    # fields of `Model`. With `radio`, walkers are on Wi-Fi. `scale` multiplies the distances and ranges.
    changes: tuple[tuple[str, float], ...] = ()


def site_of(job: Job) -> Site:
    changes = dict(job.changes)
    scale = changes.pop("scale", 1.0)
    if job.site == "paper":
        columns, slots = int(changes.pop("columns", 6)), (int(changes.pop("slots", SLOTS[0])), *SLOTS[1:])
        size_m = WIDTH_M * scale, HEIGHT_M * scale
        site = paper_site(
            job.seed, job.devices, job.app, slots=slots, grid=(columns, 30 // columns), size_m=size_m
        )
    elif job.site == "small":
        # The paper's density; and, as on its whole site, level 1 has slots for three instances in four.
        slots = (int(changes.pop("slots", 5)), *SLOTS[1:])
        site = paper_site(
            job.seed,
            job.devices,
            job.app,
            slots=slots,
            grid=(3, 4),
            level_2_nodes=1,
            size_m=(1000 * scale, 800 * scale),
        )
    else:
        site = load_site(Path(job.site))
    if scale != 1:
        nodes = (replace(node, range_m=node.range_m and node.range_m * scale) for node in site.nodes)
        site = replace(site, nodes=tuple(nodes))
    if changes.pop("radio", False):
        site = replace(site, radio=Radio())
    links = replace(site.links, node_mbps=changes.pop("node_mbps", site.links.node_mbps))
    of_walkers = {key: changes.pop(key) for key in ("gps_noise_m",) if key in changes}
    timing = replace(site.timing, report_s=changes.pop("report_s", site.timing.report_s))
    return replace(
        site,
        seed=job.seed,
        policy=job.policy,
        migration="precopy",
        timing=timing,
        links=links,
        model=replace(site.model, **changes),
        walkers=tuple(replace(walker, **of_walkers) for walker in site.walkers),
        faults=(Fault("fail-migrations", share=FAILING_SHARE),) if job.failing else site.faults,
    )


def outcome_of(job: Job, site: Site | None = None) -> JobOutcome:
    site = site or site_of(job)
    if job.policy == BOUND:
        return {job.seconds: {"awct": lower_bound(site, job.seconds)}}
    simulation = Simulation(site, job.seconds)
    simulation.run()
    for record in simulation.records:
        if isinstance(record, Event) and record.kind == "policy-error":
            raise RunError(job.policy, record.text, "Try it with `fogtrail simulate` first.")
    found = metrics(simulation)
    found |= other_move_costs(site, [r for r in simulation.records if isinstance(r, Migration)], found)
    earlier = {time_s: metrics(simulation, time_s) for time_s in TIMES_S if time_s < job.seconds}
    return earlier | {job.seconds: found}


class _Line(msgspec.Struct):
    format: int
    job: Job
    # JSON has no NaN.
    outcome: dict[int, dict[str, float | None]]
    # Checksums of fogtrail's source, and of the user's own policy and site. The first release kept neither.
    code: str = ""
    inputs: str = ""


def run_jobs(
    jobs: Iterable[Job],
    journal: Path | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> dict[Job, JobOutcome]:
    """Outcomes that `journal` holds already are taken from there, and new ones are added to it as they come."""
    wanted = list(dict.fromkeys(jobs))
    code, inputs = checksums.of_fogtrail(), _input_checksums(wanted)
    done = _reusable(journal, code, inputs) if journal and journal.exists() else {}
    waiting = [job for job in wanted if job not in done]
    requests = [_Request(job, pack_site(site_of(job)) if inputs[job] else None) for job in waiting]
    failures = []
    results = execute(_work, requests, executor, workers, noun="simulations", effort=_effort)
    with contextlib.closing(results):
        for (job, _), result in results:
            if isinstance(result, Failure):
                failures.append(f"{job.policy} on seed {job.seed}: {result.reason}")
                log.error("failed: %s\n%s", failures[-1], result.traceback)
                continue
            done[job] = result
            if journal:
                outcome = {time_s: dict[str, float | None](found) for time_s, found in result.items()}
                append(journal, _Line(_FORMAT, job, outcome, code, inputs[job]))
    if failures:
        cause = f"failed, the first with {failures[0]}"
        raise RunError(f"{len(failures)} simulations", cause, "The rest are kept: mend it, and add --resume.")
    return {job: done[job] for job in wanted}


class _Request(NamedTuple):
    job: Job
    # Its site, where that needs any of the user's files.
    site: Files | None


def _work(request: _Request) -> JobOutcome:
    if request.site is None:
        return outcome_of(request.job)
    with unpacked_site(request.site) as path:
        return outcome_of(request.job, load_site(path))


def _effort(request: _Request) -> float:
    return (request.job.devices + 20) * (request.job.seconds + 80)


def _input_checksums(jobs: list[Job]) -> dict[Job, str]:
    of_policy, of_site = functools.cache(checksums.of_policy), functools.cache(checksums.of_site)
    return {
        job: ("" if job.policy == BOUND else of_policy(job.policy))
        + ("" if job.site in ("paper", "small") else of_site(Path(job.site)))
        for job in jobs
    }


def _reusable(journal: Path, code: str, inputs: dict[Job, str]) -> dict[Job, JobOutcome]:
    """Outcomes of one version of the code only: this one's, or else another's that has every job."""
    by_code: dict[str, dict[Job, JobOutcome]] = {code: {}}
    lines = [line for line in read(journal, _Line, _FORMAT) if line.job in inputs]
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
