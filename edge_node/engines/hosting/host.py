"""The copies and containers on one node, and the room that they leave."""

from collections.abc import Iterator

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.outlook import PROMISE_S
from edge_node.engines.execution.containers import ContainerPool
from edge_node.engines.execution.spare_room import SpareRoom
from edge_node.engines.hosting.busy_meter import BusyMeter
from edge_node.engines.hosting.hosted_device import HostedDevice
from edge_node.engines.hosting.occupancy import Occupancy
from edge_node.engines.hosting.replica import Replica
from edge_node.engines.migration.backup import Backup
from edge_node.engines.migration.fault_injection import MoveFaults
from edge_node.engines.state_mirror import StateMirror
from fogtrail.agenda import Alarm
from fogtrail.protocol.control import Adopt, FreeCapacity
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.state import StateBody
from fogtrail.protocol.tasks import Ack, Data

_UNLIMITED_MB = 1e9


class Host:
    """A node in its role of host: its containers, and what it holds for each device that it has a plan of.

    It alone admits to the node's slots, memory and MIPS, and never admits past them. Backups take
    what instances leave. A plan never goes back.
    """

    def __init__(self, context: Context, clustering: Clustering, faults: MoveFaults) -> None:
        self.containers = ContainerPool(context)
        self.hosted_devices: dict[str, HostedDevice] = {}
        self._context, self._clustering, self._faults = context, clustering, faults
        self._occupancy = Occupancy()
        self.room, self.meter = SpareRoom(self.load), BusyMeter(context, clustering.changed)
        self._sweeping = Alarm(context.agenda, self._sweep)
        context.held_values.stores = self._stores

    @property
    def replicas(self) -> Iterator[Replica]:
        return (r for hosted in self.hosted_devices.values() for r in hosted.replicas.values() if r.is_open)

    @property
    def backups(self) -> Iterator[Backup]:
        return (backup for hosted in self.hosted_devices.values() for backup in hosted.backups.values())

    @property
    def copies(self) -> int:
        return sum(1 for _ in self.replicas) + sum(
            len(hosted.backups) for hosted in self.hosted_devices.values()
        )

    def load(self) -> FreeCapacity:
        context, node, taken = self._context, self._context.node, self._occupancy
        return FreeCapacity(
            node.slots - len(taken),
            (node.ram_mb or _UNLIMITED_MB) - taken.ram_mb,
            node.mips - taken.mips,
            context.draining,
            self.containers.running,
            taken.admitted_within(PROMISE_S, context.now),
            len(taken),
            # Without a limit it is not worth an advert.
            round(self.room.taken.ram_mb, 3) if node.ram_mb else 0.0,
            busy=self.meter.busy,
        )

    def adopt(self, sender: str, plan: Plan) -> None:
        hosted = self.hosted_devices.get(plan.device)
        if hosted is None:
            hosted = self.hosted_devices[plan.device] = HostedDevice(
                self._context,
                self._clustering,
                self.containers,
                self._occupancy,
                self.room,
                self._faults,
                plan,
            )
            self._sweeping.set(self._context.settings.timing.abandon_s / 4)
        elif self._is_stale(plan, hosted):
            self._context.send(sender, Adopt(hosted.plan))
            return
        elif plan.version == hosted.plan.version:
            hosted.report()
            return
        hosted.heard_at = self._context.now
        hosted.follow(plan)

    def receive_flow(self, message: Data | Ack) -> None:
        hosted = self.hosted_devices.get(message.device)
        if hosted and hosted.plan.session == message.session:
            hosted.heard_at = self._context.agenda.now
            replica = hosted.replicas.get(message.target if isinstance(message, Data) else message.source)
            if replica and replica.is_open:
                replica.instance.receive(message)

    def receive_state(self, message: StateBody) -> None:
        hosted = self.hosted_devices.get(message.device)
        if hosted is None or hosted.plan.session != message.session:
            return
        hosted.heard_at = self._context.now
        replica = hosted.replicas.get(message.module)
        if replica and replica.epoch == message.to_epoch:
            replica.receive(message)
        elif backup := hosted.backups.get(message.to_epoch):
            backup.receive(message)

    def give_up(self, device: str, reason: str) -> None:
        if hosted := self.hosted_devices.get(device):
            hosted.give_up(reason)

    def report_all(self) -> None:
        for hosted in self.hosted_devices.values():
            if hosted.replicas or hosted.backups:
                hosted.report()

    @staticmethod
    def _is_stale(plan: Plan, hosted: HostedDevice) -> bool:
        return plan.version < hosted.plan.version

    def _stores(self, device: str, module: str) -> list[StateMirror]:
        return self.hosted_devices[device].stores(module) if device in self.hosted_devices else []

    def _sweep(self) -> None:
        context, abandon_s = self._context, self._context.settings.timing.abandon_s
        for device, hosted in list(self.hosted_devices.items()):
            if context.now - hosted.heard_at > abandon_s:
                if hosted.replicas:
                    text = f"{device} has been silent for {abandon_s:g} s, so its instances were dropped"
                    context.note("abandoned", text, "warning", device)
                self.hosted_devices.pop(device).vacate()
                self._clustering.changed()
        if self.hosted_devices:
            self._sweeping.set(abandon_s / 4)
