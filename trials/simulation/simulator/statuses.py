"""The simulated nodes' reports on themselves, with the bytes that each has sent, its work, energy and cost."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator

from edge_node.engines.node import NodeEngine
from fogtrail.application import Application
from fogtrail.network.demand import ACK_BYTES, acks_per_s, backup_feed
from fogtrail.protocol import topics
from fogtrail.protocol.records import NodeStatus
from fogtrail.site import Site
from fogtrail.tariffs import Tariff
from trials.simulation.simulator.journey import Journey
from trials.simulation.simulator.simulation import Simulation


class NodeStatuses:
    """They are kept until the end, when it is known which way each task went."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._statuses: dict[str, list[NodeStatus]] = defaultdict(list)
        self._taken_s = 0.0
        # For each status, the seconds of the whole node's work that fell in its period.
        self._work_s: dict[str, list[float]] = defaultdict(list)

    def take(self, time_s: float) -> None:
        period_s, self._taken_s = time_s - self._taken_s, time_s
        for engine in self._simulation.engines:
            node, place, hosting = engine.context.node, engine.clustering.place, engine.hosting
            where = node.id, node.level, node.lat, node.lon, place.parent, list(place.members)
            held = sum(1 for _ in hosting.replicas), node.slots, len(hosting.containers.running)
            sent = self._simulation.network.sent_bytes.pop(topics.node(node.id), Counter())
            status = NodeStatus(
                time_s, *where, *held, sent_bytes=dict(sent), backup_mb=hosting.room.taken.ram_mb
            )
            backups = list(hosting.backups)
            status.backups, status.standbys = len(backups), sum(backup.is_standby for backup in backups)
            status.period_s = period_s
            if node.ram_mb:
                status.memory_percent = 100 * (1 - engine.clustering.card.load.ram_mb / node.ram_mb)
            self._statuses[node.id].append(status)
            self._work_s[node.id].append(period_s * self._replaying_share(engine, time_s - period_s / 2))

    def _replaying_share(self, engine: NodeEngine, time_s: float) -> float:
        """A backup that is kept current by its inputs does its instance's work again."""
        simulation, node, mips = self._simulation, engine.context.node, 0.0
        for device, hosted in engine.hosting.hosted_devices.items():
            account = simulation.accounts[device]
            if hosted.backups and account.first_s <= time_s < account.due_s(account.tasks):
                app = simulation.site.applications[simulation.devices[device].walker.app]
                for backup in hosted.backups.values():
                    if backup_feed(simulation.site, app, backup.module, node).by_inputs:
                        mips += app.demand_mips(backup.module)
        return mips / node.mips

    def finish(self) -> Iterator[NodeStatus]:
        simulation = self._simulation
        self.take(simulation.timeline.now - simulation.zero_s)
        for address, sent in simulation.network.sent_bytes.items():
            # It is dead, and has no last word.
            for status in self._statuses[topics.id_of(address)][-1:]:
                status.sent_bytes = dict(sent + Counter(status.sent_bytes))
        times_s = {node: [status.t for status in statuses] for node, statuses in self._statuses.items()}
        for device, account in simulation.accounts.items():
            app = simulation.site.applications[simulation.devices[device].walker.app]
            ack_bytes = ACK_BYTES * acks_per_s(app, simulation.site.timing) / app.rate_hz
            journey, sizes, works_s = None, dict[str, float](), dict[str, float]()
            for run in account.runs:
                if run.price.journey is not journey:
                    journey = run.price.journey
                    sizes = _bytes_per_task(journey, ack_bytes) if journey else {}
                    works_s = _work_per_task(simulation.site, app, journey) if journey else {}
                # Tasks that waited load the nodes when they are served, not when they were due.
                served = account.due_s(run.seq) + run.wait_s, run.tasks, account.interval_s + run.wait_step_s
                for node, size in sizes.items():
                    for index, tasks in _spread(times_s.get(node, []), *served):
                        lanes = self._statuses[node][index].sent_bytes
                        assert lanes is not None
                        lanes["tasks"] = lanes.get("tasks", 0) + round(tasks * size)
                for node, work_s in works_s.items():
                    for index, tasks in _spread(times_s.get(node, []), *served):
                        self._work_s[node][index] += tasks * work_s
        for node, statuses in self._statuses.items():
            _add_costs(statuses, self._work_s[node], Tariff.of(simulation.site.node[node]))
            yield from statuses


def _spread(times_s: list[float], start_s: float, tasks: int, step_s: float) -> Iterator[tuple[int, int]]:
    """The number of tasks for each status. A task counts in the first one after it, or else in the last."""
    counted, last = 0, len(times_s) - 1
    for index in range(min(bisect_left(times_s, start_s), last), last + 1) if times_s else ():
        is_rest = index == last or step_s <= 0
        served = tasks if is_rest else min(tasks, math.ceil(round((times_s[index] - start_s) / step_s, 6)))
        yield index, served - counted
        if (counted := served) == tasks:
            return


def _add_costs(statuses: list[NodeStatus], works_s: list[float], tariff: Tariff) -> None:
    """Work beyond what a period can hold runs over into the next."""
    left_s = 0.0
    for status, work_s in zip(statuses, works_s, strict=True):
        period_s, sent_bytes = status.period_s or 0.0, sum((status.sent_bytes or {}).values())
        busy_s = min(period_s, left_s + work_s)
        left_s += work_s - busy_s
        status.cpu_percent = 100 * busy_s / period_s if period_s else 0.0
        status.modelled_j, status.cost = tariff.of_period(period_s, busy_s, sent_bytes)
        status.active_j, status.active_cost = tariff.of_work(busy_s, sent_bytes)


def _work_per_task(site: Site, app: Application, journey: Journey) -> dict[str, float]:
    """Seconds on each node. Under contention a task takes longer, but is no more work."""
    works_s: dict[str, float] = defaultdict(float)
    places = [journey.device]
    for module, step in zip(app.order, journey.steps[1:], strict=False):
        way = step.inputs[0]
        places.append(way.hops[-1].receiver if way.hops else places[way.source])
        if places[-1] != journey.device:
            node = site.node[topics.id_of(places[-1])]
            works_s[node.id] += app.mi[module] / node.mips if site.model.contention else step.runs_s
    return works_s


def _bytes_per_task(journey: Journey, ack_bytes: float) -> dict[str, float]:
    sizes: dict[str, float] = defaultdict(float)
    for step in journey.steps:
        for crossing in step.inputs:
            for sender, receiver, *_ in crossing.hops:
                if journey.device not in (sender, receiver):
                    sizes[topics.id_of(sender)] += crossing.payload_bytes
                    sizes[topics.id_of(receiver)] += ack_bytes
    return sizes
