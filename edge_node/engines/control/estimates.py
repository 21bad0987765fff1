"""What the cost model says of one plan, from what its controller knows of the hierarchy."""

from collections.abc import Mapping, Sequence

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.plan_replication import PlanReplication
from fogtrail.application import Application
from fogtrail.costs import CostModel
from fogtrail.protocol.plan import Assignment
from fogtrail.routes import DEVICE, Topology, TreePosition


class PlanEstimates:
    """A plan in the cost model's terms. It has no state of its own."""

    def __init__(
        self,
        context: Context,
        clustering: Clustering,
        replication: PlanReplication,
        app: Application,
        on_device: Sequence[str],
    ) -> None:
        self._context, self._clustering, self._replication = context, clustering, replication
        self._app, self._on_device = app, on_device

    def places(self) -> tuple[TreePosition, ...]:
        lineages = (*self._replication.lineages.values(), self._clustering.lineage)
        return tuple({place.id: place for lineage in lineages for place in lineage}.values())

    def costs(self) -> CostModel:
        settings = self._context.settings
        return CostModel(
            self._app,
            Topology(self.places()),
            self._context.id,
            settings.links,
            settings.model,
            self.standbys(),
        )

    def standbys(self) -> dict[str, tuple[str, ...]]:
        """In `standby` mode any backup can take over, even one that is still being filled."""
        replication = self._replication
        if self._context.configuration.migration != "standby":
            return {}
        return {
            name: tuple(
                copy.node
                for copy in entry.backups
                if replication.is_alive(copy) and copy.node != entry.owner.node
            )
            for name, entry in replication.plan.modules.items()
            if entry.owner.node in replication.know_standby
        }

    def unfilled(self) -> dict[str, tuple[str, ...]]:
        """Those of `standbys` that lack some of the state."""
        replication = self._replication
        return {
            name: nodes
            for name, entry in replication.plan.modules.items()
            if (nodes := tuple(copy.node for copy in entry.backups if replication.state(copy) == "starting"))
        }

    def placement(self, modules: Mapping[str, Assignment]) -> dict[str, str]:
        """Without the modules on nodes that have yet to say where they stand."""
        known = self._replication.lineages
        placed = {name: entry.owner.node for name, entry in modules.items() if known.get(entry.owner.node)}
        return placed | dict.fromkeys(self._on_device, DEVICE)

    def latency_ms(self, modules: Mapping[str, Assignment]) -> float | None:
        placement = self.placement(modules)
        return (
            self.costs().critical_path_s(placement) * 1000
            if len(placement) == len(self._app.modules)
            else None
        )
