"""Says in one plain sentence which of several rivals is best in a figure, or that the data cannot tell."""

import math
from collections.abc import Callable, Iterator, Mapping

from trials.results.reporting.intervals import Interval
from trials.results.reporting.page import number

# The second rival's figure less the first's.
Difference = Callable[[str, str], Interval]

_SAME = 1e-9


def lowest(
    figure: str, unit: str, values: Mapping[str, float], difference: Difference, units: str
) -> str | None:
    """A winner must beat every other rival. `units` names what the intervals rest on, such as seeds."""
    ranked = _ranked(values)
    if len(ranked) < 2:
        return None
    best, second = ranked[:2]
    amount = {label: number(values[label], unit) for label in ranked}
    if equal := [label for label in ranked[1:] if _are_same(values[label], values[best])]:
        if len(equal) == len(ranked) - 1:
            return f"There is no difference in {figure}: {amount[best]} for each."
        return f"{_listed([best, *equal])} share the lowest {figure}, {amount[best]}."
    gaps = {label: difference(best, label) for label in ranked[1:]}
    if any(math.isnan(gap.low) for gap in gaps.values()):
        against = f"{amount[best]} against {amount[second]} for {second}"
        return f"{best} had the lowest {figure}, {against}, but there are too few {units} to rule out chance."
    if rival := next((label for label, gap in gaps.items() if gap.low <= 0), None):
        against = f"{best} has {amount[best]} and {rival} {amount[rival]}"
        return f"There is no clear winner in {figure}: {against}, a difference that may be chance."
    gap = gaps[second]
    spread = f"95% confidence interval {number(gap.low)} to {number(gap.high, unit)}"
    if _are_same(gap.low, gap.high):
        spread = f"the same for all {units}"
    share = f", or {number(100 * gap.value / (values[best] + gap.value))}%," if values[best] > 0 else ""
    lead = f"{number(gap.value, unit)}{share} below {second} ({spread})"
    return f"{best} has the lowest {figure}, {amount[best]}. That is {lead}."


def verdicts(
    figures: Mapping[str, tuple[str, Mapping[str, float], Difference]],
    lost_percent: Mapping[str, float],
    units: str,
) -> Iterator[str]:
    """`figures` has a unit, the rivals' values and their differences for each name. Losses come first."""
    if losers := [f"{label} {number(lost)}%" for label, lost in lost_percent.items() if lost > 0]:
        others = "; the rest lost none" if len(losers) < len(lost_percent) else ""
        yield (
            f"Tasks were lost ({', '.join(losers)}{others}). "
            "Latency and energy count only completed tasks, so they may favour whichever lost most."
        )
    for figure, (unit, values, difference) in figures.items():
        if sentence := lowest(figure, unit, values, difference, units):
            yield sentence


def _ranked(values: Mapping[str, float]) -> list[str]:
    return sorted((label for label, value in values.items() if math.isfinite(value)), key=values.__getitem__)


def _are_same(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=_SAME, abs_tol=_SAME)


def _listed(labels: list[str]) -> str:
    return f"{', '.join(labels[:-1])} and {labels[-1]}"
