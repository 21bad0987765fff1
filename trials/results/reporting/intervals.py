"""95% confidence intervals in which the walker, not the task, is the independent unit.

One walker's tasks share a route, a controller and a placement, so a million of them say little more about
the next walker than a thousand do.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

CONFIDENCE = 0.95


class Interval(NamedTuple):
    """The ends are NaN where the data cannot give any."""

    value: float
    low: float = math.nan
    high: float = math.nan


class Ratio(NamedTuple):
    """A total over another, such as milliseconds over tasks, with each walker's part of both."""

    walkers: Sequence[str]
    above: NDArray[np.float64]
    below: NDArray[np.float64]

    @classmethod
    def of(cls, walkers: Sequence[str], above: ArrayLike, below: ArrayLike) -> "Ratio":
        """A walker with nothing below the line, such as one with no task, has no say."""
        counted = np.asarray(below, float) > 0
        names = [name for name, counts in zip(walkers, counted, strict=True) if counts]
        return cls(names, np.asarray(above, float)[counted], np.asarray(below, float)[counted])

    @property
    def value(self) -> float:
        return float(self.above.sum() / self.below.sum()) if self.walkers else math.nan

    def without_each(self) -> NDArray[np.float64]:
        return np.asarray((self.above.sum() - self.above) / (self.below.sum() - self.below))


@functools.cache
def t_critical(freedom: int) -> float:
    """The two-sided 95% point of Student's t."""
    # SciPy takes long to import, and most commands never come here.
    from scipy.special import stdtrit

    return float(stdtrit(freedom, (1 + CONFIDENCE) / 2))


def mean_interval(values: Sequence[float]) -> Interval:
    """For independent values, such as one from each seed."""
    return ratio_interval(Ratio.of([""] * len(values), values, [1] * len(values)))


def ratio_interval(ratio: Ratio) -> Interval:
    """By the jackknife, leaving out one walker at a time."""
    if len(ratio.walkers) < 2:
        return Interval(ratio.value)
    return _around(ratio.value, _variance(ratio.without_each()), len(ratio.walkers) - 1)


def quantile_interval(share: float, below: Ratio, quantile: Callable[[float], float]) -> Interval:
    """By Woodruff's method: the interval of the share of tasks up to the quantile, read back as latencies."""
    found = ratio_interval(below)
    if math.isnan(found.low):
        return Interval(quantile(share))
    # On the scale of odds, so that near the tail the ends stay between none and all.
    # Where many tasks tie, the share that was found is not the one that was asked for.
    spread = max(found.value * (1 - found.value), 1e-12)
    factor = math.exp(min(50.0, (found.high - found.value) / spread))
    odds = share / (1 - share)
    return Interval(*(quantile(each / (1 + each)) for each in (odds, odds / factor, odds * factor)))


def are_paired(first: Ratio, second: Ratio) -> bool:
    return list(first.walkers) == list(second.walkers)


def difference_interval(first: Ratio, second: Ratio) -> Interval:
    """`second` less `first`: paired if they have the same walkers, and otherwise by Welch's rule."""
    change, sizes = second.value - first.value, (len(first.walkers), len(second.walkers))
    if min(sizes) < 2:
        return Interval(change)
    if are_paired(first, second):
        return _around(change, _variance(second.without_each() - first.without_each()), sizes[0] - 1)
    variances = _variance(first.without_each()), _variance(second.without_each())
    spread = sum(variance**2 / (size - 1) for variance, size in zip(variances, sizes, strict=True))
    return _around(change, sum(variances), int(sum(variances) ** 2 / spread + 1e-9) if spread else 1)


def _variance(left_out: NDArray[np.float64]) -> float:
    return float((len(left_out) - 1) * left_out.var())


def _around(value: float, variance: float, freedom: int) -> Interval:
    margin = t_critical(max(1, freedom)) * math.sqrt(variance)
    return Interval(value, value - margin, value + margin)
