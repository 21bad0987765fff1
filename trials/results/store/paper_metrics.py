"""The paper's metrics, for a trial's summary and for a simulation that writes no trial."""

import math
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean

from fogtrail.costs import CostWeights, weighted_cost
from fogtrail.protocol.records import Event, Migration
from fogtrail.site import Site

# By device and then by module, the number of its schedule.
Schedules = Mapping[str, Mapping[str, int]]
# Moves that were decided together reach their destinations up to this far apart.
_TOGETHER_S = 0.5


def paper_metrics(
    weights: CostWeights,
    time_ms: float,
    energy_j: float,
    events: Iterable[Event],
    moves: Sequence[Migration],
    schedules: Schedules | None = None,
) -> dict[str, float]:
    """`time_ms` and `energy_j` are the means per task. A mean of nothing is NaN."""
    given = (event.data.get("pdt_ms") for event in events if event.kind == "deployed")
    deployments_ms = [value for value in given if isinstance(value, int | float)]
    moving_s, moving_j = migration_costs(moves, schedules or {})
    return {
        "pdt_ms": fmean(deployments_ms) if deployments_ms else math.nan,
        "artt_ms": time_ms,
        "aect_j": energy_j,
        "awct": weighted_cost(weights, time_ms / 1000, energy_j),
        "cmt_s": moving_s,
        "cmec_j": moving_j,
        "cmwc": weighted_cost(weights, moving_s, moving_j),
    }


def migration_costs(moves: Iterable[Migration], schedules: Schedules) -> tuple[float, float]:
    """Seconds and joules. Of one user's moves in one schedule that run side by side, only the dearest counts.

    A move whose schedule is not known counts by itself.
    """
    groups: list[list[Migration]] = []
    latest: dict[tuple[str, int | str], list[Migration]] = {}
    for move in sorted(moves, key=_began_s):
        key = move.device, schedules.get(move.device, {}).get(move.module, move.module)
        group = latest.get(key, [])
        is_beside = any(_began_s(move) <= other.t + _TOGETHER_S for other in group)
        if not is_beside or any(other.module == move.module for other in group):
            groups.append(group := [])
            latest[key] = group
        group.append(move)
    return (
        math.fsum(max(move.cost_s for move in group) for group in groups),
        math.fsum(max(move.cost_j for move in group) for group in groups),
    )


def schedule_numbers(schedules: Iterable[Iterable[str]]) -> dict[str, int]:
    return {module: number for number, modules in enumerate(schedules) for module in modules}


def schedules_of(site: Site) -> Schedules:
    numbers = {name: schedule_numbers(app.schedules) for name, app in site.applications.items()}
    return {walker.id: numbers[walker.app] for walker in site.walkers}


def _began_s(move: Migration) -> float:
    return move.t - move.total_ms / 1000
