"""Which simulations each of the paper's seven experiments reads, and the table of their results."""

import csv
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from edge_node.policies.loading import OPTIMAL
from trials.results.store.formats import csv_text
from trials.studies.reproduction.jobs import SECONDS, TIMES_S, Job, JobOutcome

APPS = ("ecg", "eeg")
BASELINES = ("maas", "urmila")
POLICIES = ("dapt", *BASELINES, "lookahead")
SIZES = (10, 20, 40, 80, 160)
_EXECUTION = ("artt_ms", "aect_j", "awct", "latency_ms")
METRICS = {
    "size": ("pdt_ms",),
    "execution": (*_EXECUTION, "lost"),
    "migrations": ("handovers", "migrations"),
    "migration_cost": ("cmt_s", "cmec_j", "cmwc"),
    "interruptions": ("tit",),
    "failures": ("handovers", "migrations", "failed_migrations", "tit", "lost", "awct", "cmwc"),
    "optimality": _EXECUTION,
}


class Reading(NamedTuple):
    experiment: str
    job: Job
    seconds: int


class ResultRow(NamedTuple):
    experiment: str
    app: str
    policy: str
    devices: int
    seconds: int
    seed: int
    metric: str
    value: float


def readings(seeds: Iterable[int], policies: Sequence[str] = POLICIES) -> Iterator[Reading]:
    """One simulation at the paper's size serves five experiments, and the baselines' serves a sixth."""
    for seed in seeds:
        for app in APPS:
            for policy in policies:
                yield from _readings_of(Job(policy, app, seed))
            for policy in (*(p for p in policies if p not in BASELINES), OPTIMAL):
                yield Reading("optimality", Job(policy, app, seed, 20, site="small"), SECONDS)


def _readings_of(main: Job) -> Iterator[Reading]:
    policy, app, seed = main.policy, main.app, main.seed
    yield from (Reading(name, main, SECONDS) for name in ("execution", "migrations"))
    yield from (
        Reading(name, main, time_s) for name in ("migration_cost", "interruptions") for time_s in TIMES_S
    )
    # As in the paper, the baselines stand beside the others without any failures.
    yield Reading("failures", Job(policy, app, seed, failing=policy not in BASELINES), SECONDS)
    for devices in SIZES:
        yield Reading("size", main if devices == main.devices else Job(policy, app, seed, devices, 0), 0)


def rows_of(wanted: Iterable[Reading], outcomes: Mapping[Job, JobOutcome]) -> list[ResultRow]:
    rows = []
    for experiment, job, seconds in wanted:
        # Deployment ends before the first task, so it is the same at any time.
        found = outcomes[job][seconds or job.seconds]
        where = experiment, job.app, label(job.policy), job.devices, seconds, job.seed
        rows += [ResultRow(*where, metric, found[metric]) for metric in METRICS[experiment]]
    return sorted(rows, key=lambda row: list(METRICS).index(row.experiment))


def label(policy: str) -> str:
    """A user's file goes by its name, wherever it lies."""
    return Path(policy).name


def write_csv(rows: Iterable[ResultRow], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(ResultRow._fields)
        for row in rows:
            value = f"{row.value:.10g}" if math.isfinite(row.value) else ""
            writer.writerow(row._replace(policy=csv_text(row.policy))[:-1] + (value,))  # noqa: RUF005


class Results:
    """The rows, looked up as one value for each seed."""

    def __init__(self, rows: Sequence[ResultRow]) -> None:
        self.policies = list(dict.fromkeys(row.policy for row in rows if row.experiment == "execution"))
        self.seeds = sorted({row.seed for row in rows})
        self._values: dict[tuple[object, ...], list[float]] = defaultdict(list)
        for row in rows:
            # An experiment varies either the devices or the time.
            at = row.devices if row.experiment == "size" else row.seconds
            self._values[row.experiment, row.metric, row.app, row.policy, at].append(row.value)

    def of(self, experiment: str, metric: str, app: str, policy: str, at: int = SECONDS) -> list[float]:
        return self._values[experiment, metric, app, policy, at]
