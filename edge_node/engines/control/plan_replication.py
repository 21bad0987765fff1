"""A controller's record of one plan: who has accepted which revision, and how each copy is faring."""

from collections.abc import Callable

from msgspec.structs import replace

from edge_node.engines.context import Context
from edge_node.engines.liveness import Liveness
from fogtrail.agenda import Alarm
from fogtrail.flapping import WINDOW_SILENCES
from fogtrail.protocol.control import Adopt, Attach, CopyState, CopyStatus, Propose, Status
from fogtrail.protocol.plan import WITHOUT_STATE, Copy, Plan
from fogtrail.routes import TreePosition

# A node that is up, but has not answered a revision for this many times `silence_s`, counts as lost.
_DEAF_SILENCES = 3
_PROGRESS = {"starting": 0, "ready": 1}


class PlanReplication:
    """One plan's way to the device and the nodes, and what the nodes have said of their copies.

    Each revision goes to the device, and only once the device has accepted it to the nodes. It is repeated until
    each has answered. A copy's state only goes forward. `attach` tells of nodes that the device found dead or
    flapping, before the link layer here has had time to. `on_tick` is called whenever time alone may have
    changed a state.
    """

    def __init__(
        self,
        context: Context,
        liveness: Liveness,
        plan: Plan,
        attach: Attach,
        on_tick: Callable[[], None],
    ) -> None:
        self.plan, self.term = plan, attach.term
        self.accepted: Plan | None = None
        self.device_heard_at = self._device_back_at = context.now
        self._reported_dead = attach.failed
        self._reported_flapping = attach.flapping
        self._report_expires_at = context.now + WINDOW_SILENCES * context.settings.timing.silence_s
        # The epochs of the copies that have been ready, whatever has become of them since.
        self.have_served: set[int] = set()
        self.lineages: dict[str, tuple[TreePosition, ...]] = {}
        self.draining: set[str] = set()
        # The epochs of the backups that must go, and of those that cannot be standbys.
        self.giving_way: set[int] = set()
        self.crowded_out: set[int] = set()
        # The nodes whose owners can become backups.
        self.know_standby: set[str] = set()
        # Each module's, as a running copy last said.
        self.state_bytes: dict[str, int] = {}
        self._context, self._liveness, self._on_tick = context, liveness, on_tick
        self._statuses: dict[int, CopyStatus] = {}
        self._followed: dict[str, int] = {}
        self._without_state: set[int] = set()
        self._unanswered_since: dict[str, float] = {}
        self._alarm = Alarm(context.agenda, self._tick)

    @property
    def is_followed(self) -> bool:
        """Whether the device and every node concerned have the latest revision."""
        return self.accepted is self.plan and not self._behind()

    @property
    def flapping(self) -> set[str]:
        is_fresh = self._context.now < self._report_expires_at
        return self._liveness.flapping.union(self._reported_flapping if is_fresh else ())

    @property
    def doubts_losses(self) -> bool:
        """Whether this node may just have come back from being cut off, so that others only seem to be lost."""
        now, silence_s, liveness = self._context.now, self._context.settings.timing.silence_s, self._liveness
        if liveness.is_cut_off:
            return self._is_device_silent or now < self._device_back_at + silence_s
        return now < liveness.rejoined_at + silence_s

    @property
    def _is_device_silent(self) -> bool:
        timing = self._context.settings.timing
        return self._context.now - self.device_heard_at > timing.report_s + timing.silence_s / 2

    def revise(self, draft: Plan) -> None:
        before = self.plan
        unaware = {node for node in before.dismissed if not self._follows(node, before)}
        plan = replace(draft, revision=before.revision + 1, controller=self._context.node.id)
        self.plan = plan = replace(plan, dismissed=tuple(sorted((unaware | before.nodes) - plan.nodes)))
        concerned, epochs = plan.nodes | set(plan.dismissed), {copy.epoch for copy in plan.copies}
        self._statuses = {epoch: status for epoch, status in self._statuses.items() if epoch in epochs}
        for table in (self._followed, self._unanswered_since, self.lineages):
            for node in table.keys() - concerned:
                del table[node]
        self.draining &= concerned
        self.giving_way &= epochs
        self.have_served &= epochs
        self.crowded_out &= {c.epoch for e in plan.modules.values() for c in e.backups if c.node == e.standby}
        self._liveness.watch(self, concerned)
        self.propose()

    def close(self) -> None:
        self._alarm.cancel()
        self._liveness.watch(self, set())

    def propose(self) -> None:
        plan = self.plan
        self._context.send_to_device(plan.controller, Propose(plan.device, plan.session, self.term, plan))
        self._alarm.reset(self._context.settings.timing.retry_s)

    def device_has(self, revision: int) -> None:
        if self._is_device_silent:
            self._device_back_at = self._context.now
        self.device_heard_at = self._context.now
        if self.accepted is self.plan:
            return
        if revision == self.plan.revision:
            self.accepted = self.plan
            self._send_to(self._behind())
            self._alarm.reset(self._context.settings.timing.retry_s)
        else:
            self._alarm.set(0)

    def hear(self, node: str, status: Status) -> None:
        if node not in self.plan.nodes and node not in self.plan.dismissed:
            return
        self._unanswered_since.pop(node, None)
        self._followed[node] = max(self._followed.get(node, 0), status.revision)
        self.lineages[node] = status.lineage
        # A node that holds nothing would not say when it has stopped draining. Its advert does.
        (self.draining.add if status.draining and status.copies else self.draining.discard)(node)
        self.giving_way.update(status.giving_way)
        self.crowded_out.update(status.crowded_out)
        (self.know_standby.add if status.knows_standby else self.know_standby.discard)(node)
        for copy in (*status.copies, *self._unheld(node, status)):
            # A copy only ever goes from starting to ready to failed, whatever order the news comes in.
            known = self._statuses.get(copy.epoch)
            if known is None or _PROGRESS.get(copy.state, 2) > _PROGRESS.get(known.state, 2):
                self._statuses[copy.epoch] = copy
            if copy.state == "ready":
                self.have_served.add(copy.epoch)
            if copy.detail == WITHOUT_STATE:
                self._without_state.add(copy.epoch)
            for name, entry in self.plan.modules.items():
                if copy.state_bytes is not None and copy.epoch == entry.owner.epoch:
                    self.state_bytes[name] = copy.state_bytes

    def ask_owners(self) -> None:
        """A node answers a revision that it has already with its status, and so with its state's present size."""
        if self.accepted:
            for node in sorted({entry.owner.node for entry in self.accepted.modules.values()}):
                self._context.send(node, Adopt(self.accepted))

    def state_lost(self) -> tuple[str, ...]:
        """The plan's `state_lost`, with any module whose copy has said so since."""
        plan = self.plan
        if not self._without_state:
            return plan.state_lost
        said = (name for name in plan.modules if self._without_state & plan.ends(name).keys())
        return tuple(sorted({*plan.state_lost, *said}))

    def learn_lineage(self, lineage: tuple[TreePosition, ...]) -> None:
        """From a decider, until the node has said itself where it stands."""
        self.lineages.setdefault(lineage[0].id, lineage)

    def liveness_changed(self, node: str) -> None:
        """It may have restarted, or missed revisions, so it is asked afresh."""
        if node not in self.plan.nodes and node not in self.plan.dismissed:
            return
        self._followed.pop(node, None)
        self._unanswered_since.pop(node, None)
        self._send_to([node])
        self._alarm.set(self._context.settings.timing.retry_s)

    def is_lost(self, node: str) -> bool:
        since = self._unanswered_since.get(node)
        if (
            since is not None
            and self._context.now - since > _DEAF_SILENCES * self._context.settings.timing.silence_s
        ):
            return True
        return self._liveness.is_down(node) or (
            node == self._reported_dead and not self._liveness.incarnation(node)
        )

    def state(self, copy: Copy) -> CopyState | None:
        """None while its node is lost: it may yet come back."""
        status = self._statuses.get(copy.epoch)
        if status and status.state not in _PROGRESS:
            return status.state
        if self._liveness.has_left(copy.node, copy.incarnation):
            return "missing"
        return None if self.is_lost(copy.node) else (status.state if status else "starting")

    def is_alive(self, copy: Copy) -> bool:
        return self.state(copy) in _PROGRESS

    def detail(self, copy: Copy) -> str:
        status = self._statuses.get(copy.epoch)
        return status.detail if status and status.detail else f"{copy.node} does not answer"

    def has_answered(self, node: str) -> bool:
        return node in self._followed

    def _unheld(self, node: str, status: Status) -> list[CopyStatus]:
        """A node never makes a former owner anew, so one that it does not mention is gone."""
        held = {copy.epoch for copy in status.copies} if status.revision == self.plan.revision else None
        formers = (entry.former for entry in self.plan.modules.values() if entry.former)
        return [
            CopyStatus(copy.epoch, "missing", f"{node} no longer has it")
            for copy in formers
            if copy.node == node and held is not None and copy.epoch not in held
        ]

    def _follows(self, node: str, plan: Plan) -> bool:
        return self._followed.get(node, 0) >= plan.revision

    def _behind(self) -> list[str]:
        plan = self.accepted
        return (
            []
            if plan is None
            else [n for n in sorted({*plan.nodes, *plan.dismissed}) if not self._follows(n, plan)]
        )

    def _awaited(self) -> set[str]:
        """The nodes with a copy that has yet to say that it is ready."""
        entries = self.accepted.modules.values() if self.accepted else ()
        copies = (
            c for entry in entries for c in (*entry.running_copies, *entry.backups[1:], entry.former) if c
        )
        return {
            copy.node
            for copy in copies
            if copy.epoch not in self._statuses or self._statuses[copy.epoch].state == "starting"
        }

    def _send_to(self, nodes: list[str]) -> None:
        for node in nodes:
            if self.accepted and not self._liveness.is_down(node):
                self._unanswered_since.setdefault(node, self._context.now)
                self._context.send(node, Adopt(self.accepted))

    def _tick(self) -> None:
        timing = self._context.settings.timing
        if self.accepted is not self.plan and self._context.now - self.device_heard_at < 2 * timing.silence_s:
            self.propose()
        waiting = sorted(
            node
            for node in {*self._behind(), *self._awaited(), *self._unanswered_since}
            if not self._liveness.is_down(node)
        )
        if waiting:
            self._send_to(waiting)
            self._alarm.set(timing.retry_s)
        self._on_tick()
