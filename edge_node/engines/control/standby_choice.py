"""In `standby` mode: the node to which each of a device's instances is sent ahead."""

from msgspec.structs import replace

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.decisions import report_policy_error
from edge_node.engines.control.outlook import neighbourhood_view
from edge_node.engines.control.plan_replication import PlanReplication
from edge_node.policies import Mobility, Server
from edge_node.policies.moves import link_mbps
from fogtrail.application import Application
from fogtrail.costs import seconds_per_byte
from fogtrail.protocol.plan import Assignment

# How often the policy is asked, and for how long a new answer must hold before state that has gone ahead is wasted.
_PREDICT_EVERY_S, _CONFIRM_S = 1.0, 3.0
# How long a node that has turned a standby down, or taken its room back, is sent no other.
_AVOID_S = 30.0


class StandbyChoice:
    """The policy's prediction for one device, steadied, and what it means for each assignment's `standby`.

    A standby is chosen only for an instance on level 1, on a neighbour that has room to run it. After a handover
    the standbys stay as they are until the policy has decided the moves, so that those here can take over.
    """

    def __init__(
        self, context: Context, clustering: Clustering, replication: PlanReplication, app: Application
    ) -> None:
        self._context, self._clustering, self._replication, self._app = context, clustering, replication, app
        self._predicted: str | None = None
        # The policy's latest answer, and since when it has given it.
        self._candidate: tuple[str | None, float] = None, 0.0
        self._ask_at = 0.0
        self._avoided_until: dict[str, float] = {}
        self._is_settled = False

    def predict(self, mobility: Mobility) -> bool:
        """Asks the policy if that is due, and returns whether `choose` should then be asked again."""
        context = self._context
        if context.configuration.migration != "standby" or context.now < self._ask_at:
            return False
        self._ask_at = context.now + _PREDICT_EVERY_S - 1e-6
        byte_s = seconds_per_byte(link_mbps(context.settings.links, self._clustering.card, None))
        mobility.predicted, mobility.fill_s = (
            self._predicted,
            sum(self._replication.state_bytes.values()) * byte_s,
        )
        try:
            node = context.policy.predict(neighbourhood_view(context, self._clustering), mobility)
        except Exception:
            report_policy_error(context, self._replication.plan.device)
            return False
        if node != self._candidate[0]:
            self._candidate = node, context.now
        is_confirmed = self._predicted in (None, context.id) or context.now - self._candidate[1] >= _CONFIRM_S
        if node is not None and is_confirmed:
            self._predicted = node
        modules = self._replication.plan.modules
        return self.choose(modules) != modules

    def settle(self) -> bool:
        """The moves that follow the handover are over. Returns whether that is news to any standby."""
        was_settled, self._is_settled = self._is_settled, True
        return not was_settled and self._predicted is not None

    def choose(self, modules: dict[str, Assignment]) -> dict[str, Assignment]:
        if self._context.configuration.migration != "standby":
            return {name: replace(e, standby=None) if e.standby else e for name, e in modules.items()}
        advert = self._clustering.adverts.get(self._predicted or "")
        server = Server(advert.card) if advert else None
        if server:
            server.free_ram_mb -= server.card.load.backup_mb
        return {name: replace(e, standby=self._node(name, e, server)) for name, e in modules.items()}

    def _node(self, module: str, entry: Assignment, server: Server | None) -> str | None:
        me, present = self._context.id, entry.standby if self._is_sound(entry) else None
        if entry.move:
            return present if entry.move.from_standby and present == entry.move.destination.node else None
        if not self._is_settled:
            # A released client does not carry `standby` from one controller to the next.
            is_here = entry.next_backup and entry.next_backup.node == me != entry.owner.node
            return present or (me if is_here and self._is_usable(me) else None)
        if self._predicted is None:
            return present
        if server is None or self._predicted == entry.owner.node:
            return None
        is_wanted = present == server.id or (
            self._is_usable(server.id)
            and self._may_follow(module, entry)
            and server.has_room(self._app, [module])
        )
        if not is_wanted:
            return None
        server.take(self._app, module)
        return server.id

    def _is_sound(self, entry: Assignment) -> bool:
        replication, node = self._replication, entry.standby
        if node is None or node == entry.owner.node:
            return False
        copies = (copy for copy in entry.backups if copy.node == node)
        without_room = replication.giving_way | replication.crowded_out
        if any(not replication.is_alive(copy) or copy.epoch in without_room for copy in copies):
            self._avoided_until[node] = self._context.now + _AVOID_S
        return self._is_usable(node)

    def _is_usable(self, node: str) -> bool:
        replication = self._replication
        is_known = node == self._context.id or node in self._clustering.adverts
        is_avoided = self._context.now < self._avoided_until.get(node, 0.0) or node in replication.draining
        return (
            is_known and not is_avoided and not replication.is_lost(node) and node not in replication.flapping
        )

    def _may_follow(self, module: str, entry: Assignment) -> bool:
        lineage = self._replication.lineages.get(entry.owner.node)
        return bool(lineage and lineage[0].level == 1) and self._app.modules[module].pin in (None, 1)
