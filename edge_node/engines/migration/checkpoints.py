"""Checkpoints: the owner that sends them, and the backup that keeps them."""

from collections.abc import Callable
from dataclasses import dataclass

from edge_node.engines.context import Context
from edge_node.engines.execution.containers import ModuleContainer
from edge_node.engines.execution.instance import Instance
from edge_node.engines.migration.transfer import WINDOW, StateChannel, TransferReceiver, TransferSender
from edge_node.engines.state_mirror import Changes
from fogtrail.agenda import Alarm
from fogtrail.flows.log import Log
from fogtrail.protocol.plan import Copy, Plan
from fogtrail.protocol.state import Chunk, Got, Header, Mismatch, StateBody, Want
from fogtrail.protocol.tasks import Item

# A move is waited for and a checkpoint is not, so a large one only trickles while a move needs the link.
_WINDOW_BESIDE_A_MOVE = 1


@dataclass
class _Target:
    channel: StateChannel
    # What the backup is known to hold.
    position: int | None = None
    sending: TransferSender | None = None


class CheckpointSender:
    """An owner's care of its backups: it sends each what has changed, one checkpoint at a time.

    Senders may forget only what every backup in the plan holds, so any one of those can restore.
    """

    def __init__(
        self, context: Context, instance: Instance, channel_to: Callable[[Copy], StateChannel]
    ) -> None:
        self._context, self._instance, self._channel_to = context, instance, channel_to
        self._targets: dict[int, _Target] = {}
        self._alarm = Alarm(context.agenda, self._checkpoint)
        # When the last round began: the instance's position, and its count of input bytes.
        self._begun_at = instance.position, instance.input_bytes
        # The first wait is cut short at random, or users who began together would always be checkpointed together.
        self._is_first_wait = True
        # A move's destination replays from here, so the senders must keep it.
        self.held_from: int | None = None

    def rewire(self, backups: list[Copy]) -> None:
        known, self._targets = self._targets, {}
        for copy in backups:
            target = known.pop(copy.epoch) if copy.epoch in known else _Target(self._channel_to(copy))
            self._targets[copy.epoch] = target
            if target.position is None and target.sending is None:
                # After a move the backup may hold nearly everything. It says how much if this is too little.
                is_inherited = self._instance.lineage != target.channel.epoch
                self._send(target, self._instance.position if is_inherited else None)
        for target in known.values():
            if target.sending:
                target.sending.cancel()
        self.release()

    def close(self) -> None:
        self.rewire([])
        self._alarm.cancel()

    def progressed(self) -> None:
        instance, limits = self._instance, self._context.settings.limits
        tasks, size = instance.intake.position - self._begun_at[0], instance.input_bytes - self._begun_at[1]
        if 4 * tasks >= limits.buffer_tasks or 4 * size >= limits.buffer_mb * 2**20:
            self._checkpoint()
        elif tasks and self._alarm.entry is None:
            share, self._is_first_wait = self._context.random.random() if self._is_first_wait else 1.0, False
            self._alarm.set(share * self._context.settings.timing.checkpoint_s)

    def receive(self, message: StateBody) -> None:
        target = self._targets.get(message.from_epoch)
        if target is None or target.sending is None:
            return
        if isinstance(message, Got):
            # The move may itself be waiting for a second backup to fill.
            gives_way = self.held_from is not None and len(self._targets) == 1
            target.sending.window = _WINDOW_BESIDE_A_MOVE if gives_way else WINDOW
            target.sending.got(message)
        elif isinstance(message, Mismatch) and message.transfer == target.sending.number:
            target.sending.cancel()
            self._send(target, message.position)

    def release(self) -> None:
        positions = [target.position or 0 for target in self._targets.values()]
        if positions:
            durable = min(positions if self.held_from is None else [*positions, self.held_from])
            self._instance.intake.make_durable(durable)
            self._instance.store.forget_deletions_before(durable)

    def _checkpoint(self) -> None:
        for target in self._targets.values():
            if target.sending is None and target.position != self._instance.position:
                self._begun_at = self._instance.position, self._instance.input_bytes
                self._alarm.cancel()
                self._send(target, target.position)

    def _send(self, target: _Target, since: int | None) -> None:
        instance = self._instance
        if since is not None and since < instance.store.horizon:
            since = None
        header = instance.header("checkpoint", since)

        def done() -> None:
            target.position, target.sending = header.position, None
            self.release()
            if header.position != instance.position:
                self._alarm.set(self._context.settings.timing.checkpoint_s)
                self.progressed()

        outputs, changes = instance.outlet.log.since(since or 0), instance.store.changes(since)
        target.sending = TransferSender(target.channel, header, outputs, changes, done)


class Backup:
    """An instance's latest whole checkpoint, in memory, which it gives to a new owner.

    It listens only to the plan's owner. A checkpoint is applied whole or not at all, and never takes it back.
    """

    def __init__(
        self,
        context: Context,
        container: ModuleContainer,
        plan: Plan,
        epoch: int,
        on_first: Callable[[], None],
    ) -> None:
        self._context, self._container, self._epoch, self._on_first = context, container, epoch, on_first
        self._app, self._module = context.settings.catalogue[plan.app], container.key[1]
        self._store, self._log = context.new_store(self._app, self._module), Log()
        self._lineage: int | None = None
        self._staged_outputs: list[tuple[int, Item]] = []
        self._staged: Changes = {}
        self._receiving: TransferReceiver | None = None
        self._restoring: TransferSender | None = None
        self._keeps_container = False

    @property
    def has_checkpoint(self) -> bool:
        return self._lineage is not None

    def rewire(self, plan: Plan) -> None:
        owner = plan.modules[self._module].owner
        if self._receiving is None or self._receiving.channel.peer != owner:
            self._stop_restoring()
            channel = StateChannel(self._context, plan.device, plan.session, self._module, self._epoch, owner)
            self._receiving = TransferReceiver(channel, self)
        # No sooner, so that it does not slow the start of the containers that are needed now.
        if plan.deployed and not self._keeps_container and self._context.node.slots:
            self._keeps_container = True
            self._container.stand_by(+1)

    def close(self) -> None:
        self._stop_restoring()
        # It refers back to this backup, whose state would then wait for the collector.
        self._receiving = None
        if self._keeps_container:
            self._container.stand_by(-1)

    def receive(self, message: StateBody) -> None:
        if self._receiving is None or message.from_epoch != self._receiving.channel.peer.epoch:
            return
        if isinstance(message, Chunk):
            self._receiving.receive(message)
        elif isinstance(message, Got) and self._restoring:
            self._restoring.got(message)
        elif isinstance(message, Want) and self._restoring is None:
            header = Header("restore", None, self._log.end, 0, self._log.floor, self._store.horizon)
            outputs, changes = self._log.since(0), self._store.changes(None)
            self._restoring = TransferSender(self._receiving.channel, header, outputs, changes, lambda: None)

    def begin(self, header: Header) -> bool:
        self._staged_outputs, self._staged = [], {}
        return header.since is None or (header.lineage == self._lineage and header.since <= self._log.end)

    def holds(self, header: Header) -> int | None:
        return self._log.end if header.lineage == self._lineage else None

    def take(self, header: Header, outputs: list[tuple[int, Item]], changes: Changes) -> None:
        self._staged_outputs += outputs
        self._staged |= changes

    def finish(self, header: Header) -> None:
        outputs, changes = self._staged_outputs, self._staged
        self._staged_outputs, self._staged = [], {}
        if header.lineage == self._lineage and header.position < self._log.end:
            return  # The source of a live move was ahead of its destination.
        if header.since is None:
            self._store, self._log = self._context.new_store(self._app, self._module), Log()
        for seq, item in outputs:
            self._log.append(seq, item)
        self._log.skip_to(header.position)
        self._log.forget_before(header.floor)
        for key, (changed_at, value) in changes.items():
            self._store.write(key, changed_at, value)
        self._store.forget_deletions_before(header.position)
        is_first, self._lineage = self._lineage is None, header.lineage
        if is_first:
            self._on_first()

    def _stop_restoring(self) -> None:
        if self._restoring:
            self._restoring.cancel()
        self._restoring = None
