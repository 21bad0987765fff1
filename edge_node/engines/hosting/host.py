"""Makes this node hold what each device's plan says, as far as it has room, and tells the controller."""

from collections.abc import Iterator

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.outlook import PROMISE_S
from edge_node.engines.execution.batching import TaskBatcher
from edge_node.engines.execution.containers import ContainerPool
from edge_node.engines.hosting.replica import Replica
from edge_node.engines.migration.checkpoints import Backup
from edge_node.engines.migration.fault_injection import MoveFaults
from edge_node.policies import Server
from fogtrail.agenda import Alarm
from fogtrail.protocol.control import Adopt, CopyStatus, FreeCapacity, Status
from fogtrail.protocol.plan import WITHOUT_STATE, Copy, Plan
from fogtrail.protocol.state import StateBody
from fogtrail.protocol.tasks import Ack, Data

_UNLIMITED_MB = 1e9


class HostedDevice:
    """What this node holds for one device.

    It holds exactly the copies that its plan names here, less those that it has turned down, and an epoch that
    was turned down stays so. It outlives its copies, so that an old plan cannot bring them back.
    """

    def __init__(
        self,
        context: Context,
        clustering: Clustering,
        containers: ContainerPool,
        faults: MoveFaults,
        plan: Plan,
    ) -> None:
        self.plan, self.heard_at = plan, context.now
        self.replicas: dict[str, Replica] = {}
        self.backups: dict[int, Backup] = {}
        self._context, self._clustering, self._containers = context, clustering, containers
        self._batcher, self._faults = TaskBatcher(context.agenda), faults
        self._turned_down: dict[int, CopyStatus] = {}
        self._reporting = Alarm(context.agenda, self._report)

    def follow(self, plan: Plan) -> None:
        if plan.session != self.plan.session:
            self.vacate()
        self.plan = plan
        mine = {copy.epoch for copy in plan.copies if copy.node == self._context.node.id}
        self._drop_all_but(mine, released=plan.modules == {})
        for module, entry in plan.modules.items():
            for copy in entry.running_copies:
                if copy.epoch in mine and module not in self.replicas and self._admits(copy, module):
                    container = self._containers[plan.app, module]
                    self.replicas[module] = Replica(
                        self._context,
                        self._clustering,
                        container,
                        self._batcher,
                        self._faults,
                        plan,
                        copy.epoch,
                        self.changed,
                    )
            for copy in entry.backups:
                if copy.epoch in mine and copy.epoch not in self.backups and self._admits(copy, None):
                    container = self._containers[plan.app, module]
                    self.backups[copy.epoch] = Backup(
                        self._context, container, plan, copy.epoch, self.changed
                    )
        for backup in self.backups.values():
            backup.rewire(plan)
        for replica in self.replicas.values():
            replica.follow(plan)
        self.changed()

    def vacate(self) -> None:
        self._drop_all_but(set(), released=True)
        self._reporting.cancel()

    def give_up(self, reason: str) -> None:
        """Closes every copy, and reports each as failed."""
        epochs = [copy.epoch for copy in self.plan.copies if copy.node == self._context.id]
        self._drop_all_but(set(), released=False)
        self._turned_down = {epoch: CopyStatus(epoch, "failed", reason) for epoch in epochs}
        self.changed()

    def changed(self) -> None:
        self._clustering.changed()
        self.report()

    def report(self) -> None:
        self._reporting.reset(0)

    def _admits(self, copy: Copy, running_module: str | None) -> bool:
        context = self._context
        if copy.epoch in self._turned_down:
            return False
        if copy.incarnation != context.incarnation:
            status = CopyStatus(copy.epoch, "missing", f"{context.node.id} has restarted")
        elif self.plan.app not in context.settings.catalogue:
            status = CopyStatus(
                copy.epoch, "refused", f"{context.node.id} lacks `{self.plan.app}`: deploy it there"
            )
        elif running_module and not Server(self._clustering.card).has_room(
            context.settings.catalogue[self.plan.app], [running_module]
        ):
            status = CopyStatus(copy.epoch, "refused", f"{context.node.id} has no room")
        else:
            return True
        self._turned_down[copy.epoch] = status
        return False

    def _drop_all_but(self, epochs: set[int], *, released: bool) -> None:
        for module in [module for module, replica in self.replicas.items() if replica.epoch not in epochs]:
            self.replicas.pop(module).close(released=released)
        for epoch in [epoch for epoch in self.backups if epoch not in epochs]:
            self.backups.pop(epoch).close()
        self._turned_down = {epoch: status for epoch, status in self._turned_down.items() if epoch in epochs}

    def _report(self) -> None:
        context, plan = self._context, self.plan
        copies = (
            *(CopyStatus(r.epoch, r.state, r.detail) for r in self.replicas.values()),
            *(
                CopyStatus(e, "ready" if backup.has_checkpoint else "starting")
                for e, backup in self.backups.items()
            ),
            *self._turned_down.values(),
        )
        status = Status(
            plan.device, plan.session, plan.revision, copies, self._clustering.lineage, context.draining
        )
        context.send(plan.controller, status)
        # A controller asks again while it is waiting for something, but it cannot know to ask about these.
        has_failure = any(copy.state not in ("starting", "ready") for copy in copies) or any(
            r.detail == WITHOUT_STATE and r.module not in plan.state_lost for r in self.replicas.values()
        )
        if copies and (context.draining or has_failure):
            self._reporting.set(context.settings.timing.silence_s)


class Host:
    """A node in its role of host: its containers, and one tenant for each device that it has a plan of.

    It alone admits to the node's slots, memory and MIPS, and never admits past them. A plan never goes back.
    """

    def __init__(self, context: Context, clustering: Clustering, faults: MoveFaults) -> None:
        self.containers = ContainerPool(context)
        self.hosted_devices: dict[str, HostedDevice] = {}
        self._context, self._clustering, self._faults = context, clustering, faults
        self._sweeping = Alarm(context.agenda, self._sweep)

    @property
    def replicas(self) -> Iterator[Replica]:
        return (r for hosted in self.hosted_devices.values() for r in hosted.replicas.values() if r.is_open)

    @property
    def copies(self) -> int:
        return sum(1 for _ in self.replicas) + sum(
            len(hosted.backups) for hosted in self.hosted_devices.values()
        )

    def load(self) -> FreeCapacity:
        context = self._context
        node, slots, ram_mb, mips, newest = context.node, 0, 0.0, 0.0, []
        for replica in self.replicas:
            app, module = replica.instance.app, replica.module
            slots, ram_mb, mips = (
                slots + 1,
                ram_mb + app.modules[module].ram_mb,
                mips + app.demand_mips(module),
            )
            if context.now - replica.admitted_at <= PROMISE_S:
                newest.append(f"{replica.instance.device}/{module}")
        free_mb = (node.ram_mb or _UNLIMITED_MB) - ram_mb
        return FreeCapacity(
            node.slots - slots,
            free_mb,
            node.mips - mips,
            context.draining,
            self.containers.running,
            tuple(newest),
            slots,
        )

    def adopt(self, sender: str, plan: Plan) -> None:
        hosted = self.hosted_devices.get(plan.device)
        if hosted is None:
            hosted = self.hosted_devices[plan.device] = HostedDevice(
                self._context, self._clustering, self.containers, self._faults, plan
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
