"""The study's two tables, in Markdown: each policy's latency, and how the prediction fared."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from statistics import fmean

from trials.results.reporting.intervals import mean_interval
from trials.studies.following.runs import StudyFigures, StudyRun
from trials.studies.following.sites import LAYOUTS

DEFAULT = "lookahead"
Outcomes = Mapping[StudyRun, StudyFigures]


def latency_table(outcomes: Outcomes) -> Iterator[str]:
    """The default against the best other policy in the same mode. Runs are paired by their site and seed."""
    cells: dict[tuple[str, str, float], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for run, figures in sorted(outcomes.items()):
        if run.has_gps:
            where = "tracks" if run.layout in LAYOUTS else Path(run.file).stem
            cells[where, run.mode, run.mbps][run.policy].append(figures.latency_ms)
    policies = sorted({run.policy for run in outcomes}, key=lambda policy: (policy != DEFAULT, policy))
    yield from _head(
        "site", "mode", "Mbit/s", "runs", *map("`{}`".format, policies), "against the best other"
    )
    for (where, mode, mbps), by_policy in sorted(cells.items()):
        ours, others = by_policy.pop(DEFAULT), dict(by_policy)
        best = min(others.values(), key=fmean, default=None)
        means = [f"{fmean(others[policy]):.1f}" if policy in others else "" for policy in policies[1:]]
        yield _row(
            where, f"`{mode}`", f"{mbps:,g}", len(ours), f"{fmean(ours):.1f}", *means, _change(ours, best)
        )


def prediction_table(outcomes: Outcomes) -> Iterator[str]:
    """Of the default policy in `standby` mode. What is sent counts in multiples of a walker's whole state."""
    groups: dict[tuple[str, bool, float], list[StudyFigures]] = defaultdict(list)
    for run, figures in outcomes.items():
        if (run.policy, run.mode) == (DEFAULT, "standby"):
            layout = run.layout if run.layout in LAYOUTS else Path(run.file).stem
            groups[layout, not run.has_gps, run.mbps].append(figures)
    yield from _head(
        *("nodes", "knows", "Mbit/s", "handovers", "right", "s away if right", "s away if wrong"),
        *("sent per handover", "wasted per handover"),
    )
    for (layout, has_no_gps, mbps), runs in sorted(groups.items()):
        handovers = [handover for figures in runs for handover in figures.handovers]
        right = [handover.away_s for handover in handovers if handover.was_foreseen]
        wrong = [handover.away_s for handover in handovers if not handover.was_foreseen]
        if count := len(handovers):
            yield _row(
                *(
                    layout,
                    "signal" if has_no_gps else "GPS, signal",
                    f"{mbps:,g}",
                    count,
                    f"{len(right) / count:.0%}",
                ),
                *(f"{fmean(away_s):.1f}" if away_s else "" for away_s in (right, wrong)),
                f"{sum(figures.sent_ahead for figures in runs) / count:.2f}",
                f"{sum(figures.wasted for figures in runs) / count:.2f}",
            )


def _change(ours: list[float], theirs: list[float] | None) -> str:
    if theirs is None:
        return ""
    change = mean_interval([(a - b) / fmean(theirs) for a, b in zip(ours, theirs, strict=True)])
    ends = "" if math.isnan(change.low) else f" ({change.low:+.1%} to {change.high:+.1%})"
    return f"{change.value:+.1%}{ends}"


def _head(*names: str) -> Iterable[str]:
    return _row(*names), "|" + "---|" * len(names)


def _row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"
