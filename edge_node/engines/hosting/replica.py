"""A running copy on this node, and the part that the plan gives it: arriving, owning, departing."""

from collections.abc import Callable

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.execution.batching import TaskBatcher
from edge_node.engines.execution.containers import ModuleContainer
from edge_node.engines.execution.instance import Instance
from edge_node.engines.execution.instance_handle import Handoff
from edge_node.engines.hosting.occupancy import Occupancy
from edge_node.engines.migration.backup import Backup
from edge_node.engines.migration.checkpoints import CheckpointSender
from edge_node.engines.migration.destination import MoveDestination
from edge_node.engines.migration.fault_injection import MoveFaults
from edge_node.engines.migration.source import MoveSource
from edge_node.engines.migration.transfer import StateChannel
from fogtrail.protocol.control import CopyState
from fogtrail.protocol.plan import WITHOUT_STATE, Copy, Plan
from fogtrail.protocol.records import PlacementChange
from fogtrail.protocol.state import StateBody


class Replica:
    """One running copy of an instance, from its admission until the plan drops it.

    It is placed, or arrives by a move or a restore. It becomes the owner once it is ready and the plan says so, and
    only an owner checkpoints or departs. `state` goes from starting to ready to failed, and `on_change` hears of
    each step. A copy that has failed has closed itself.
    """

    def __init__(
        self,
        context: Context,
        clustering: Clustering,
        container: ModuleContainer,
        occupancy: Occupancy,
        batcher: TaskBatcher,
        faults: MoveFaults,
        plan: Plan,
        epoch: int,
        standby: Backup | None,
        on_change: Callable[[], None],
    ) -> None:
        self.epoch, self.module, self._occupancy = epoch, container.key[1], occupancy
        occupancy.admit(self, plan.device, context.settings.catalogue[plan.app], self.module, context.now)
        self.state: CopyState = "starting"
        self.detail = ""
        self.is_open = True
        self._context, self._clustering, self._plan, self._on_change = context, clustering, plan, on_change
        self._checkpointing: CheckpointSender | None = None
        self._move_source: MoveSource | None = None
        self._move_destination: MoveDestination | None = None
        self._has_reported_loss = False
        self.instance = Instance(
            context,
            container,
            batcher,
            plan,
            epoch,
            self._progressed,
            lambda why: self._become("failed", why),
        )
        entry = plan.modules[self.module]
        if entry.owner.epoch != epoch:
            self._origin = "migrated"
            self._move_destination = MoveDestination(
                self.instance, self._channel_to(entry.owner), entry.move, standby, faults, self._become
            )
        elif plan.deployed:
            self._origin = "restored"
            self._move_destination = MoveDestination(
                self.instance, self._channel_to(entry.backup), None, None, faults, self._become
            )
        else:
            self._origin = "placed"
            self.instance.intake.listen_from(0)
            self.instance.outlet.start_sending()
            self.instance.execute(after_pause=False)

    @property
    def is_owner(self) -> bool:
        if self._checkpointing is None or not self.is_open:
            return False
        entry = self._plan.modules.get(self.module)
        return entry is not None and entry.owner.epoch == self.epoch

    def follow(self, plan: Plan) -> None:
        self._plan = plan
        if self.is_open:
            self.instance.rewire(plan)
            self._play_part()
            self._progressed()

    def close(self, *, released: bool = False) -> None:
        if not self.is_open:
            return
        if released and self.is_owner:
            self._record_placement(None, "released")
        self._close_parts()
        self.instance.close()

    def retire(self) -> Handoff | None:
        """Ends it, and gives its state to the backup that it becomes. None unless it has the whole state."""
        if self.state != "ready" or not self.is_open:
            self.close()
            return None
        self._close_parts()
        return self.instance.retire()

    def receive(self, message: StateBody) -> None:
        if not self.is_open:
            return
        for part in (self._move_source, self._move_destination):
            if part and part.channel.peer.epoch == message.from_epoch:
                part.receive(message)
        if self._checkpointing:
            self._checkpointing.receive(message)

    def _close_parts(self) -> None:
        self.is_open = False
        self._occupancy.release(self)
        for part in (self._move_destination, self._move_source, self._checkpointing):
            if part:
                part.close()

    def _play_part(self) -> None:
        entry = self._plan.modules[self.module]
        if self.state != "ready" or entry.owner.epoch != self.epoch:
            return
        if self._checkpointing is None:
            was_replaying = self._move_destination is not None and self._move_destination.was_current
            self._checkpointing = CheckpointSender(
                self._context, self.instance, self._channel_to, was_replaying
            )
            if self._move_destination and self._origin == "migrated":
                self._context.agenda.emit(self._move_destination.record())
            self._record_placement(self._context.node.id, self._origin)
        self._checkpointing.rewire(entry)
        if self._move_source and (
            entry.move is None or entry.move.destination != self._move_source.channel.peer
        ):
            move_source, self._move_source = self._move_source, None
            move_source.call_off()
        if entry.move and self._move_source is None:
            channel = self._channel_to(entry.move.destination)
            self._move_source = MoveSource(self.instance, self._checkpointing, channel, entry.move.manner)

    def _progressed(self) -> None:
        if not self.is_open:
            return
        if self._checkpointing:
            self._checkpointing.progressed()
            if self._move_source:
                self._move_source.progressed()
            intake = self.instance.intake
            has_lost_state = intake.forgotten or (intake.began_with_gap and self._origin == "restored")
            if has_lost_state and not self._has_reported_loss:
                self._report_loss()
        elif self._move_destination:
            self._move_destination.progressed()
        elif self.instance.is_loaded:
            self._become("ready", "")

    def _become(self, state: CopyState, detail: str) -> None:
        self.state, self.detail = state, detail
        if state == "ready":
            self._play_part()
        else:
            self.close()
        self._on_change()

    def _report_loss(self) -> None:
        self._has_reported_loss = True
        device = self._plan.device
        text = (
            f"every copy of the state of {device}'s `{self.module}` was lost, so it has started again without it. "
            "Its results from here on differ from an undisturbed run's."
        )
        self._context.note("state-lost", text, "error", device, module=self.module)
        self.detail = WITHOUT_STATE
        self._on_change()

    def _record_placement(self, node: str | None, reason: str) -> None:
        plan, place = self._plan, self._clustering.place
        relations = {
            "controller": plan.controller == place.id,
            "member": plan.controller in place.members,
            "parent": plan.controller in self._clustering.children,
        }
        relation = next((name for name, holds in relations.items() if holds), "other")
        self._context.agenda.emit(
            PlacementChange(
                self._context.now,
                plan.device,
                self.module,
                node,
                plan.controller,
                self.epoch,
                reason,
                relation,
            )
        )

    def _channel_to(self, peer: Copy) -> StateChannel:
        return StateChannel(
            self._context, self._plan.device, self._plan.session, self.module, self.epoch, peer
        )
