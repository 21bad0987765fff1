"""Makes this node hold what one device's plan says, as far as it has room, and tells the controller."""

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.execution.batching import TaskBatcher
from edge_node.engines.execution.containers import ContainerPool
from edge_node.engines.execution.instance_handle import Handoff
from edge_node.engines.execution.spare_room import Resources, SpareRoom
from edge_node.engines.hosting.occupancy import Occupancy
from edge_node.engines.hosting.replica import Replica
from edge_node.engines.migration.backup import Backup
from edge_node.engines.migration.fault_injection import MoveFaults
from edge_node.engines.state_mirror import StateMirror
from edge_node.policies import Server
from fogtrail.agenda import Alarm
from fogtrail.protocol.control import CopyStatus, Status
from fogtrail.protocol.plan import WITHOUT_STATE, Copy, Plan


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
        occupancy: Occupancy,
        room: SpareRoom,
        faults: MoveFaults,
        plan: Plan,
    ) -> None:
        self.plan, self.heard_at = plan, context.now
        self.replicas: dict[str, Replica] = {}
        self.backups: dict[int, Backup] = {}
        self._context, self._clustering, self._containers = context, clustering, containers
        self._batcher, self._room, self._faults = TaskBatcher(context.agenda), room, faults
        self._occupancy = occupancy
        self._turned_down: dict[int, CopyStatus] = {}
        self._reporting = Alarm(context.agenda, self._report)

    def follow(self, plan: Plan) -> None:
        if plan.session != self.plan.session:
            self.vacate()
        self.plan = plan
        mine = {copy.epoch for copy in plan.copies if copy.node == self._context.node.id}
        self._drop_all_but(mine, released=plan.modules == {})
        for module, entry in plan.modules.items():
            # First, since a move's destination may start from one.
            for copy in entry.backups:
                if copy.epoch in mine and copy.epoch not in self.backups:
                    self._add_backup(module, copy)
            for copy in entry.running_copies:
                if copy.epoch in mine and module not in self.replicas:
                    self._add_replica(module, copy)
        for backup in self.backups.values():
            backup.rewire(plan)
        self._room.reclaim()
        for replica in self.replicas.values():
            replica.follow(plan)
        self.changed()

    def stores(self, module: str) -> list[StateMirror]:
        stores = [backup.store for backup in self.backups.values() if backup.module == module]
        if module in self.replicas:
            stores.append(self.replicas[module].instance.store)
        return [store for store in stores if store is not None]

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

    def _add_backup(self, module: str, copy: Copy) -> None:
        handoff: Handoff | None = None
        if (owner := self.replicas.get(module)) and owner.epoch == copy.epoch:
            handoff = self.replicas.pop(module).retire()
            if handoff is None:
                # The controller counts on its state, so it must not pass for an empty backup.
                self._turned_down[copy.epoch] = CopyStatus(copy.epoch, "failed", owner.detail)
                return
        elif not self._admits(copy, module, runs=False):
            return
        container = self._containers[self.plan.app, module]
        self.backups[copy.epoch] = Backup(
            self._context, container, self._room, self.plan, copy.epoch, self.changed
        )
        if handoff:
            self.backups[copy.epoch].inherit(handoff)
        # At once, so that the next is admitted to what this one leaves.
        self.backups[copy.epoch].rewire(self.plan)

    def _add_replica(self, module: str, copy: Copy) -> None:
        if not self._admits(copy, module, runs=True):
            return
        entry = self.plan.modules[module]
        here = (self.backups[each.epoch] for each in reversed(entry.backups) if each.epoch in self.backups)
        self.replicas[module] = Replica(
            self._context,
            self._clustering,
            self._containers[self.plan.app, module],
            self._occupancy,
            self._batcher,
            self._faults,
            self.plan,
            copy.epoch,
            next(here, None) if entry.move and entry.move.from_standby else None,
            self.changed,
        )

    def _admits(self, copy: Copy, module: str, *, runs: bool) -> bool:
        context = self._context
        if copy.epoch in self._turned_down:
            return False
        if copy.incarnation != context.incarnation:
            status = CopyStatus(copy.epoch, "missing", f"{context.id} has restarted")
        elif self.plan.app not in context.settings.catalogue:
            status = CopyStatus(
                copy.epoch, "refused", f"{context.id} lacks `{self.plan.app}`: deploy it there"
            )
        elif not self._has_room(module, runs=runs):
            status = CopyStatus(copy.epoch, "refused", f"{context.id} has no room")
        else:
            return True
        self._turned_down[copy.epoch] = status
        return False

    def _has_room(self, module: str, *, runs: bool) -> bool:
        app = self._context.settings.catalogue[self.plan.app]
        if runs:
            return Server(self._clustering.card).has_room(app, [module])
        is_beside = any(copy.node == self._context.id for copy in self.plan.modules[module].running_copies)
        return is_beside or self._room.has(Resources(ram_mb=app.modules[module].ram_mb))

    def _drop_all_but(self, epochs: set[int], *, released: bool) -> None:
        before = {} if released else {module: self.stores(module) for module in self.plan.modules}
        for module in [module for module, replica in self.replicas.items() if replica.epoch not in epochs]:
            self.replicas.pop(module).close(released=released)
        for epoch in [epoch for epoch in self.backups if epoch not in epochs]:
            self.backups.pop(epoch).close(released=released)
        self._turned_down = {epoch: status for epoch, status in self._turned_down.items() if epoch in epochs}
        held = self._context.held_values
        if released:
            held.forget_device(self.plan.device)
        for module, stores in before.items():
            # The walker may turn back, or the move may be tried again.
            if stores and not self.stores(module) and not self._context.pacer.has_only_fast_links:
                held.keep_store(self.plan.device, module, stores[0])

    def _report(self) -> None:
        context, plan = self._context, self.plan
        copies = (
            *(
                CopyStatus(
                    r.epoch, r.state, r.detail, r.instance.store.size_bytes if r.state == "ready" else None
                )
                for r in self.replicas.values()
            ),
            *(
                CopyStatus(e, "ready" if backup.has_checkpoint else "starting")
                for e, backup in self.backups.items()
            ),
            *self._turned_down.values(),
        )
        giving_way = tuple(epoch for epoch, backup in self.backups.items() if backup.is_giving_way)
        crowded_out = tuple(epoch for epoch, backup in self.backups.items() if backup.is_crowded_out)
        status = Status(
            plan.device,
            plan.session,
            plan.revision,
            copies,
            self._clustering.lineage,
            context.draining,
            giving_way=giving_way,
            crowded_out=crowded_out,
            knows_standby=True,
        )
        context.send(plan.controller, status)
        # A controller asks again while it is waiting for something, but it cannot know to ask about these.
        has_failure = any(copy.state not in ("starting", "ready") for copy in copies) or any(
            r.detail == WITHOUT_STATE and r.module not in plan.state_lost for r in self.replicas.values()
        )
        if copies and (context.draining or has_failure or giving_way or crowded_out):
            self._reporting.set(context.settings.timing.silence_s)
