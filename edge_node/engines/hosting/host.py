"""Makes this node hold what each device's plan says, as far as it has room, and tells the controller."""

from collections.abc import Iterator

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.decisions import PROMISE_S
from edge_node.engines.execution.batching import Convoy
from edge_node.engines.execution.containers import Containers
from edge_node.engines.hosting.replica import Resident
from edge_node.engines.migration.checkpoints import Backup
from edge_node.policies import Server
from fogtrail.agenda import Alarm
from fogtrail.protocol.control import Adopt, CopyStatus, Load, Status
from fogtrail.protocol.plan import Copy, Plan
from fogtrail.protocol.state import StateBody
from fogtrail.protocol.tasks import Ack, Data

_UNLIMITED_MB = 1e9


class Tenant:
    """What this node holds for one device. It outlives its copies, so that an old plan cannot bring them back."""

    def __init__(self, context: Context, clustering: Clustering, containers: Containers, plan: Plan) -> None:
        self.plan, self.heard_at = plan, context.now
        self.residents: dict[str, Resident] = {}
        self.backups: dict[int, Backup] = {}
        self._context, self._clustering, self._containers = context, clustering, containers
        self._convoy = Convoy(context.agenda)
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
                if copy.epoch in mine and module not in self.residents and self._admits(copy, module):
                    container = self._containers[plan.app, module]
                    self.residents[module] = Resident(
                        self._context,
                        self._clustering,
                        container,
                        self._convoy,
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
        for resident in self.residents.values():
            resident.follow(plan)
        self.changed()

    def vacate(self) -> None:
        self._drop_all_but(set(), released=True)
        self._reporting.cancel()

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
        for module in [module for module, resident in self.residents.items() if resident.epoch not in epochs]:
            self.residents.pop(module).close(released=released)
        for epoch in [epoch for epoch in self.backups if epoch not in epochs]:
            self.backups.pop(epoch).close()
        self._turned_down = {epoch: status for epoch, status in self._turned_down.items() if epoch in epochs}

    def _report(self) -> None:
        context, plan = self._context, self.plan
        copies = (
            *(CopyStatus(r.epoch, r.state, r.detail) for r in self.residents.values()),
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
        if copies and (context.draining or any(copy.state not in ("starting", "ready") for copy in copies)):
            self._reporting.set(context.settings.timing.silence_s)


class Hosting:
    def __init__(self, context: Context, clustering: Clustering) -> None:
        self.containers = Containers(context)
        self.tenants: dict[str, Tenant] = {}
        self._context, self._clustering = context, clustering
        self._sweeping = Alarm(context.agenda, self._sweep)

    @property
    def residents(self) -> Iterator[Resident]:
        return (r for tenant in self.tenants.values() for r in tenant.residents.values() if r.is_open)

    @property
    def copies(self) -> int:
        return sum(1 for _ in self.residents) + sum(len(tenant.backups) for tenant in self.tenants.values())

    def load(self) -> Load:
        context = self._context
        node, slots, ram_mb, mips, newest = context.node, 0, 0.0, 0.0, []
        for resident in self.residents:
            app, module = resident.instance.app, resident.module
            slots, ram_mb, mips = (
                slots + 1,
                ram_mb + app.modules[module].ram_mb,
                mips + app.demand_mips(module),
            )
            if context.now - resident.admitted_at <= PROMISE_S:
                newest.append(f"{resident.instance.device}/{module}")
        free_mb = (node.ram_mb or _UNLIMITED_MB) - ram_mb
        return Load(
            node.slots - slots,
            free_mb,
            node.mips - mips,
            context.draining,
            self.containers.running,
            tuple(newest),
            slots,
        )

    def adopt(self, sender: str, plan: Plan) -> None:
        tenant = self.tenants.get(plan.device)
        if tenant is None:
            tenant = self.tenants[plan.device] = Tenant(
                self._context, self._clustering, self.containers, plan
            )
            self._sweeping.set(self._context.settings.timing.abandon_s / 4)
        elif self._is_stale(plan, tenant):
            self._context.send(sender, Adopt(tenant.plan))
            return
        elif plan.version == tenant.plan.version:
            tenant.report()
            return
        tenant.heard_at = self._context.now
        tenant.follow(plan)

    def receive_flow(self, message: Data | Ack) -> None:
        tenant = self.tenants.get(message.device)
        if tenant and tenant.plan.session == message.session:
            tenant.heard_at = self._context.agenda.now
            resident = tenant.residents.get(message.target if isinstance(message, Data) else message.source)
            if resident and resident.is_open:
                resident.instance.receive(message)

    def receive_state(self, message: StateBody) -> None:
        tenant = self.tenants.get(message.device)
        if tenant is None or tenant.plan.session != message.session:
            return
        tenant.heard_at = self._context.now
        resident = tenant.residents.get(message.module)
        if resident and resident.epoch == message.to_epoch:
            resident.receive(message)
        elif backup := tenant.backups.get(message.to_epoch):
            backup.receive(message)

    def report_all(self) -> None:
        for tenant in self.tenants.values():
            if tenant.residents or tenant.backups:
                tenant.report()

    @staticmethod
    def _is_stale(plan: Plan, tenant: Tenant) -> bool:
        return plan.version < tenant.plan.version

    def _sweep(self) -> None:
        context, abandon_s = self._context, self._context.settings.timing.abandon_s
        for device, tenant in list(self.tenants.items()):
            if context.now - tenant.heard_at > abandon_s:
                if tenant.residents:
                    text = f"{device} has been silent for {abandon_s:g} s, so its instances were dropped"
                    context.note("abandoned", text, "warning", device)
                self.tenants.pop(device).vacate()
                self._clustering.changed()
        if self.tenants:
            self._sweeping.set(abandon_s / 4)
