"""The paper's claims and its one table of numbers, each beside our result."""

import math
from collections.abc import Iterator
from statistics import fmean

from edge_node.policies.loading import OPTIMAL
from trials.results.reporting.intervals import mean_interval
from trials.results.reporting.page import number
from trials.studies.reproduction.experiments import APPS, BASELINES, Results
from trials.studies.reproduction.jobs import SECONDS

# The paper says that its technique is lower than both baselines on each of these.
CLAIMS = {
    "deployment time, 80 devices": ("size", "pdt_ms", 80),
    "deployment time, 160 devices": ("size", "pdt_ms", 160),
    "execution cost": ("execution", "awct", SECONDS),
    "handovers": ("migrations", "handovers", SECONDS),
    "migration cost": ("migration_cost", "cmwc", SECONDS),
    "interrupted tasks": ("interruptions", "tit", SECONDS),
}
# Its table of failure recovery, for its own technique, MAAS and Urmila. Its "migrations" are our handovers.
PAPER_TABLE = {
    ("ecg", "handovers"): (177, 234, 234),
    ("ecg", "tit"): (2095, 4152, 12302),
    ("eeg", "handovers"): (169, 227, 227),
    ("eeg", "tit"): (1228, 2504, 8361),
}


def with_interval(values: list[float]) -> str:
    mean, low, high = mean_interval(values)
    return number(mean) if math.isnan(low) else f"{number(mean)} ({number(low)} to {number(high)})"


def change(ours: list[float], theirs: list[float]) -> tuple[str, str]:
    """The difference as a share of `theirs`, paired by seed, and what can be said of its sign."""
    base = fmean(theirs)
    if not base:
        return number(None), "no difference shown"
    mean, low, high = mean_interval([100 * (a - b) / base for a, b in zip(ours, theirs, strict=True)])
    if math.isnan(low):
        return f"{mean:+.1f}%", "one seed cannot tell"
    verdict = "lower" if high < 0 else "higher" if low > 0 else "no difference shown"
    return f"{mean:+.1f}% ({low:+.1f} to {high:+.1f})", verdict


def claim_rows(results: Results) -> Iterator[list[str]]:
    for claim, (experiment, metric, at) in CLAIMS.items():
        for app in APPS:
            ours = results.of(experiment, metric, app, "dapt", at)
            changes = [change(ours, results.of(experiment, metric, app, other, at)) for other in BASELINES]
            verdicts = {verdict for _, verdict in changes}
            verdict = "reproduced" if verdicts == {"lower"} else "not reproduced"
            yield [
                claim,
                app,
                *(text for text, _ in changes),
                verdict if len(results.seeds) > 1 else "one seed",
            ]


def challenger_rows(results: Results, policy: str) -> Iterator[list[str]]:
    for claim, (experiment, metric, at) in CLAIMS.items():
        for app in APPS:
            ours, dapt = (results.of(experiment, metric, app, name, at) for name in (policy, "dapt"))
            yield [claim, app, *change(ours, dapt)]


def optimality_rows(results: Results) -> Iterator[list[str]]:
    for policy in results.policies:
        if policy not in BASELINES:
            pairs = (
                [results.of("optimality", "awct", app, name) for name in (policy, OPTIMAL)] for app in APPS
            )
            yield [policy, *(change(*pair)[0] for pair in pairs), "+12%" if policy == "dapt" else ""]


def failure_rows(results: Results) -> Iterator[list[str]]:
    for (app, metric), theirs in PAPER_TABLE.items():
        published = dict(zip(("dapt", *BASELINES), theirs, strict=True))
        for policy in results.policies:
            ours = with_interval(results.of("failures", metric, app, policy))
            what = "handovers" if metric == "handovers" else "interrupted tasks"
            yield [app, what, policy, number(published.get(policy)), ours]
