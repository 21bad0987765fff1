"""How often a user gets a result, and how old their newest one is: the age of information."""

from dataclasses import dataclass

import numpy as np

from trials.results.store.waits import Columns


@dataclass
class ResultAge:
    """One session's sawtooth, from its first result on.

    The age at a moment is the time since the reading behind the newest result. It falls to a result's latency
    when that arrives, and then grows until the next, so skipped and lost readings both raise it.
    """

    # The newest result: when its reading was due, and when it came.
    due_s: float
    came_s: float
    # The time covered, the results after the first, the integral of the age over that time, and its peak.
    span_s: float = 0.0
    results: int = 0
    integral_s2: float = 0.0
    peak_s: float = 0.0

    def wait_until(self, time_s: float) -> None:
        """For a session that went on without results."""
        if (waited_s := time_s - self.came_s) > 0:
            self.span_s += waited_s
            self.integral_s2 += waited_s * (self.came_s - self.due_s + waited_s / 2)
            self.peak_s, self.came_s = max(self.peak_s, time_s - self.due_s), time_s

    def add(
        self, due_s: np.ndarray, latency_s: np.ndarray, count: np.ndarray, interval_s: np.ndarray
    ) -> None:
        """Runs of `count` results, `interval_s` apart, in the order of their readings."""
        inner_s = (count - 1) * interval_s
        last_due_s = np.append(self.due_s, due_s + inner_s)
        # Results come in order, even where a model's latencies would have one overtake another.
        last_came_s = np.maximum.accumulate(np.append(self.came_s, due_s + inner_s + latency_s))
        came_s = np.maximum(due_s + latency_s, last_came_s[:-1])
        gaps_s, ages_s = came_s - last_came_s[:-1], last_came_s[:-1] - last_due_s[:-1]
        within_s = last_came_s[1:] - came_s
        self.integral_s2 += float(gaps_s @ (ages_s + gaps_s / 2) + within_s @ (latency_s + interval_s / 2))
        self.peak_s = max(self.peak_s, (ages_s + gaps_s).max(), (latency_s + interval_s * (count > 1)).max())
        self.span_s += float(last_came_s[-1]) - self.came_s
        self.results += int(count.sum())
        self.due_s, self.came_s = float(last_due_s[-1]), float(last_came_s[-1])


def add_ages(runs: Columns, names: list[str], ages: dict[tuple[str, int], ResultAge]) -> None:
    order = np.lexsort((runs["seq"], runs["session"], runs["device"]))
    device, session = runs["device"][order], runs["session"][order]
    breaks = np.flatnonzero((device[1:] != device[:-1]) | (session[1:] != session[:-1])) + 1
    for rows in np.split(order, breaks):
        key = names[runs["device"][rows[0]]], int(runs["session"][rows[0]])
        due_s, latency_s = runs["due_s"][rows], runs["latency_ms"][rows] / 1000
        if key not in ages:
            ages[key] = ResultAge(float(due_s[0]), float(due_s[0] + latency_s[0]), results=-1)
        ages[key].add(due_s, latency_s, runs["count"][rows], runs["interval_s"][rows])


def freshness_figures(ages: list[ResultAge]) -> dict[str, float | None]:
    """Over all the time of these sessions. The rate is one user's, not their sum."""
    span_s = sum(age.span_s for age in ages)
    return {
        "delivered_hz": sum(age.results for age in ages) / span_s if span_s else None,
        "mean_age_ms": 1000 * sum(age.integral_s2 for age in ages) / span_s if span_s else None,
        "peak_age_ms": 1000 * float(max(age.peak_s for age in ages)) if span_s else None,
    }
