"""A backup: it keeps an instance's latest checkpoint, and gives it to a new owner, or to a move's destination."""

import copy
from collections.abc import Callable

from edge_node.engines.context import Context
from edge_node.engines.events import EnteredPhase
from edge_node.engines.execution.containers import ModuleContainer
from edge_node.engines.execution.instance_handle import Handoff, HeldState
from edge_node.engines.execution.journal import unpack
from edge_node.engines.execution.spare_room import Resources, SpareRoom
from edge_node.engines.migration.phases import SIDE_BY_SIDE_TASKS, MoveMachine
from edge_node.engines.migration.replay import Replayer
from edge_node.engines.migration.standby_account import StandbyAccount, StandbyOutcome
from edge_node.engines.migration.transfer import StateChannel, TransferReceiver, TransferSender
from edge_node.engines.state_mirror import Changes, StateMirror, size_bytes
from fogtrail.flows.log import Log
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.state import INPUTS_KEY, Chunk, Got, Header, Holds, StateBody, Want
from fogtrail.protocol.tasks import Item


class Backup:
    """An instance's latest whole checkpoint, in memory. A *standby* is a backup on the user's next node.

    It listens only to the plan's owner. A checkpoint is applied whole or not at all, and never takes it back.
    It is *warm* while a container holds its state too: as a standby, or to replay inputs. It takes only spare room.
    Once it has lent its state to a move's destination it stands still, since that replays from the same position.

    `on_change` hears when it gets its first checkpoint, and when it gives way.
    """

    def __init__(
        self,
        context: Context,
        container: ModuleContainer,
        room: SpareRoom,
        plan: Plan,
        epoch: int,
        on_change: Callable[[], None],
    ) -> None:
        self.module, self.is_open = container.key[1], True
        # Whether another user needs its memory; and whether it is meant to be a standby, but has no room for that.
        self.is_giving_way = self.is_crowded_out = False
        # A move's destination that waits for it to be current.
        self.on_progress: Callable[[], None] | None = None
        self._context, self._container, self._room, self._epoch = context, container, room, epoch
        self._app, self._plan, self._on_change = context.settings.catalogue[plan.app], plan, on_change
        self._state: HeldState | None = None
        self._replayer: Replayer | None = None
        # The transfer that is coming in: a whole new state, or else what to add to the present one.
        self._incoming: HeldState | None = None
        self._staged_outputs: list[tuple[int, Item]] = []
        self._staged: Changes = {}
        self._receiving: TransferReceiver | None = None
        self._restoring: TransferSender | None = None
        # The owner's last header, and whether that was a snapshot whose inputs have yet to come.
        self._header: Header | None = None
        self._awaits_inputs = False
        self._replay_again_at = 0.0
        self._lent_to: int | None = None
        self._ahead: MoveMachine | None = None
        # For as long as it is a standby.
        self.account: StandbyAccount | None = None
        self._keeps_container = False

    @property
    def has_checkpoint(self) -> bool:
        return self._state is not None

    @property
    def store(self) -> StateMirror | None:
        return self._state.store if self._state else None

    @property
    def is_standby(self) -> bool:
        return self._ahead is not None

    @property
    def is_current(self) -> bool:
        """Whether it has applied all that it has been sent, and no backlog of inputs is on its way."""
        is_idle = self._replayer is None or self._replayer.is_idle
        return self._state is not None and self._incoming is None and is_idle and not self._awaits_inputs

    @property
    def is_verified(self) -> bool:
        """Whether it has repeated as many of the owner's tasks as a live move would compare."""
        replayer = self._replayer
        return replayer is not None and replayer.verified >= min(SIDE_BY_SIDE_TASKS, replayer.state.position)

    def inherit(self, handoff: Handoff) -> None:
        """The state of the instance's former owner, on this node."""
        self._state = handoff.state
        self._warm(handoff)

    def rewire(self, plan: Plan) -> None:
        self._plan, entry = plan, plan.modules[self.module]
        if self._receiving is None or self._receiving.channel.peer != entry.owner:
            self._stop_restoring()
            channel = StateChannel(
                self._context, plan.device, plan.session, self.module, self._epoch, entry.owner
            )
            self._receiving = TransferReceiver(channel, self)
            self._header, self._incoming, self._awaits_inputs = None, None, False
        if entry.move is None or entry.move.destination.epoch != self._lent_to:
            self._lent_to = None
        if entry.standby != self._context.id:
            self.is_crowded_out = False
            self._settle("unused")
        elif not (self._ahead or self.is_crowded_out or self.is_giving_way) and self._lent_to is None:
            self._become_standby()
        # No sooner, so that it does not slow the start of the containers that are needed now.
        if plan.deployed and not self._keeps_container and self._context.node.slots:
            self._keeps_container = True
            self._container.keep_running(+1)
        self._tend_replayer()
        self._take_room()

    def lend(self, epoch: int) -> Handoff:
        """Gives a move's destination here a copy of the state, and the handle that holds it. It must be current."""
        assert self._state is not None
        self._settle("used")
        replayer, self._replayer, self._lent_to, self.on_progress = self._replayer, None, epoch, None
        state = HeldState(copy.copy(self._state.store), copy.copy(self._state.log), self._state.lineage)
        return Handoff(state, replayer.release() if replayer else None)

    def give_way(self, *, memory_too: bool) -> None:
        """Even with `memory_too` it keeps its checkpoint, until the controller has filled another backup."""
        self.is_crowded_out |= self.is_standby
        self.is_giving_way |= memory_too
        self._settle("gave-way")
        self._cool()
        self._take_room()
        self._on_change()

    def close(self, *, released: bool = False) -> None:
        self._settle("ended" if released else "unused")
        self._stop_restoring()
        self._cool()
        self._room.record(self, Resources())
        # The receiver refers back to this backup, whose state would then wait for the collector.
        self.is_open, self._receiving, self._state, self._incoming = False, None, None, None
        if self._keeps_container:
            self._container.keep_running(-1)

    def receive(self, message: StateBody) -> None:
        if self._receiving is None or message.from_epoch != self._receiving.channel.peer.epoch:
            return
        if isinstance(message, Chunk) and self._lent_to is None:
            if self.account:
                self.account.received(message)
            self._receiving.receive(message)
            if self.on_progress:
                self.on_progress()
        elif isinstance(message, Got) and self._restoring:
            self._restoring.got(message)
        elif isinstance(message, Want) and self._restoring is None:
            state = self._state or self._new_state(0)
            header = Header("restore", None, state.position, 0, state.log.floor, state.store.horizon)
            outputs, changes = state.log.since(0), state.store.changes(None)
            self._restoring = TransferSender(self._receiving.channel, header, outputs, changes, lambda: None)

    def begin(self, header: Header) -> bool:
        is_first, self._header = self._header is None, header
        self._staged_outputs, self._staged = [], {}
        self._incoming = self._new_state(header.lineage) if header.since is None else None
        self._tend_replayer()
        can_apply = self._can_apply(header)
        # The owner has to know before a snapshot ends whether inputs may follow it.
        if is_first or header.since is None or not can_apply:
            self._tell_owner(always=header.purpose == "inputs")
        return can_apply

    def holds(self, header: Header) -> int | None:
        return self._state.position if self._state and header.lineage == self._state.lineage else None

    def take(self, header: Header, outputs: list[tuple[int, Item]], changes: Changes) -> None:
        if self._incoming:
            self._apply(self._incoming, outputs, changes)
        else:
            self._staged_outputs += outputs
            self._staged |= changes

    def finish(self, header: Header) -> None:
        held, incoming, self._incoming = self._state, self._incoming, None
        outputs, changes = self._staged_outputs, self._staged
        self._staged_outputs, self._staged = [], {}
        if header.purpose == "inputs":
            if self._replayer and self._can_apply(header):
                self._replayer.enqueue(unpack(changes[INPUTS_KEY][1] or b""), header.position)
        # The source of a live move can have been ahead of its destination.
        elif header.position >= (self.holds(header) or 0):
            self._state = state = incoming or held
            assert state is not None
            if self._replayer and not self._replayer.is_idle:
                self._cool()
            self._apply(state, outputs, changes)
            state.log.skip_to(header.position)
        self._awaits_inputs = incoming is not None and bool(header.inputs_follow)
        self._tend_replayer()
        self._forget()
        if header.inputs_follow or header.purpose == "inputs":
            self._tell_owner(always=True)
        if held is None:
            self._follow_phases()
            self._on_change()

    def _can_apply(self, header: Header) -> bool:
        position = self.holds(header)
        if header.since is None or position is None:
            return header.since is None
        if header.purpose == "inputs":
            return self._replayer is not None and header.since <= max(position, self._replayer.queued_to)
        return header.since <= position

    def _apply(self, state: HeldState, outputs: list[tuple[int, Item]], changes: Changes) -> None:
        for seq, item in outputs:
            state.log.append(seq, item)
        for key, (changed_at, value) in changes.items():
            state.store.write(key, changed_at, value)
        if changes and self._replayer and self._replayer.state is state:
            self._replayer.load(changes)

    def _forget(self) -> None:
        if self._state and self._header and self._header.lineage == self._state.lineage:
            self._state.log.forget_before(self._header.floor)
            self._state.store.forget_deletions_before(self._state.position)

    def _tell_owner(self, *, always: bool) -> None:
        """Only an owner that has spoken of inputs understands this, and silence means that it does not replay."""
        header, would_replay = self._header, self._replayer is not None or self._may_warm()
        if self._receiving and header and header.inputs_follow is not None and (always or would_replay):
            channel = self._receiving.channel
            channel.send(Holds(*channel.address, self.holds(header), would_replay))

    def _take_room(self) -> None:
        self._room.record(self, self._demand(is_warm=self._replayer is not None))

    def _demand(self, *, is_warm: bool) -> Resources:
        """Beside a running copy of its instance it shares that one's values, and takes nothing."""
        entry, me = self._plan.modules.get(self.module), self._context.id
        if entry is None or self.is_giving_way or any(each.node == me for each in entry.running_copies):
            return Resources()
        ram_mb = self._app.modules[self.module].ram_mb
        return Resources(int(self.is_standby), ram_mb, self._app.demand_mips(self.module) if is_warm else 0.0)

    def _may_warm(self) -> bool:
        context = self._context
        if self.is_giving_way or self._lent_to is not None or context.now < self._replay_again_at:
            return False
        is_beside_owner = self._plan.modules[self.module].owner.node == context.id
        return (
            bool(context.node.slots)
            and not is_beside_owner
            and self._room.has(self._demand(is_warm=True), self)
        )

    def _tend_replayer(self) -> None:
        """A snapshot is loaded as it comes, since loading it all at once would hold up the container's users."""
        state, header = self._incoming or self._state, self._header
        # A former owner stays warm until it has heard from the new one.
        is_wanted = self.is_standby or (bool(header.inputs_follow) if header else self._replayer is not None)
        if self._replayer and not (is_wanted and self._replayer.state is state):
            self._cool()
        if state and self._replayer is None and is_wanted and self._may_warm():
            self._warm(Handoff(state))

    def _warm(self, handoff: Handoff) -> None:
        self._replayer = Replayer(
            self._context, self._container, self._plan.device, handoff, self._replayed, self._replay_failed
        )
        self._take_room()

    def _cool(self) -> None:
        replayer, self._replayer = self._replayer, None
        if replayer:
            replayer.release().leave()
            self._take_room()

    def _replayed(self, micros: int | None) -> None:
        if micros is not None and self._replayer:
            if self.account:
                self.account.micros += micros
            if self._replayer.is_idle:
                self._forget()
                self._tell_owner(always=True)
        if self.on_progress:
            self.on_progress()

    def _replay_failed(self, has_diverged: bool) -> None:
        """The owner sends changes instead, from the last task that matched."""
        context, device = self._context, self._plan.device
        self._replay_again_at = (
            float("inf") if has_diverged else context.now + 2 * context.settings.timing.start_s
        )
        self._cool()
        self._tell_owner(always=True)
        if has_diverged:
            text = (
                f"the backup of {device}'s `{self.module}` on {context.id} gave different outputs or state for "
                "the same inputs, so it is sent changes instead. Set `deterministic = false` on it, or remove "
                "its randomness."
            )
            context.note("diverged", text, "warning", device, module=self.module)
        if self.on_progress:
            self.on_progress()

    def _become_standby(self) -> None:
        self._ahead = MoveMachine("standby", "prefill")
        self.account = StandbyAccount(self._context, self._plan.device, self.module)
        self._context.agenda.emit(EnteredPhase("prefill"))
        self._follow_phases()

    def _follow_phases(self) -> None:
        if self._ahead and self._state:
            self._context.agenda.emit(EnteredPhase(self._ahead.take("filled")))

    def _settle(self, outcome: StandbyOutcome) -> None:
        account, self.account, self._ahead = self.account, None, None
        if account:
            state = self._incoming or self._state
            account.settle(outcome, size_bytes(state.store.changes(None)) if state else 0)

    def _new_state(self, lineage: int) -> HeldState:
        return HeldState(self._context.new_store(self._app, self.module), Log(), lineage)

    def _stop_restoring(self) -> None:
        if self._restoring:
            self._restoring.cancel()
        self._restoring = None
