"""The simulated nodes' reports on themselves, with the bytes that each has sent to other nodes."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator

from fogtrail.network.demand import ACK_BYTES, acks_per_s
from fogtrail.protocol import topics
from fogtrail.protocol.records import NodeStatus
from trials.simulation.simulator.journey import Journey
from trials.simulation.simulator.simulation import Simulation


class NodeStatuses:
    """They are kept until the end, when it is known which way each task went."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._statuses: dict[str, list[NodeStatus]] = defaultdict(list)

    def take(self, time_s: float) -> None:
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
            self._statuses[node.id].append(status)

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
            journey, sizes = None, dict[str, float]()
            for run in account.runs:
                if run.price.journey is not journey:
                    journey = run.price.journey
                    sizes = _bytes_per_task(journey, ack_bytes) if journey else {}
                for node, size in sizes.items():
                    start_s = account.due_s(run.seq)
                    self._spread(node, times_s.get(node, []), start_s, run.tasks, account.interval_s, size)
        for statuses in self._statuses.values():
            yield from statuses

    def _spread(
        self, node: str, times_s: list[float], start_s: float, tasks: int, interval_s: float, size: float
    ) -> None:
        """Each task counts in the first status after it was due, or else in the last."""
        counted = 0
        for index in (
            range(min(bisect_left(times_s, start_s), len(times_s) - 1), len(times_s)) if times_s else ()
        ):
            due = (
                tasks
                if index == len(times_s) - 1
                else min(tasks, math.ceil((times_s[index] - start_s) / interval_s))
            )
            sent = self._statuses[node][index].sent_bytes
            assert sent is not None
            sent["tasks"] = sent.get("tasks", 0) + round((due - counted) * size)
            if (counted := due) == tasks:
                return


def _bytes_per_task(journey: Journey, ack_bytes: float) -> dict[str, float]:
    sizes: dict[str, float] = defaultdict(float)
    for step in journey.steps:
        for crossing in step.inputs:
            for sender, receiver, *_ in crossing.hops:
                if journey.device not in (sender, receiver):
                    sizes[topics.id_of(sender)] += crossing.payload_bytes
                    sizes[topics.id_of(receiver)] += ack_bytes
    return sizes
