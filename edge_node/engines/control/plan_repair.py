"""The changes to a plan that need no policy: ending moves, restoring instances, and keeping backups."""

from msgspec.structs import replace

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.plan_replication import PlanReplication
from fogtrail.application import Application
from fogtrail.protocol.plan import Assignment, Copy

# How long a node that refused or failed is left out of this device's choices.
_AVOID_S = 5.0
_ALIVE = ("starting", "ready")


class PlanRepair:
    """Each pass of `mend` also leaves what the policy must decide in `unplaced`, `unmoved` and `restored`."""

    def __init__(
        self, context: Context, clustering: Clustering, replication: PlanReplication, app: Application
    ) -> None:
        self._context, self._clustering, self._replication, self._app = context, clustering, replication, app
        self.last_epoch = replication.plan.last_epoch
        self.unplaced: list[str] = []
        self.unmoved: list[str] = []
        self.restored = False
        self._avoided: dict[str, float] = {}
        # The copies whose failure is already counted there.
        self._shunned: set[int] = set()
        self._stranded_since: dict[str, float] = {}

    @property
    def is_waiting(self) -> bool:
        """Whether time alone will change the next pass."""
        return bool(self._stranded_since)

    @property
    def avoid(self) -> set[str]:
        self._avoided = {node: until for node, until in self._avoided.items() if until > self._context.now}
        replication = self._replication
        return {*self._avoided, *replication.draining, *filter(replication.is_lost, replication.plan.nodes)}

    def new_copy(self, node: str, incarnation: int) -> Copy:
        self.last_epoch += 1
        return Copy(node, incarnation, self.last_epoch)

    def new_assignment(self, owner: Copy) -> Assignment:
        return Assignment(owner, self._new_backup(owner, {owner.node}))

    def succeed(self, entry: Assignment, node: str, incarnation: int) -> Assignment:
        """Gives the instance a new owner there, which starts from the backup."""
        former = entry.former or (entry.owner if self._replication.state(entry.owner) is None else None)
        kept = former if former and former.node != node else None
        return replace(entry, owner=self.new_copy(node, incarnation), next_backup=None, former=kept)

    def mend(self, modules: dict[str, Assignment]) -> dict[str, Assignment]:
        self.unplaced, self.unmoved, self.restored = [], [], False
        mended = {}
        for module, entry in modules.items():
            entry = self._settle_move(module, self._settle_backup(entry))
            state = self._replication.state(entry.owner)
            if state in _ALIVE:
                self._stranded_since.pop(module, None)
            else:
                entry = self._restore(module, entry)
            mended[module] = self.tend_backups(replace(entry, former=None)) if state == "ready" else entry
        return mended

    def tend_backups(self, entry: Assignment) -> Assignment:
        """A backup belongs near the controller, on a node where the instance does not run."""
        replication, running = self._replication, {copy.node for copy in entry.running_copies}

        def is_fit(copy: Copy) -> bool:
            if replication.state(copy) not in _ALIVE:
                return False
            if self._may_back_up(copy.node, running):
                return True
            if self._best_for_backup(running):
                return False
            return copy.node == entry.owner.node or (
                copy.node not in running and copy.node not in replication.draining
            )

        if is_fit(entry.backup):
            return replace(entry, next_backup=None)
        if entry.next_backup and is_fit(entry.next_backup):
            return entry
        for copy in entry.backups:
            self._shun_if_it_failed(copy)
        return replace(entry, next_backup=self._new_backup(entry.owner, running))

    def _settle_backup(self, entry: Assignment) -> Assignment:
        state, following = self._replication.state, entry.next_backup
        if following is None or state(following) != "ready":
            return entry
        # Where a move's two ends are the only nodes, the backup changes sides at the same moment as the owner.
        is_early = (
            entry.move and following.node == entry.owner.node and state(entry.move.destination) != "ready"
        )
        if is_early and state(entry.backup) in _ALIVE:
            return entry
        return replace(entry, backup=following, next_backup=None)

    def _settle_move(self, module: str, entry: Assignment) -> Assignment:
        if entry.move is None:
            return entry
        replication, destination = self._replication, entry.move.destination
        state, source_is_alive = replication.state(destination), replication.state(entry.owner) in _ALIVE
        # The source may go only once a second node has the state.
        if state == "ready" and (entry.backup.node != destination.node or not source_is_alive):
            return replace(entry, owner=destination, move=None)
        if state in _ALIVE and source_is_alive:
            return entry
        device = replication.plan.device
        what = f"the move of {device}'s `{module}` from {entry.owner.node} to {destination.node}"
        if state == "diverged":
            fix = "It moves by precopy from now on. Set `deterministic = false` on it, or remove its randomness."
            self._context.note(
                "diverged",
                f"in {what}, {replication.detail(destination)}. {fix}",
                "warning",
                device,
                module=module,
            )
        else:
            cause = replication.detail(destination if source_is_alive else entry.owner)
            kind = "migration-refused" if state == "refused" else "migration-failed"
            self._context.note(
                kind,
                f"{what} was called off: {cause}",
                "info" if state == "refused" else "warning",
                device,
                module=module,
            )
            self._shun_if_it_failed(destination)
        self.unmoved.append(module)
        return replace(entry, move=None, diverged=entry.diverged or state == "diverged")

    def _restore(self, module: str, entry: Assignment) -> Assignment:
        replication, context = self._replication, self._context
        self._shun_if_it_failed(entry.owner)
        if not replication.plan.deployed:
            self.unplaced.append(module)
            return entry
        if entry.former and replication.state(entry.former) == "ready":
            return replace(entry, owner=entry.former, former=None)
        backup_state = replication.state(entry.backup)
        if backup_state not in _ALIVE:
            since = self._stranded_since.setdefault(module, context.now)
            former_state = replication.state(entry.former) if entry.former else "missing"
            may_return = None in (backup_state, replication.state(entry.owner)) or former_state in (
                None,
                "starting",
            )
            if may_return and context.now - since < context.settings.timing.give_up_s:
                return entry
            # An empty backup restores an empty instance. Its host reports the loss, unless the senders
            # still have every input, in which case there is none.
            home = Copy(context.node.id, context.incarnation, 0)
            entry = replace(entry, backup=self._new_backup(home, {entry.owner.node}), next_backup=None)
        self._stranded_since.pop(module, None)
        self.restored = True
        # The state is at the backup, and its container is running there, so that is the quickest place.
        if entry.backup.node not in self.avoid and not isinstance(self._app.modules[module].pin, int):
            return self.succeed(entry, entry.backup.node, entry.backup.incarnation)
        self.unplaced.append(module)
        return entry

    def _shun_if_it_failed(self, copy: Copy) -> None:
        if self._replication.state(copy) in ("refused", "failed") and copy.epoch not in self._shunned:
            self._shunned = {copy.epoch} | (
                self._shunned & {each.epoch for each in self._replication.plan.copies}
            )
            self._avoided[copy.node] = self._context.now + _AVOID_S

    def _may_back_up(self, node: str | None, running: set[str]) -> bool:
        context, place = self._context, self._clustering.place
        if node is None or node in running or self._replication.is_lost(node):
            return False
        if node == place.id:
            return not context.draining
        is_near = node == place.parent or node in place.members
        return is_near and not self._clustering.adverts[node].card.load.draining

    def _best_for_backup(self, running: set[str]) -> str | None:
        """The parent first: it stays the same across most handovers, so checkpoints stay incremental."""
        place = self._clustering.place
        near = (place.parent, place.id, *place.members)
        return next((node for node in near if self._may_back_up(node, running)), None)

    def _new_backup(self, fallback: Copy, running: set[str]) -> Copy:
        node = self._best_for_backup(running)
        if node is None:
            return self.new_copy(fallback.node, fallback.incarnation)
        if node == self._context.node.id:
            return self.new_copy(node, self._context.incarnation)
        return self.new_copy(node, self._clustering.adverts[node].card.incarnation)
