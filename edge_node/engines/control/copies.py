"""New copies for a plan: their epochs, and the nodes that they should keep away from."""

from edge_node.engines.context import Context
from edge_node.engines.control.plan_replication import PlanReplication
from fogtrail.protocol.plan import Copy

# How long a node that refused or failed is left out of this device's choices.
AVOID_S = 5.0


class CopyAllocator:
    """The one source of epochs for one plan. Each is higher than any that the plan has had."""

    def __init__(self, context: Context, replication: PlanReplication) -> None:
        self._context, self._replication = context, replication
        self._last_epoch = replication.plan.last_epoch
        self._avoided_until: dict[str, float] = {}
        # The copies whose failure is already counted there.
        self._counted: set[int] = set()
        # Until then a node is left out for a failure, so a want of room may not be real.
        self.failures_expire_at = 0.0

    @property
    def last_epoch(self) -> int:
        return self._last_epoch

    @property
    def avoided(self) -> set[str]:
        """The nodes that have just refused or failed, are draining, or are lost."""
        now, replication = self._context.now, self._replication
        self._avoided_until = {node: until for node, until in self._avoided_until.items() if until > now}
        return {
            *self._avoided_until,
            *replication.draining,
            *filter(replication.is_lost, replication.plan.nodes),
        }

    def new(self, node: str, incarnation: int) -> Copy:
        self._last_epoch += 1
        return Copy(node, incarnation, self._last_epoch)

    def avoid_if_failed(self, copy: Copy) -> bool:
        """Returns whether it has failed or been refused, and that is news."""
        if self._replication.state(copy) not in ("refused", "failed") or copy.epoch in self._counted:
            return False
        self._counted = {copy.epoch} | (
            self._counted & {each.epoch for each in self._replication.plan.copies}
        )
        self._avoided_until[copy.node] = self._context.now + AVOID_S
        if self._replication.state(copy) == "failed":
            self.failures_expire_at = self._avoided_until[copy.node]
        return True
