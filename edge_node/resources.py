"""A node's real resources, and its report on itself."""

from pathlib import Path

import psutil

from edge_node.engines.node import NodeEngine
from edge_node.process_usage import ProcessUsage
from edge_node.runtimes.selection import containers_of
from fogtrail.meters import HealthMeter, open_energy_meter
from fogtrail.protocol.records import NodeStatus

# The daemon mirrors every instance's state, and holds other nodes' checkpoints too.
_MODULES_SHARE = 0.4


def memory_for_modules_mb() -> float:
    return _MODULES_SHARE * psutil.virtual_memory().available / 2**20


class ResourceMonitor:
    """A node's meters. With `shared_folder`, its state folder, it is one of several on this machine.

    It then reports only its own processes, and leaves the machine's energy sensor alone.
    """

    def __init__(self, engine: NodeEngine, shared_folder: Path | None = None) -> None:
        self._engine = engine
        self._energy = None if shared_folder else open_energy_meter()
        self._health: HealthMeter | ProcessUsage = (
            ProcessUsage(
                lambda: [container.pid for container in containers_of(shared_folder, None) if container.pid],
                lambda: len(engine.hosting.containers.running),
            )
            if shared_folder
            else HealthMeter()
        )
        self._lag_s = 0.0

    def note_lag(self, lag_s: float) -> None:
        self._lag_s = max(self._lag_s, lag_s)

    def status(self, now: float, dropped_messages: int) -> NodeStatus:
        engine = self._engine
        node, place, containers = engine.context.node, engine.clustering.place, engine.hosting.containers
        lag_s, self._lag_s = self._lag_s, 0.0
        module_ms = {"/".join(key): c.micros / c.tasks / 1000 for key, c in containers.items() if c.tasks}
        replay_ms, backups = (
            sum(c.replay_micros for c in containers.values()) / 1000,
            list(engine.hosting.backups),
        )
        for container in containers.values():
            container.micros = container.tasks = container.replay_micros = 0
        return NodeStatus(
            t=now,
            node=node.id,
            level=node.level,
            lat=node.lat,
            lon=node.lon,
            parent=place.parent,
            members=list(place.members),
            instances=sum(1 for _ in engine.hosting.replicas),
            slots=node.slots,
            containers=len(containers.running),
            draining=engine.context.draining,
            **self._health.read()._asdict(),
            measured_j=self._energy.joules() if self._energy else None,
            energy_sensor=self._energy.sensor if self._energy else None,
            dropped_messages=dropped_messages + engine.forged,
            lag_ms=lag_s * 1000,
            module_ms=module_ms,
            link_rtt_ms=engine.clustering.round_trips_ms,
            backups=len(backups),
            standbys=sum(backup.is_standby for backup in backups),
            backup_mb=engine.hosting.room.taken.ram_mb,
            replay_ms=replay_ms,
        )
