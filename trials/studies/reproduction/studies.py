"""Three studies beyond the paper's: GPS noise, the constants that it does not give, and another site."""

from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from msgspec.structs import replace

from device_client.positions.selection import open_walk
from trials.planning.coverage import WalkCoverage
from trials.studies.reproduction.experiments import POLICIES
from trials.studies.reproduction.jobs import Job, JobOutcome, site_of

NOISE = (("gps_noise_m", 10.0), ("report_s", 1.0))
# One constant at a time, each well away from its usual value.
VARIANTS = (
    (),
    (("slots", 6.0),),
    (("slots", 12.0),),
    (("columns", 10.0),),
    (("epsilon", 0.01),),
    (("stop_resume_ms", 100.0),),
    (("container_start_ms", 2000.0),),
    (("decision_ms", 10.0),),
)
_COMPARED = ("pdt_ms", "artt_ms", "handovers", "migrations", "cmwc", "tit")
_USUAL = Job("", "ecg", 0)


class Study(NamedTuple):
    """Each line of its table is the mean of some jobs, one for each seed."""

    lines: dict[tuple[str, ...], list[Job]]
    labels: tuple[str, ...]
    metrics: tuple[str, ...] = _COMPARED
    extra: Mapping[str, Callable[[Job], float]] = {}

    @property
    def jobs(self) -> list[Job]:
        return [job for jobs in self.lines.values() for job in jobs]

    def table(self, outcomes: Mapping[Job, JobOutcome]) -> list[list[str]]:
        rows = [[*self.labels, *self.metrics, *self.extra]]
        for labels, jobs in self.lines.items():
            means = [fmean(outcomes[job][job.seconds][metric] for job in jobs) for metric in self.metrics]
            means += [fmean(map(measure, jobs)) for measure in self.extra.values()]
            rows.append([*labels, *(f"{mean:.2f}" for mean in means)])
        return rows


def noise(seeds: Sequence[int], policies: Sequence[str] = ("dapt", "lookahead"), base: Job = _USUAL) -> Study:
    lines: dict[tuple[str, ...], list[Job]] = {
        (policy,): [replace(base, policy=policy, seed=seed, changes=NOISE) for seed in seeds]
        for policy in policies
    }
    metrics = (
        "handovers",
        "unplanned_handovers",
        "artt_ms",
        "latency_ms",
        "migrations",
        "cmwc",
        "tit",
        "lost",
    )
    return Study(lines, ("policy",), metrics, {"fewest": fewest_handovers})


def fewest_handovers(job: Job) -> int:
    """For someone who knows every true walk in advance, and starts on the nearest node as any device does."""
    site = site_of(job)
    coverage, count = WalkCoverage(site.nodes), 0
    for walker in site.walkers:
        nodes = [
            stay.node for stay in coverage.stays(open_walk(site, walker).waypoints(job.seconds)) if stay.node
        ]
        count += sum(a is not b for a, b in zip(nodes, nodes[1:], strict=False))  # noqa: RUF007
    return count


def sensitivity(seeds: Sequence[int], policies: Sequence[str] = POLICIES, base: Job = _USUAL) -> Study:
    lines: dict[tuple[str, ...], list[Job]] = {
        (", ".join(f"{key} = {value:g}" for key, value in changes) or "none", policy): [
            replace(base, policy=policy, seed=seed, changes=changes) for seed in seeds
        ]
        for changes in VARIANTS
        for policy in policies
    }
    return Study(lines, ("change", "policy"))


def on_site(path: str, seeds: Sequence[int], policies: Sequence[str] = POLICIES) -> Study:
    lines: dict[tuple[str, ...], list[Job]] = {
        (policy,): [Job(policy, "", seed, site=path) for seed in seeds] for policy in policies
    }
    return Study(lines, ("policy",), (*_COMPARED, "latency_ms", "lost"))
