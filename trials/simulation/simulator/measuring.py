"""Reads link delays and module times out of a live trial. A link's delay is kept as it varied; the rest are medians."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from statistics import median
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from fogtrail.application import ACTUATOR, Application
from fogtrail.costs import CostModel
from fogtrail.protocol.records import DeviceStatus, Migration, NodeStatus, RadioStatus
from fogtrail.routes import DEVICE, Topology, TreePosition
from fogtrail.site import Site
from trials.results.store.reader import Trial
from trials.results.store.totals import count
from trials.simulation.simulator.measured import Measurements
from trials.simulation.simulator.measured_links import DelaySample, EmulatedDelay, delay_trace

K = TypeVar("K")

_SAMPLES_A_CHUNK = 2000
# Fewer tasks than this say less about a device's link than its echoes do.
_LEAST_TASKS = 20
_SAME_MS = 0.01


def measure(trial: Trial, apps: Mapping[str, str]) -> Measurements:
    """`apps` names each device's application."""
    measured = Measurements()
    emulated, delays = EmulatedDelay(trial), defaultdict[str, list[DelaySample]](list)
    for status in trial.records(DeviceStatus):
        if status.link_rtt_ms is not None and not emulated.spoils(status.t, status.device, status.controller):
            delays[status.device].append((status.t, status.link_rtt_ms / 2000))
    for signal in trial.records(RadioStatus):
        measured.signals.setdefault(signal.device, []).append(signal)
    moves = (move for move in trial.records(Migration) if move.device in apps)
    measured.state_bytes = _medians(((apps[move.device], move.module), move.bytes) for move in moves)
    _from_nodes(measured, trial, emulated)
    # A replay plays these walkers' radio or trace again, and their tasks' delays already hold what that did.
    site, is_field = trial.site, trial.facts.setup.mode == "field"
    modelled = (
        set() if is_field else {walker.id for walker in site.walkers if site.radio or walker.link_trace}
    )
    from_tasks = _from_tasks(measured, trial, apps, emulated)
    delays |= {device: found for device, found in from_tasks.items() if device not in modelled}
    measured.device_s = {device: median(delay_s for _, delay_s in found) for device, found in delays.items()}
    measured.traces = {
        device: delay_trace(found) for device, found in delays.items() if device not in modelled
    }
    return measured


def _medians(pairs: Iterable[tuple[K, float]]) -> dict[K, float]:
    groups: dict[K, list[float]] = defaultdict(list)
    for key, value in pairs:
        groups[key].append(value)
    return {key: median(values) for key, values in groups.items()}


def _from_nodes(measured: Measurements, trial: Trial, emulated: EmulatedDelay) -> None:
    nodes = trial.site.node
    delays = defaultdict[tuple[str, str], list[DelaySample]](list)
    for status in trial.records(NodeStatus):
        for peer, trip_ms in status.link_rtt_ms.items():
            if status.node in nodes and peer in nodes and not emulated.spoils(status.t, status.node, peer):
                delays[min(status.node, peer), max(status.node, peer)].append((status.t, trip_ms / 2000))
    measured.link_s = {ends: median(delay_s for _, delay_s in found) for ends, found in delays.items()}
    measured.node_traces = {ends: delay_trace(found) for ends, found in delays.items()}
    measured.level_link_s = _medians(
        ((min(nodes[a].level, nodes[b].level), max(nodes[a].level, nodes[b].level)), delay_s)
        for (a, b), delay_s in measured.link_s.items()
    )
    measured.module_s = _medians(
        ((key.partition("/")[0], key.partition("/")[2], status.node), time_ms / 1000)
        for status in trial.records(NodeStatus)
        for key, time_ms in status.module_ms.items()
        if status.node in nodes
    )
    measured.module_mi = _medians(
        ((app, module), time_s * nodes[node].mips)
        for (app, module, node), time_s in measured.module_s.items()
    )


def _from_tasks(
    measured: Measurements, trial: Trial, apps: Mapping[str, str], emulated: EmulatedDelay
) -> dict[str, list[DelaySample]]:
    """Gives the delay of each device's link, where enough tasks show it."""
    site, firsts_s = trial.site, dict[str, float]()
    links: dict[str, list[DelaySample]] = defaultdict(list)
    queues: list[tuple[str, float]] = []
    at_home: dict[tuple[str, str], tuple[float, float]] = {}
    for tasks in trial.tasks():
        for number, index in zip(*np.unique(tasks["device"], return_index=True), strict=True):
            firsts_s.setdefault(trial.devices[number], float(tasks["due_s"][index]))
        calm = np.flatnonzero(tasks["interrupted"] == 0)
        for index in calm[:: 1 + len(calm) // _SAMPLES_A_CHUNK]:
            device, node = trial.devices[tasks["device"][index]], trial.names[tasks["controller"][index]]
            if device not in apps or node not in site.node:
                continue
            app, queue_ms = apps[device], float(tasks["queue_ms"][index])
            queues.append((app, queue_ms / 1000))
            if (app, node) not in at_home:
                at_home[app, node] = _at_home_ms(site, site.catalogue[app], node)
            predicted_ms, fixed_ms = at_home[app, node]
            # With every module on its controller, a task crosses no link but the device's own, twice.
            due_s = float(tasks["due_s"][index])
            is_at_home = abs(tasks["predicted_ms"][index] - predicted_ms) < _SAME_MS
            if is_at_home and not emulated.spoils(due_s, device, node):
                link_ms = float(tasks["latency_ms"][index] - tasks["module_ms"][index]) - queue_ms
                links[device].append((due_s, max(0.0, link_ms - fixed_ms) / 2000))
    for name, queue_s in _medians(queues).items():
        measured.queue_s[name] = queue_s / max(1, _remote_schedules(site.catalogue[name]))
        measured.module_s[name, ACTUATOR, DEVICE] = 0.0
    for device, totals in count(trial).devices.items():
        if device in apps and device in firsts_s:
            measured.spans[device] = max(0.0, firsts_s[device]), totals.sent + totals.skipped
    return {device: found for device, found in links.items() if len(found) >= _LEAST_TASKS}


def _remote_schedules(app: Application) -> int:
    return sum(any(app.modules[module].pin != "device" for module in names) for names in app.schedules)


def _at_home_ms(site: Site, app: Application, node: str) -> tuple[float, float]:
    """The predicted latency with every module on the controller, and what of it is neither radio delay nor modules."""
    placement = {name: DEVICE if module.pin == "device" else node for name, module in app.modules.items()}
    place = TreePosition(node, 1, site.node[node].mips)
    predicted_s = CostModel(app, Topology([place]), node, site.links, site.model).critical_path_s(placement)
    endless = Topology([TreePosition(node, 1, float("inf"))])
    bare = CostModel(app, endless, node, site.links, replace(site.model, device_mips=float("inf")))
    return predicted_s * 1000, bare.critical_path_s(placement) * 1000 - 2 * site.links.device_ms
