"""The changes to a plan that need no policy: ending moves, and restoring instances."""

from dataclasses import dataclass, field

from msgspec.structs import replace

from edge_node.engines.context import Context
from edge_node.engines.control.backup_placement import BackupPlacement
from edge_node.engines.control.copies import CopyAllocator
from edge_node.engines.control.plan_replication import PlanReplication
from edge_node.engines.control.stranded import StrandedInstances
from fogtrail.application import Application
from fogtrail.protocol.plan import Assignment, Copy


@dataclass
class Repairs:
    """The outcome of one pass over a plan: its mended assignments, and what is left for the policy."""

    modules: dict[str, Assignment] = field(default_factory=dict)
    # Their owner is gone, and the policy must choose the next.
    unplaced: list[str] = field(default_factory=list)
    # Their move was called off.
    unmoved: list[str] = field(default_factory=list)
    # An instance is being restored, perhaps far from its user.
    has_restored: bool = False
    # Time alone will change the next pass.
    is_waiting: bool = False


class PlanRepair:
    """The rules that keep one plan true to how its copies fare.

    It only reads the replication. An instance starts again with no state only when no copy can return.
    """

    def __init__(
        self,
        context: Context,
        replication: PlanReplication,
        copies: CopyAllocator,
        backups: BackupPlacement,
        app: Application,
    ) -> None:
        self._context, self._replication, self._copies, self._backups = context, replication, copies, backups
        self._app = app
        self.stranded = StrandedInstances(context, replication)

    def mend(self, modules: dict[str, Assignment]) -> Repairs:
        repairs = Repairs()
        has_doubts = self._replication.doubts_losses
        for module, entry in modules.items():
            if has_doubts and None in map(self._replication.state, (*entry.running_copies, *entry.backups)):
                repairs.modules[module], repairs.is_waiting = entry, True
                continue
            entry = self._settle_move(module, self._backups.promote(entry), repairs)
            state = self._replication.state(entry.owner)
            if self._replication.is_alive(entry.owner):
                self.stranded.end(module, has_returned=True)
            else:
                entry = self._restore(module, entry, repairs)
            repairs.modules[module] = (
                self._backups.tend(module, replace(entry, former=None)) if state == "ready" else entry
            )
        repairs.is_waiting |= bool(self.stranded)
        return repairs

    def assign(self, module: str, entry: Assignment | None, node: str, incarnation: int) -> Assignment:
        """Gives the instance a new owner there. Once the plan is deployed, that starts from the backup."""
        owner = self._copies.new(node, incarnation)
        if entry is None or not self._replication.plan.deployed:
            return Assignment(owner, self._backups.new(module, owner, {node}))
        former = entry.former or (entry.owner if self._replication.state(entry.owner) is None else None)
        kept = former if former and former.node != node else None
        return replace(entry, owner=owner, next_backup=None, former=kept, standby=None)

    def _settle_move(self, module: str, entry: Assignment, repairs: Repairs) -> Assignment:
        if entry.move is None:
            return entry
        replication, destination = self._replication, entry.move.destination
        state, source_is_alive = replication.state(destination), replication.is_alive(entry.owner)
        if state == "ready" and entry.move.from_standby and replication.state(entry.owner) == "ready":
            return replace(
                entry, owner=destination, move=None, backup=entry.owner, next_backup=None, standby=None
            )
        # The source may go only once a second node has the state.
        if state == "ready" and (entry.backup.node != destination.node or not source_is_alive):
            return replace(entry, owner=destination, move=None, standby=None)
        if replication.is_alive(destination) and source_is_alive:
            return entry
        device, note = replication.plan.device, self._context.note
        what = f"the move of {device}'s `{module}` from {entry.owner.node} to {destination.node}"
        if state == "diverged":
            fix = "It moves by precopy from now on. Set `deterministic = false` on it, or remove its randomness."
            note(
                "diverged",
                f"in {what}, {replication.detail(destination)}. {fix}",
                "warning",
                device,
                module=module,
            )
        else:
            text = f"{what} was called off: {replication.detail(destination if source_is_alive else entry.owner)}"
            if state == "refused":
                note("migration-refused", text, "info", device, module=module)
            else:
                note("migration-failed", text, "warning", device, module=module)
            self._copies.avoid_if_failed(destination)
        repairs.unmoved.append(module)
        return replace(entry, move=None, diverged=entry.diverged or state == "diverged")

    def _restore(self, module: str, entry: Assignment, repairs: Repairs) -> Assignment:
        replication, context = self._replication, self._context
        is_news = self._copies.avoid_if_failed(entry.owner)
        if not replication.plan.deployed:
            repairs.unplaced.append(module)
            return entry
        if is_news and replication.state(entry.owner) == "failed":
            self._report_failure(module, entry)
        if entry.former and replication.state(entry.former) == "ready":
            return replace(entry, owner=entry.former, former=None)
        if not replication.is_alive(entry.backup):
            if self.stranded.waits_for(module, entry):
                return entry
            self.stranded.end(module, has_returned=False)
            # An empty backup restores an empty instance. Its host reports the loss, unless the senders
            # still have every input, in which case there is none.
            home = Copy(context.id, context.incarnation, 0)
            entry = replace(
                entry, backup=self._backups.new(module, home, {entry.owner.node}), next_backup=None
            )
        self.stranded.end(module, has_returned=True)
        repairs.has_restored = True
        # The state is at the backup, and its container is running there, so that is the quickest place.
        is_pinned = isinstance(self._app.modules[module].pin, int)
        if entry.backup.node not in self._copies.avoided and not is_pinned:
            return self.assign(module, entry, entry.backup.node, entry.backup.incarnation)
        repairs.unplaced.append(module)
        return entry

    def _report_failure(self, module: str, entry: Assignment) -> None:
        replication, device = self._replication, self._replication.plan.device
        if entry.owner.epoch not in replication.have_served:
            text = (
                f"{device}'s `{module}` could not be restored on {entry.owner.node} from its backup on "
                f"{entry.backup.node}: {replication.detail(entry.owner)}. It is tried again. If this repeats, "
                "check the link between them, and the module's log."
            )
            self._context.note("restore-failed", text, "warning", device, module=module)
