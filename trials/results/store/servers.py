"""The nodes' modelled energy and cost, which only a simulation knows."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from fogtrail.protocol.records import NodeStatus
from trials.results.store.stored_trial import StoredTrial


@dataclass
class NodeUse:
    """One node's totals, and its statuses in order."""

    statuses: list[NodeStatus] = field(default_factory=list)

    def total(self, name: str) -> float:
        return sum(getattr(status, name) or 0.0 for status in self.statuses)

    @property
    def busy_s(self) -> float:
        return sum((status.cpu_percent or 0.0) / 100 * (status.period_s or 0.0) for status in self.statuses)


def node_uses(trial: StoredTrial) -> dict[str, NodeUse]:
    uses: dict[str, NodeUse] = defaultdict(NodeUse)
    for status in trial.records(NodeStatus):
        if status.modelled_j is not None:
            uses[status.node].statuses.append(status)
    return {node: use for node, use in uses.items() if use.total("period_s")}


def server_figures(trial: StoredTrial) -> dict[str, Any] | None:
    """`active` is the part that the work caused, and so all that a policy can change."""
    if not (uses := node_uses(trial).values()):
        return None
    names = {
        "energy_j": "modelled_j",
        "active_energy_j": "active_j",
        "cost": "cost",
        "active_cost": "active_cost",
    }
    return {
        "kind": "modelled",
        "utilisation": sum(use.busy_s for use in uses) / sum(use.total("period_s") for use in uses),
        **{key: sum(use.total(name) for use in uses) for key, name in names.items()},
    }
