"""The radio's constants that best explain a set of samples."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# Under a mast the signal stops rising. These are the distances tried for where that begins.
_NEAR_M = (1.0, 3.0, 5.0, 7.0, 10.0, 14.0, 20.0)
# A flat part must gain this much log-likelihood, which chance does once in some thousand surveys.
_LEAST_GAIN = 6.0
_LEAST_SPREAD_DB = 0.01
_MOST_ROUNDS = 200
# More signals than this would hardly change the line.
_MOST_FITTED = 20_000
# A row of `rates` rests on a band of signal at least this wide, with at least this many and this share of the samples.
_BAND_DB, _BAND_SAMPLES, _BAND_SHARE = 1.0, 10, 1 / 30
# A median below this carries nothing that an application could use, so the link ends there.
_LEAST_MBPS = 0.1
_Z = np.linspace(-8, 8, 3201)
_CDF = np.array([0.5 * math.erfc(-z / math.sqrt(2)) for z in _Z])


@dataclass(frozen=True)
class SignalSamples:
    """Measurements of one radio. NaN is a signal that was not heard, or a throughput that was not measured."""

    distance_m: Floats
    rssi_dbm: Floats
    mbps: Floats
    # Whether the throughput is of whichever node a walker chose for its signal, not of one fixed node.
    is_roaming: bool = False

    def where(self, kept: NDArray[np.bool_]) -> "SignalSamples":
        return SignalSamples(self.distance_m[kept], self.rssi_dbm[kept], self.mbps[kept], self.is_roaming)

    def thinned(self, most: int) -> "SignalSamples":
        """The same choice every time, and one that no rhythm in the rows can bias."""
        count = len(self.distance_m)
        return self if count <= most else self.where(np.random.default_rng(0).permutation(count) < most)


@dataclass(frozen=True)
class PathLoss:
    """A fitted line of signal against the logarithm of distance, and the scatter about it."""

    reference_dbm: float
    exponent: float
    shadowing_db: float
    # Nearer than this, the samples do not follow the line.
    near_m: float
    # The share of samples in which nothing was heard although the signal was not too weak.
    dropout_share: float
    log_likelihood: float


def normal_scores(count: int) -> Floats:
    """Evenly spread quantiles of the standard normal distribution."""
    return np.interp((np.arange(count) + 0.5) / count, _CDF, _Z)


def fit_path_loss(samples: SignalSamples) -> PathLoss:
    """Needs signals that were heard at two distances or more, beyond a metre."""
    samples = samples.thinned(round(_MOST_FITTED / np.mean(~np.isnan(samples.rssi_dbm))))
    middle_m = np.median(samples.distance_m[~np.isnan(samples.rssi_dbm)])
    plain, *others = (
        _fit_line(samples, near_m) for near_m in _NEAR_M if near_m == 1 or 2 * near_m < middle_m
    )
    best = max(others, key=lambda fit: fit.log_likelihood, default=plain)
    return best if best.log_likelihood > plain.log_likelihood + _LEAST_GAIN else plain


def _fit_line(samples: SignalSamples, near_m: float) -> PathLoss:
    """Censored regression, by expectation and maximisation.

    Leaving out what was too weak to hear would flatten the line, and so promise coverage that is not there.
    But a radio also drops out where the signal is strong, and those samples say nothing of the line.
    """
    x = -10 * np.log10(np.maximum(samples.distance_m, near_m))
    heard = ~np.isnan(samples.rssi_dbm)
    x_heard, x_unheard, y_heard = x[heard], x[~heard], samples.rssi_dbm[heard]
    floor, xs = float(y_heard.min()), np.concatenate([x_heard, x_unheard])
    slope, intercept = np.polyfit(x_heard, y_heard, 1)
    spread = max(float(np.std(y_heard - intercept - slope * x_heard)), _LEAST_SPREAD_DB)
    dropout, likelihood = 0.5 * len(x_unheard) / len(x), -math.inf
    for _ in range(_MOST_ROUNDS):
        mean = intercept + slope * x_unheard
        z = np.clip((floor - mean) / spread, -8, 40)
        below = np.interp(z, _Z, _CDF)
        unheard = dropout + (1 - dropout) * below
        misses = (y_heard - intercept - slope * x_heard) / spread
        before = likelihood
        likelihood = (
            np.log(unheard).sum() + len(misses) * math.log((1 - dropout) / spread) - misses @ misses / 2
        )
        if likelihood - before < 1e-4:
            break
        is_weak = (1 - dropout) * below / unheard
        hazard = np.exp(-z * z / 2) / math.sqrt(2 * math.pi) / below
        ys = np.concatenate([y_heard, mean - spread * hazard])
        weights = np.concatenate([np.ones(len(y_heard)), is_weak])
        slope, intercept = np.polyfit(xs, ys, 1, w=np.sqrt(weights))
        unseen = spread**2 * (is_weak @ np.maximum(1 - z * hazard - hazard**2, 0))
        squares = weights @ (ys - intercept - slope * xs) ** 2
        spread = max(math.sqrt((squares + unseen) / weights.sum()), _LEAST_SPREAD_DB)
        dropout = float((1 - is_weak).sum() / len(x))
    return PathLoss(float(intercept), float(slope), spread, near_m, dropout, float(likelihood))


def fit_rates(samples: SignalSamples, line: PathLoss) -> tuple[tuple[float, float], ...]:
    """The median throughput in bands of signal, which are pooled until it rises. Empty without a throughput.

    A sample counts at the signal that the line gives for its distance. So the model's median at a distance is
    the measured one, with drop-outs and all else that the signal does not explain. Beyond the two ends of the
    line, samples count at the signal that was heard. So do a roaming walker's, who avoids the weak places.
    """
    samples = samples.where(~np.isnan(samples.mbps))
    if not len(samples.mbps):
        return ()
    signal, mbps = samples.rssi_dbm, samples.mbps
    if not samples.is_roaming:
        expected = line.reference_dbm - 10 * line.exponent * np.log10(np.maximum(samples.distance_m, 1))
        ends = (signal < expected.min()) | (signal > expected.max())
        signal, mbps = (
            np.concatenate([np.minimum(expected, 0), signal[ends]]),
            np.concatenate([mbps, mbps[ends]]),
        )
    order = np.argsort(signal, kind="stable")
    signal, mbps = signal[order], mbps[order]

    def median(pool: list[slice]) -> float:
        return float(np.median(mbps[pool[0].start : pool[-1].stop]))

    pools: list[list[slice]] = []
    for start, stop in pairwise(_band_edges(signal)):
        pool = [slice(start, stop)]
        while pools and median(pools[-1]) > median(pool):
            pool = pools.pop() + pool
        pools.append(pool)
    usable = [pool for pool in pools if median(pool) >= _LEAST_MBPS]
    if not usable:
        return ()
    # The rate is level across a pool, and the link begins where the weakest usable band does.
    rows = [(signal[usable[0][0].start], median(usable[0]))]
    rows += [(np.median(signal[band]), median(pool)) for pool in usable for band in (pool[0], pool[-1])]
    table = list({round(float(dbm), 1): float(f"{rate:.3g}") for dbm, rate in rows}.items())
    # A row between two of the same rate says nothing, nor does a last one that repeats the rate before it.
    rates = [None, *(rate for _, rate in table), table[-1][1]]
    return tuple(row for at, row in enumerate(table) if not rates[at] == row[1] == rates[at + 2])


def _band_edges(signal: Floats) -> list[int]:
    """Indices into a sorted signal."""
    edges, least = [0], max(_BAND_SAMPLES, round(_BAND_SHARE * len(signal)))
    while edges[-1] < len(signal):
        enough = signal[min(edges[-1] + least, len(signal)) - 1]
        wide = np.searchsorted(signal, signal[edges[-1]] + _BAND_DB)
        end = int(max(wide, np.searchsorted(signal, enough, side="right")))
        edges.append(end if len(signal) - end >= least else len(signal))
    return edges
