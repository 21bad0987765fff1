"""Trials side by side, each against the first."""

import functools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fogtrail.protocol.records import Handover
from trials.results.reporting import gaps, intervals, plots
from trials.results.reporting.intervals import Interval, Ratio
from trials.results.reporting.page import Page, TableCells, interval_text, without_unknown
from trials.results.reporting.style import paper_style
from trials.results.reporting.verdict import verdicts
from trials.results.store.downtime import measured_moves
from trials.results.store.reader import Trial
from trials.results.store.summary import summarise
from trials.results.store.totals import Totals, count

FEW_WALKERS = 5
_QUANTILES = {"median latency (ms)": 0.5, "p95 latency (ms)": 0.95, "p99 latency (ms)": 0.99}
_DRAWN = {
    "mean latency (ms)": "mean-latency",
    "p99 latency (ms)": "p99-latency",
    "modelled energy per task (mJ)": "energy",
    "interrupted tasks (%)": "interrupted",
    "handovers per walker": "handovers",
    "downtime per migration (ms)": "downtime",
}
_JUDGED = {
    "mean latency (ms)": ("mean latency", "ms"),
    "modelled energy per task (mJ)": ("modelled energy per task", "mJ"),
}


@dataclass
class ComparedTrial:
    label: str
    summary: dict[str, Any]
    totals: Totals
    ratios: dict[str, Ratio]
    estimates: dict[str, Interval]

    @property
    def walkers(self) -> int:
        return len(self.ratios["mean latency (ms)"].walkers)


def labels_of(folders: list[Path]) -> list[str]:
    """Each is labelled by as much of its path as tells it from the others."""
    paths = [folder.resolve().parts for folder in folders]
    depth = next((n for n in range(1, 20) if len({parts[-n:] for parts in paths}) == len(set(paths))), 20)
    labels = [Path(*parts[-depth:]).as_posix() for parts in paths]
    return [f"{label} ({i + 1})" if labels.count(label) > 1 else label for i, label in enumerate(labels)]


def measure_all(folders: list[Path]) -> list[ComparedTrial]:
    for folder in folders:
        Trial(folder).close()  # A wrong name fails before any long reading.
    return [_measure(folder, label) for folder, label in zip(folders, labels_of(folders), strict=True)]


def _measure(folder: Path, label: str) -> ComparedTrial:
    with Trial(folder) as trial, trial.snapshot():
        totals = count(trial)
        ratios = _ratios(trial, totals)
        found = {name: intervals.ratio_interval(ratio) for name, ratio in ratios.items()}
        # No figure here can be negative, and no share above the whole.
        found = {
            name: Interval(value, *np.clip(ends, 0, 100 if "%" in name else None).tolist())
            for name, (value, *ends) in found.items()
        }
        mean = {"mean latency (ms)": found["mean latency (ms)"]}
        return ComparedTrial(
            label, summarise(trial, totals), totals, ratios, mean | _quantiles(trial, totals) | found
        )


def _ratios(trial: Trial, totals: Totals) -> dict[str, Ratio]:
    names, devices = list(totals.devices), totals.devices.values()
    handovers = Counter(handover.device for handover in trial.records(Handover))
    moves: Counter[str] = Counter()
    downtime_ms = dict.fromkeys(names, 0.0)
    timed: Counter[str] = Counter()
    for move in measured_moves(trial):
        moves[move.device] += 1
        if not math.isnan(move.downtime_ms):
            timed[move.device] += 1
            downtime_ms[move.device] = downtime_ms.get(move.device, 0.0) + move.downtime_ms
    rows, each = [device.rows for device in devices], [1] * len(names)
    spans_s = [sum(age.span_s for age in device.ages) for device in devices]
    parts: dict[str, tuple[list[float], list[int] | list[float]]] = {
        "mean latency (ms)": ([device.sums["latency_ms"] for device in devices], rows),
        "modelled energy per task (mJ)": ([device.sums["energy_j"] * 1000 for device in devices], rows),
        "measured energy per task (mJ)": (
            [(device.measured_j or 0) * 1000 for device in devices],
            [device.measured_tasks for device in devices],
        ),
        "lost tasks (%)": ([device.lost * 100 for device in devices], [device.sent for device in devices]),
        "results per second": (
            [sum(age.results for age in device.ages) for device in devices],
            spans_s,
        ),
        "mean age of results (ms)": (
            [1000 * sum(age.integral_s2 for age in device.ages) for device in devices],
            spans_s,
        ),
        "interrupted tasks (%)": ([device.sums["interrupted"] * 100 for device in devices], rows),
        "missed deadlines (%)": (
            [(device.deadline_missed + device.lost) * 100 for device in devices],
            [(device.rows + device.lost) * (device.app in trial.facts.deadlines_ms) for device in devices],
        ),
        "handovers per walker": ([handovers[name] for name in names], each),
        "migrations per walker": ([moves[name] for name in names], each),
        "downtime per migration (ms)": (
            [downtime_ms[name] for name in names],
            [timed[name] for name in names],
        ),
    }
    return {name: Ratio.of(names, above, below) for name, (above, below) in parts.items()}


def _quantiles(trial: Trial, totals: Totals) -> dict[str, Interval]:
    if not totals.rows:
        return dict.fromkeys(_QUANTILES, Interval(math.nan))
    limits_ms = totals.quantiles_ms([*_QUANTILES.values()])
    below = np.zeros((len(limits_ms), len(trial.devices)))
    for runs in trial.runs():
        for counts, limit_ms in zip(below, limits_ms, strict=True):
            # Ties count half: a simulation has whole walks at one latency.
            weights = runs["count"] * (1 + np.sign(limit_ms - runs["latency_ms"])) / 2
            counts += np.bincount(runs["device"], weights, len(counts))
    rows = [totals.devices[name].rows for name in trial.devices]
    return {
        name: intervals.quantile_interval(
            share, Ratio.of(trial.devices, counts, rows), lambda share: float(totals.quantiles_ms(share))
        )
        for (name, share), counts in zip(_QUANTILES.items(), below, strict=True)
    }


def estimates_table(trials: list[ComparedTrial]) -> TableCells:
    rows = [
        [name, *(interval_text(trial.estimates[name]) for trial in trials)] for name in trials[0].estimates
    ]
    return ["", *(trial.label for trial in trials)], without_unknown(rows)


def differences_table(trials: list[ComparedTrial]) -> TableCells:
    first, *others = trials
    rows = [
        [
            name,
            *(
                interval_text(intervals.difference_interval(ratio, t.ratios[name]), signed=True)
                for t in others
            ),
        ]
        for name, ratio in first.ratios.items()
    ]
    return [f"change from {first.label}", *(trial.label for trial in others)], without_unknown(rows)


def verdict(trials: list[ComparedTrial]) -> list[str]:
    by_label = {trial.label: trial for trial in trials}

    def difference(name: str, first: str, second: str) -> Interval:
        return intervals.difference_interval(by_label[first].ratios[name], by_label[second].ratios[name])

    def values(name: str) -> dict[str, float]:
        return {trial.label: trial.estimates[name].value for trial in trials}

    figures = {
        figure: (unit, values(name), functools.partial(difference, name))
        for name, (figure, unit) in _JUDGED.items()
    }
    return list(verdicts(figures, values("lost tasks (%)"), "walkers"))


def cautions(trials: list[ComparedTrial]) -> Iterator[str]:
    for trial in trials:
        if trial.walkers == 1:
            yield f"{trial.label} has one walker, too few for confidence intervals. Use more."
        elif 1 < trial.walkers < FEW_WALKERS:
            yield f"{trial.label} has {trial.walkers} walkers, too few for sound confidence intervals."
        for caution in gaps.cautions(trial.summary):
            yield f"{trial.label}: {caution}"
    for key in ("mode", "site"):
        if len(kinds := sorted({trial.summary[key] for trial in trials})) > 1:
            yield f"These trials differ in their {key}: {', '.join(kinds)}."
    durations_s = [trial.summary["duration_s"] for trial in trials]
    if max(durations_s) > 1.1 * min(durations_s):
        yield "These trials differ in length, so their handovers and migrations per walker are not comparable."


def write_comparison(trials: list[ComparedTrial], path: Path) -> Path:
    """The figures go into a folder beside the page, named after it."""
    page = Page("Comparison of trials", " · ".join(trial.label for trial in trials))
    if sentences := verdict(trials):
        page.section("Verdict")
        page.points("", sentences)
    for caution in cautions(trials):
        page.warning(caution)
    page.section("Results")
    page.text("Each figure has its 95% confidence interval, unless walkers are too few or do not differ.")
    page.table(*estimates_table(trials))
    if trials[1:]:
        page.section("Differences")
        page.text("A star marks a confidence interval that excludes zero. Expect 1 in 20 by chance.")
        page.table(*differences_table(trials))
    with paper_style():
        _add_figures(page, trials)
    page.section("Trials")
    keys = ["site", "mode", "policy", "migration", "runtime", "broker", "seed", "devices", "duration_s"]
    rows = [
        (trial.label, *map(trial.summary.get, keys), trial.summary["tasks"]["completed"]) for trial in trials
    ]
    page.table(["trial", *keys[:-1], "duration (s)", "tasks"], rows)
    page.section("Method")
    page.text(
        "One walker's tasks are not independent, so each walker is one observation. Intervals of means "
        "and shares come from leaving out one walker at a time, with Student's t; those of percentiles, from "
        "Woodruff's method. A difference is paired where both trials have the same walkers."
    )
    page.text(
        "They cover the variation between walkers within one run. What all walkers share, such as a busy "
        "node or the weather, varies only between runs: repeat a trial to see that."
    )
    return page.write(path, path.with_name(f"{path.stem}-figures"))


def _add_figures(page: Page, trials: list[ComparedTrial]) -> None:
    curves = {trial.label: trial.totals for trial in trials if trial.totals.rows}
    if not curves:
        return
    page.section("Figures")
    page.figure("latency", plots.distribution(curves), "Latency CDF, up to the 99th percentile.")
    page.figure("latency-tail", plots.tail(curves), "Latency tail (CCDF) of all completed tasks.")
    for name, stem in _DRAWN.items():
        values = [trial.estimates[name] for trial in trials]
        if any(value.value > 0 for value in values):
            figure = plots.estimates([trial.label for trial in trials], values, name)
            page.figure(stem, figure, f"{name[0].upper()}{name[1:]}, with 95% confidence intervals.")
