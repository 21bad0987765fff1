"""Runs pooled over their seeds. The run is the independent unit, and differences are paired by seed."""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from trials.results.reporting import gaps, intervals, plots
from trials.results.reporting.intervals import Interval, Ratio
from trials.results.reporting.page import Page, TableCells, interval_text, without_unknown
from trials.results.reporting.style import paper_style
from trials.results.reporting.verdict import verdicts

FEW_SEEDS = 5
_MOST_CAUTIONS = 12
_MOST_DRAWN = 40


class Metric(NamedTuple):
    """A figure of the summary, times `scale`, and over another figure if `per` names one."""

    name: str
    unit: str
    key: str
    scale: float = 1.0
    per: str | None = None
    # The stem of its plot's files. A figure that is drawn has a verdict too.
    stem: str | None = None

    @property
    def heading(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def of(self, summary: dict[str, Any]) -> float:
        below = _figure(summary, self.per) if self.per else 1.0
        return _figure(summary, self.key) * self.scale / below if below else math.nan


_LOST = Metric("lost tasks", "%", "tasks.lost", 100, "tasks.sent")
METRICS = (
    Metric("mean latency", "ms", "latency_ms.mean", stem="mean-latency"),
    Metric("p95 latency", "ms", "latency_ms.p95"),
    Metric("p99 latency", "ms", "latency_ms.p99", stem="p99-latency"),
    Metric("modelled energy per task", "mJ", "energy_j.per_task", 1000, stem="energy"),
    Metric("measured energy per task", "mJ", "energy_j.measured.per_task", 1000),
    _LOST,
    Metric("skipped readings", "", "tasks.skipped"),
    Metric("interrupted tasks", "%", "tasks.interrupted", 100, "tasks.completed"),
    Metric("missed deadlines", "%", "deadline.share", 100),
    Metric("handovers per walker", "", "handovers", per="devices"),
    Metric("migrations per walker", "", "migrations", per="devices"),
    Metric("state sent between nodes", "MB", "traffic_bytes.state", 1e-6),
    Metric("nodes' modelled energy", "J", "servers.energy_j"),
    Metric("nodes' active energy", "J", "servers.active_energy_j"),
    Metric("nodes' cost", "", "servers.cost"),
    Metric("nodes' active cost", "", "servers.active_cost"),
)


def _figure(summary: dict[str, Any], key: str) -> float:
    found: Any = summary
    for part in key.split("."):
        found = found.get(part) if isinstance(found, dict) else None
    return math.nan if found is None else float(found)


class SeededRun(NamedTuple):
    """One trial, with the settings that tell it from the others."""

    settings: dict[str, str]
    seed: int
    summary: dict[str, Any]


# The summary of each seed's run.
Seeds = dict[int, dict[str, Any]]


class PooledRuns:
    """Runs in groups that share all their settings but one, whose values are the rivals.

    That one is the policy if it varies, then the migration mode, and otherwise the first that varies.
    """

    def __init__(self, runs: Sequence[SeededRun], cautions: Sequence[str] = ()) -> None:
        self.runs, self._cautions = runs, cautions
        keys = list(runs[0].settings) if runs else []
        varied = [key for key in keys if len({run.settings[key] for run in runs}) > 1]
        likeliest: list[str] = [key for key in ("policy", "migration") if key in varied]
        self.compared = next(iter(likeliest or varied or keys), None)
        self.groups: dict[str, dict[str, Seeds]] = defaultdict(lambda: defaultdict(dict))
        for run in runs:
            group = ", ".join(f"{key} = {run.settings[key]}" for key in varied if key != self.compared)
            self.groups[group][self._rival(run)][run.seed] = run.summary

    def _rival(self, run: SeededRun) -> str:
        if self.compared is None:
            return "all runs"
        value = run.settings[self.compared]
        return value if self.compared in ("policy", "migration", "trial") else f"{self.compared} = {value}"

    def verdicts(self) -> Iterator[tuple[str, list[str]]]:
        """For each group."""
        for group, rivals in self.groups.items():
            alike = _on_shared_seeds(rivals)
            figures = {
                metric.name: (
                    metric.unit,
                    {label: estimate(metric, seeds).value for label, seeds in alike.items()},
                    functools.partial(_between, metric, alike),
                )
                for metric in METRICS
                if metric.stem
            }
            lost = {label: estimate(_LOST, seeds).value for label, seeds in rivals.items()}
            said = list(verdicts(figures, lost, "seeds"))
            if len(rivals) == 1:
                ((label, seeds),) = rivals.items()
                mean = interval_text(estimate(METRICS[0], seeds))
                said.append(f"There is nothing to compare {label} with. The mean latency in ms is {mean}.")
            yield group, said

    def cautions(self) -> list[str]:
        found = list(self._cautions)
        pools = [seeds for rivals in self.groups.values() for seeds in rivals.values()]
        fewest = min(map(len, pools), default=FEW_SEEDS)
        if fewest == 1:
            found.append("With one seed there is no confidence interval. Use five or more.")
        elif fewest < FEW_SEEDS:
            found.append(f"{fewest} seeds are few for sound confidence intervals. Use five or more.")
        if (
            fewest > 1
            and pools
            and all(len({METRICS[0].of(s) for s in seeds.values()}) == 1 for seeds in pools)
        ):
            found.append("The seed changes nothing on this site, so these runs are repeats of one case.")
        said = Counter(text for run in self.runs for text in gaps.cautions(run.summary | _no_losses(run)))
        found += [f"In {count} of {len(self.runs)} runs: {text}" for text, count in said.items()]
        if len(found) > _MOST_CAUTIONS:
            found[_MOST_CAUTIONS:] = [f"There are {len(found) - _MOST_CAUTIONS:,} more warnings like these."]
        return found

    def estimates_table(self, group: str) -> TableCells:
        rivals = self.groups[group]
        rows = [[m.heading, *(interval_text(estimate(m, s)) for s in rivals.values())] for m in METRICS]
        return [group, *rivals], [["seeds", *(str(len(s)) for s in rivals.values())], *without_unknown(rows)]

    def differences_table(self, group: str) -> TableCells:
        (first, baseline), *others = self.groups[group].items()
        rows = [
            [m.heading, *(interval_text(difference(m, baseline, seeds), signed=True) for _, seeds in others)]
            for m in METRICS
        ]
        return [f"change from {first}", *(label for label, _ in others)], without_unknown(rows)


def _on_shared_seeds(rivals: dict[str, Seeds]) -> dict[str, Seeds]:
    """Or else a rival that fails on the hardest seed would look best."""
    shared = set.intersection(*map(set, rivals.values()))
    if len(shared) < 2:
        return rivals
    return {label: {seed: seeds[seed] for seed in sorted(shared)} for label, seeds in rivals.items()}


def _no_losses(run: SeededRun) -> dict[str, Any]:
    """The verdict tells of losses, once for all seeds."""
    return {"tasks": run.summary["tasks"] | {"lost": 0}}


def _known(metric: Metric, seeds: Seeds) -> dict[int, float]:
    return {seed: value for seed, summary in seeds.items() if math.isfinite(value := metric.of(summary))}


def estimate(metric: Metric, seeds: Seeds) -> Interval:
    value, low, high = intervals.mean_interval(list(_known(metric, seeds).values()))
    # No figure here can be negative, and no share above the whole.
    return Interval(value, max(low, 0.0), min(high, 100.0) if metric.unit == "%" else high)


def difference(metric: Metric, first: Seeds, second: Seeds) -> Interval:
    """`second` less `first`, on the seeds that both have; or by Welch's rule, if they share fewer than two."""
    before, after = _known(metric, first), _known(metric, second)
    if len(shared := before.keys() & after.keys()) > 1:
        return intervals.mean_interval([after[seed] - before[seed] for seed in sorted(shared)])
    ratios = (Ratio.of([*map(str, found)], [*found.values()], [1] * len(found)) for found in (before, after))
    return intervals.difference_interval(*ratios)


def _between(metric: Metric, rivals: dict[str, Seeds], first: str, second: str) -> Interval:
    return difference(metric, rivals[first], rivals[second])


def verdict_lines(pooled: PooledRuns) -> Iterator[str]:
    for group, sentences in pooled.verdicts():
        if group:
            yield f"With {group}:"
        yield from (f"{'  ' * bool(group)}{sentence}" for sentence in sentences)


def write_pooled(pooled: PooledRuns, title: str, path: Path, figures: Path, repeat: str = "") -> Path:
    modes = sorted({run.summary["mode"] for run in pooled.runs})
    page = Page(title, f"{len(pooled.runs):,} {' and '.join(modes)} runs")
    page.section("Verdict")
    for group, sentences in pooled.verdicts():
        page.points(f"With {group}" if group else "", sentences)
    if not pooled.runs:
        page.text("No run finished, so there is nothing to compare.")
    for caution in pooled.cautions():
        page.warning(caution)
    page.section("Results")
    page.text("Each figure is the mean over seeds, with its 95% confidence interval unless all seeds agree.")
    for group in pooled.groups:
        page.table(*pooled.estimates_table(group))
    if compared := [group for group, rivals in pooled.groups.items() if len(rivals) > 1]:
        page.section("Differences")
        page.text(
            "Paired by seed. A star marks a confidence interval that excludes zero. Expect 1 in 20 by chance."
        )
        for group in compared:
            (first, *others), rows = pooled.differences_table(group)
            page.table([f"{group}: {first}" if group else first, *others], rows)
    with paper_style():
        _add_figures(page, pooled)
    page.section("Method")
    page.text(
        "Each run is one observation, and intervals use Student's t. A percentile is the mean of the runs' own. "
        "Runs with the same seed have the same walks, so a difference is taken seed by seed, on the seeds that "
        "both sides finished. A verdict names a winner only if its interval against every rival excludes zero."
    )
    if repeat:
        page.text("This runs it all again, from the files that are kept in its folder:")
        page.code(repeat)
    return page.write(path, figures)


def _add_figures(page: Page, pooled: PooledRuns) -> None:
    if not 0 < sum(map(len, pooled.groups.values())) <= _MOST_DRAWN:
        return
    page.section("Figures")
    for metric in METRICS:
        groups = {
            group: {label: estimate(metric, seeds) for label, seeds in rivals.items()}
            for group, rivals in pooled.groups.items()
        }
        if metric.stem and any(each.value > 0 for rivals in groups.values() for each in rivals.values()):
            caption = f"{metric.heading[0].upper()}{metric.heading[1:]}, with 95% confidence intervals."
            page.figure(metric.stem, plots.grouped_estimates(groups, metric.heading), caption)
