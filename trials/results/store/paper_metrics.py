"""The paper's metrics, for a trial's summary and for a simulation that writes no trial."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean

from fogtrail.costs import CostWeights, weighted_cost
from fogtrail.protocol.records import Event, Migration


def paper_metrics(
    weights: CostWeights, time_ms: float, energy_j: float, events: Iterable[Event], moves: Sequence[Migration]
) -> dict[str, float]:
    """`time_ms` and `energy_j` are the means per task. A mean of nothing is NaN."""
    given = (event.data.get("pdt_ms") for event in events if event.kind == "deployed")
    deployments_ms = [value for value in given if isinstance(value, int | float)]
    moving_s, moving_j = math.fsum(move.cost_s for move in moves), math.fsum(move.cost_j for move in moves)
    return {
        "pdt_ms": fmean(deployments_ms) if deployments_ms else math.nan,
        "artt_ms": time_ms,
        "aect_j": energy_j,
        "awct": weighted_cost(weights, time_ms / 1000, energy_j),
        "cmt_s": moving_s,
        "cmec_j": moving_j,
        "cmwc": weighted_cost(weights, moving_s, moving_j),
    }
