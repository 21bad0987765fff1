"""Where each instance's backup belongs, and how it gets there."""

from msgspec.structs import replace

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.copies import CopyAllocator
from edge_node.engines.control.plan_replication import PlanReplication
from fogtrail.application import Application
from fogtrail.protocol.control import NodeInfo
from fogtrail.protocol.plan import Assignment, Copy

# How long a node that had no memory for a backup is given no other.
_FULL_S = 5.0


class BackupPlacement:
    """The rules for one plan's backups. Each takes an assignment and returns the one that should replace it.

    A backup belongs on the assignment's `standby` node. Without one it belongs near the controller, on a node
    that has the memory and does not run the instance, and a steady one if there is any. It is never dropped before its
    successor holds a checkpoint.
    """

    def __init__(
        self,
        context: Context,
        clustering: Clustering,
        replication: PlanReplication,
        copies: CopyAllocator,
        app: Application,
    ) -> None:
        self._context, self._clustering, self._replication = context, clustering, replication
        self._copies, self._app = copies, app
        self._full_until: dict[str, float] = {}
        # The modules whose want of a second node has been reported.
        self._alone: set[str] = set()

    def new(self, module: str, fallback: Copy, running: set[str]) -> Copy:
        """On the best node that is not in `running`; or on `fallback`'s, if there is none."""
        node = self._best(module, running)
        if node:
            return self._copies.new(node, self._card(node).incarnation)
        if module not in self._alone and any(self._may_keep(near, running) for near in self._near):
            self._alone.add(module)
            device = self._replication.plan.device
            text = (
                f"no other node nearby has the memory for a backup of {device}'s `{module}`, so a crash of "
                f"{fallback.node} would lose its state. Raise the nodes' `ram_mb`, or lower the module's."
            )
            self._context.note("no-backup", text, "warning", device, module=module)
        return self._copies.new(fallback.node, fallback.incarnation)

    def tend(self, module: str, entry: Assignment) -> Assignment:
        """Gives a backup that is in the wrong place a successor."""
        replication = self._replication
        # The destination's own node holds the backup that it starts from. The source then becomes the next.
        is_take_over = entry.move and entry.move.from_standby
        running = {copy.node for copy in ([entry.owner] if is_take_over else entry.running_copies)}
        for copy in entry.backups:
            if copy.epoch in replication.giving_way or replication.state(copy) == "refused":
                self._full_until[copy.node] = self._context.now + _FULL_S
        if self._is_fit(module, entry.backup, entry, running):
            return replace(entry, next_backup=None)
        if entry.next_backup and self._is_fit(module, entry.next_backup, entry, running):
            return entry
        for copy in entry.backups:
            self._copies.avoid_if_failed(copy)
        if entry.standby:
            return replace(
                entry, next_backup=self._copies.new(entry.standby, self._card(entry.standby).incarnation)
            )
        return replace(entry, next_backup=self.new(module, entry.owner, running))

    def promote(self, entry: Assignment) -> Assignment:
        """Lets a successor that holds a checkpoint take the backup's place."""
        replication, successor = self._replication, entry.next_backup
        if successor is None or replication.state(successor) != "ready":
            return entry
        # Where a move's two ends are the only nodes, the backup changes sides at the same moment as the owner.
        is_early = (
            entry.move
            and successor.node == entry.owner.node
            and replication.state(entry.move.destination) != "ready"
        )
        if is_early and replication.is_alive(entry.backup):
            return entry
        return replace(entry, backup=successor, next_backup=None)

    def _is_fit(self, module: str, copy: Copy, entry: Assignment, running: set[str]) -> bool:
        if not self._replication.is_alive(copy) or copy.epoch in self._replication.giving_way:
            return False
        if entry.standby:
            return copy.node == entry.standby
        if self._may_keep(copy.node, running):
            flapping = self._replication.flapping
            return copy.node not in flapping or self._best(module, running) in (None, *flapping)
        if self._best(module, running):
            return False
        return copy.node == entry.owner.node or (
            copy.node not in running and copy.node not in self._replication.draining
        )

    @property
    def _near(self) -> list[str]:
        """The parent first: it stays the same across most handovers, so checkpoints stay incremental."""
        place = self._clustering.place
        return [node for node in (place.parent, place.id, *place.members) if node]

    def _may_keep(self, node: str, running: set[str]) -> bool:
        context, clustering = self._context, self._clustering
        if node in running or self._replication.is_lost(node):
            return False
        if node == context.id:
            return not context.draining
        # A former owner is a neighbour even under a policy that forms no clusters.
        is_near = node == clustering.place.parent or node in (
            clustering.adverts if context.configuration.migration == "standby" else clustering.place.members
        )
        return is_near and not clustering.adverts[node].card.load.draining

    def _best(self, module: str, running: set[str]) -> str | None:
        now, ram_mb = self._context.now, self._app.modules[module].ram_mb
        for node in sorted(self._near, key=self._replication.flapping.__contains__):
            may_take = self._may_keep(node, running) and now >= self._full_until.get(node, 0.0)
            if may_take and (load := self._card(node).load).ram_mb - load.backup_mb >= ram_mb:
                return node
        return None

    def _card(self, node: str) -> NodeInfo:
        return self._clustering.card if node == self._context.id else self._clustering.adverts[node].card
