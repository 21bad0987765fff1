"""Where each instance's backup belongs, and how it gets there."""

from msgspec.structs import replace

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.copies import CopyAllocator
from edge_node.engines.control.plan_replication import PlanReplication
from fogtrail.protocol.plan import Assignment, Copy


class BackupPlacement:
    """The rules for one plan's backups. Each takes an assignment and returns the one that should replace it.

    A backup belongs near the controller, on a node where the instance does not run. It is never dropped before
    its successor holds a checkpoint.
    """

    def __init__(
        self, context: Context, clustering: Clustering, replication: PlanReplication, copies: CopyAllocator
    ) -> None:
        self._context, self._clustering, self._replication, self._copies = (
            context,
            clustering,
            replication,
            copies,
        )

    def new(self, fallback: Copy, running: set[str]) -> Copy:
        """On the best node that is not in `running`; or on `fallback`'s, if there is none."""
        context, node = self._context, self._best(running)
        if node is None:
            return self._copies.new(fallback.node, fallback.incarnation)
        if node == context.id:
            return self._copies.new(node, context.incarnation)
        return self._copies.new(node, self._clustering.adverts[node].card.incarnation)

    def tend(self, entry: Assignment) -> Assignment:
        """Gives a backup that is in the wrong place a successor."""
        running = {copy.node for copy in entry.running_copies}
        if self._is_fit(entry.backup, entry, running):
            return replace(entry, next_backup=None)
        if entry.next_backup and self._is_fit(entry.next_backup, entry, running):
            return entry
        for copy in entry.backups:
            self._copies.avoid_if_failed(copy)
        return replace(entry, next_backup=self.new(entry.owner, running))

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

    def _is_fit(self, copy: Copy, entry: Assignment, running: set[str]) -> bool:
        if not self._replication.is_alive(copy):
            return False
        if self._may_hold(copy.node, running):
            return True
        if self._best(running):
            return False
        return copy.node == entry.owner.node or (
            copy.node not in running and copy.node not in self._replication.draining
        )

    def _may_hold(self, node: str | None, running: set[str]) -> bool:
        place = self._clustering.place
        if node is None or node in running or self._replication.is_lost(node):
            return False
        if node == place.id:
            return not self._context.draining
        is_near = node == place.parent or node in place.members
        return is_near and not self._clustering.adverts[node].card.load.draining

    def _best(self, running: set[str]) -> str | None:
        """The parent first: it stays the same across most handovers, so checkpoints stay incremental."""
        place = self._clustering.place
        near = (place.parent, place.id, *place.members)
        return next((node for node in near if self._may_hold(node, running)), None)
