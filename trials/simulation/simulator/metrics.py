"""The paper's metrics of a simulation, without writing a trial's folder."""

import math

from fogtrail.protocol.records import Event, Handover, Migration
from trials.results.store.paper_metrics import paper_metrics, schedules_of
from trials.simulation.simulator.simulation import Simulation


def metrics(simulation: Simulation, until_s: float = math.inf) -> dict[str, float]:
    """Of the tasks that were due, and the handovers and moves that ended, before `until_s`."""
    records = [record for record in simulation.records if record.t < until_s]
    moves = [record for record in records if isinstance(record, Migration)]
    handovers = [record for record in records if isinstance(record, Handover)]
    events = [record for record in records if isinstance(record, Event)]
    site, found = simulation.site, _of_tasks(simulation, until_s)
    return found | {
        **paper_metrics(site.model, found["artt_ms"], found["aect_j"], events, moves, schedules_of(site)),
        "handovers": len(handovers),
        "unplanned_handovers": sum(handover.reason != "planned" for handover in handovers),
        "migrations": len(moves),
        "failed_migrations": sum(event.kind == "migration-failed" for event in events),
    }


def _of_tasks(simulation: Simulation, until_s: float) -> dict[str, float]:
    served = interrupted = lost = 0
    time_s = energy_j = latency_s = 0.0
    for account in simulation.accounts.values():
        end = math.ceil(round(min(account.tasks, (until_s - account.first_s) / account.interval_s), 6))
        lost += sum(max(0, min(loss.tasks, end - loss.seq)) for loss in account.losses)
        for whole in account.runs:
            run = whole._replace(tasks=max(0, min(whole.tasks, end - whole.seq)))
            served += run.tasks
            interrupted += run.tasks * run.interrupted
            time_s += run.tasks * run.price.paper_s
            energy_j += run.tasks * run.price.paper_j
            latency_s += run.tasks * run.price.latency_s + run.total_wait_s
    count = served or math.nan
    return {
        "artt_ms": time_s * 1000 / count,
        "aect_j": energy_j / count,
        "latency_ms": latency_s * 1000 / count,
        "tit": interrupted,
        "lost": lost,
    }
