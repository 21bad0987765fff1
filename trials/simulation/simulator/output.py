"""Runs a simulation into a trial's folder, like that of a live run."""

import logging
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from device_client.positions.noise import GpsNoise
from fogtrail.costs import weighted_cost
from fogtrail.protocol.records import DeviceStatus, Event, Position, TasksLost, TasksSkipped
from trials.results.store.writer import Setup, TrialWriter
from trials.simulation.simulator.accounts import Account, TaskRun
from trials.simulation.simulator.simulation import Simulation
from trials.simulation.simulator.statuses import NodeStatuses

log = logging.getLogger(__name__)

_SESSION = 1
# Positions and statuses are written once a second, or less often if they would come to more than this.
_MOST_POSITIONS, _MOST_STATUSES, _MOST_LINK_STATUSES = 40_000, 4_000, 6_000
_PROGRESS_EVERY_S = 3.0


def simulate_into(folder: Path, simulation: Simulation, details: dict[str, Any]) -> dict[str, Any]:
    """Gives the summary."""
    site, seconds = simulation.site, simulation.seconds
    setup = Setup("simulated", seconds=seconds, details=details)
    with TrialWriter.create(folder, site, setup) as writer:
        step_s = math.ceil(seconds * len(site.nodes) / _MOST_STATUSES)
        link_step_s = math.ceil(seconds * (len(site.nodes) + len(site.walkers)) / _MOST_LINK_STATUSES)
        said_at, statuses = time.monotonic(), NodeStatuses(simulation)

        def on_step(time_s: float) -> None:
            nonlocal said_at
            if time_s >= 0 and time_s % step_s == 0:
                statuses.take(time_s)
            if time_s > 0 and time_s % link_step_s == 0:
                writer.add_all(simulation.traffic.statuses())
            if time.monotonic() - said_at > _PROGRESS_EVERY_S:
                said_at = time.monotonic()
                log.info("placing the modules" if time_s < 0 else f"simulated {time_s:g} of {seconds:g} s")

        simulation.run(on_step)
        writer.add_all(simulation.traffic.statuses())
        writer.add_all(statuses.finish())
        writer.add_all(simulation.records)
        writer.add_all(_positions(simulation))
        for device, account in simulation.accounts.items():
            for run in account.runs:
                _add_run(writer, simulation, device, run)
            _close(writer, simulation, device, account)
        _write_log(folder, simulation)
        return writer.finish()


def _positions(simulation: Simulation) -> Iterator[Position]:
    """As the devices would report them, noise and all."""
    site, seconds = simulation.site, simulation.seconds
    walked_s = sum(walker.until_s(seconds) - walker.start_s for walker in site.walkers)
    step_s = math.ceil(walked_s / _MOST_POSITIONS)
    for walker in site.walkers:
        walk, noise = simulation.walks[walker.id], GpsNoise(walker.gps_noise_m, f"{site.seed}/{walker.id}")
        start_s, end_s = walker.start_s, walker.until_s(seconds)
        for time_s in (start_s, *range(int(start_s // step_s + 1) * step_s, math.ceil(end_s), step_s), end_s):
            fix = noise.apply(walk.read(time_s - start_s), time_s - start_s)
            speed_mps = math.hypot(fix.east_mps, fix.north_mps)
            yield Position(float(time_s), walker.id, fix.lat, fix.lon, fix.accuracy_m, speed_mps)


def _add_run(writer: TrialWriter, simulation: Simulation, device: str, run: TaskRun) -> None:
    """Tasks that waited each have a latency of their own."""
    account, model, price = simulation.accounts[device], simulation.site.model, run.price
    alike: dict[str, Any] = {
        "session": _SESSION,
        "interrupted": run.interrupted,
        "module_ms": price.module_s * 1000,
        "predicted_ms": price.predicted_s * 1000,
        "paper_ms": price.paper_s * 1000,
        "paper_j": price.paper_j,
        "paper_cost": weighted_cost(model, price.paper_s, price.paper_j),
    }
    count = 1 if run.wait_step_s else run.tasks
    for index in range(0, run.tasks, count):
        seq, wait_s = run.seq + index, run.wait_s + index * run.wait_step_s
        when = account.due_s(seq), account.interval_s
        late_s = wait_s + run.link_wait_s
        cost = (price.latency_s + late_s) * 1000, price.energy_j + late_s * model.idle_w
        queue_ms = (price.queue_s + wait_s * run.interrupted + run.module_wait_s) * 1000
        writer.add_run(device, seq, count, *when, *cost, price.controller, queue_ms=queue_ms, **alike)


def _close(writer: TrialWriter, simulation: Simulation, device: str, account: Account) -> None:
    for loss in account.losses:
        writer.add(TasksLost(account.due_s(loss.seq), device, _SESSION, *loss))
    session, lost = simulation.devices[device].session, sum(loss.tasks for loss in account.losses)
    for skip in account.skips:
        writer.add(TasksSkipped(account.due_s(skip.stop), device, _SESSION, skip.start, len(skip)))
    skipped = sum(map(len, account.skips))
    counts = account.tasks - skipped, account.tasks - skipped - lost, lost
    who = device, _SESSION, session.identity.app, session.attachment.controller
    writer.add(DeviceStatus(account.due_s(account.tasks), *who, *counts, final=True, skipped=skipped))


def _write_log(folder: Path, simulation: Simulation) -> None:
    """Events that name a device stay in the tables, from which that participant can be erased."""
    events = (record for record in simulation.records if isinstance(record, Event) and record.device is None)
    lines = (f"{event.t:9.3f} {event.level:7} {event.text}\n" for event in events)
    (folder / "logs" / "simulator.log").write_text("".join(lines), encoding="utf-8")
