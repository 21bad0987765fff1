"""One simulation of the study, and its figures."""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from msgspec.structs import replace

from fogtrail.errors import RunError
from fogtrail.network.demand import assumed_state_bytes
from fogtrail.protocol.records import Event, Handover
from fogtrail.site import Mode
from trials.simulation.simulator.measured import Measurements
from trials.simulation.simulator.metrics import metrics
from trials.simulation.simulator.simulation import Simulation
from trials.studies.following.sites import LAYOUTS, StudySite, on_nodes, on_track


class StudyRun(NamedTuple):
    """`file` is a track, with one of LAYOUTS; or else a list of nodes, with so many `walkers`."""

    file: str
    layout: str
    walkers: int
    app: str
    seconds: int
    seed: int
    mbps: float
    policy: str
    mode: Mode
    has_gps: bool = True


class HandoverOutcome(NamedTuple):
    # Whether the state was at the new controller, or on its way there.
    was_foreseen: bool
    stay_s: float
    # How much of that stay the modules served somewhere else.
    away_s: float


class StudyFigures(NamedTuple):
    latency_ms: float
    lost: int
    # The share of the time in which all of a walker's modules served on their controller.
    local_share: float
    moves: int
    handovers: list[HandoverOutcome]
    # In multiples of the size of a walker's whole state: what standbys received, and what of it was never used.
    sent_ahead: float
    wasted: float


def scene_of(run: StudyRun) -> StudySite:
    if run.layout in LAYOUTS:
        return on_track(Path(run.file), run.layout, run.app, run.seed, run.seconds)
    return on_nodes(Path(run.file), run.walkers, run.app, run.seed)


def figures_of(run: StudyRun) -> StudyFigures:
    site, walks = scene_of(run)
    site = replace(site, policy=run.policy, migration=run.mode, links=replace(site.links, node_mbps=run.mbps))
    simulation = Simulation(site, run.seconds, Measurements(walks), every_report=True)
    for device in simulation.devices.values():
        device.walking.tells_position = run.has_gps
    seconds = _Seconds(simulation)
    simulation.run(seconds.note)
    events = [record for record in simulation.records if isinstance(record, Event)]
    for event in events:
        if event.kind == "policy-error":
            raise RunError(run.policy, event.text, "Try it with `fogtrail simulate` first.")
    app, found = site.applications[run.app], metrics(simulation)
    state_bytes = sum(
        assumed_state_bytes(app, name) for name in app.order if app.modules[name].pin != "device"
    )
    standbys = [event.data for event in events if event.kind == "standby"]
    return StudyFigures(
        found["latency_ms"],
        int(found["lost"]),
        fmean(is_local for samples in seconds.is_local.values() for is_local in samples),
        int(found["migrations"]),
        [outcome for device in simulation.devices for outcome in seconds.handovers(device)],
        sum(data["bytes"] for data in standbys) / state_bytes,
        sum(data["bytes"] for data in standbys if data["outcome"] != "used") / state_bytes,
    )


class _Seconds:
    """Each walker's plan, as it stood at each whole second."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self.is_local: dict[str, list[bool]] = defaultdict(list)
        self._awaiting: dict[str, list[set[str]]] = defaultdict(list)

    def note(self, time_s: float) -> None:
        for name, device in self._simulation.devices.items() if time_s >= 0 else ():
            plan = device.session.attachment.plan
            entries = list(plan.modules.values()) if plan else []
            self.is_local[name].append(
                bool(plan and {entry.owner.node for entry in entries} == {plan.controller})
            )
            nodes = [
                {entry.standby or "", *(copy.node for copy in entry.running_copies)} for entry in entries
            ]
            self._awaiting[name].append(set.intersection(*nodes) if nodes else set())

    def handovers(self, device: str) -> Iterator[HandoverOutcome]:
        is_local = self.is_local[device]
        records = [r for r in self._simulation.records if isinstance(r, Handover) and r.device == device]
        records = [record for record in records if 0 < record.t < len(is_local) - 1]
        ends = [*(math.ceil(record.t) for record in records[1:]), len(is_local)]
        for record, end in zip(records, ends, strict=False):
            stay = is_local[math.ceil(record.t) : end]
            was_foreseen = record.destination in self._awaiting[device][max(0, math.ceil(record.t) - 2)]
            yield HandoverOutcome(was_foreseen, len(stay), stay.count(False))
