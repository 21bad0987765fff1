"""The owner's side of its backups: it keeps each current by the changes or by the inputs, whichever is less."""

from collections.abc import Callable
from dataclasses import dataclass

from edge_node.engines.context import Context
from edge_node.engines.events import EnteredPhase
from edge_node.engines.execution.instance import Instance
from edge_node.engines.execution.journal import Journal
from edge_node.engines.migration.phases import MoveMachine
from edge_node.engines.migration.transfer import StateChannel, TransferSender
from edge_node.engines.state_mirror import Changes, size_bytes
from fogtrail.agenda import Alarm
from fogtrail.application import ACTUATOR
from fogtrail.network.demand import INPUT_ENVELOPE_BYTES
from fogtrail.protocol.plan import Assignment, Copy
from fogtrail.protocol.state import INPUTS_KEY, Got, Holds, Mismatch, StateBody

# A standby is sent its inputs this many times in `checkpoint_s`, so that it has little left to replay.
_STANDBY_SENDS = 10
# A checkpoint waits a little for the device to take results of this size, rather than carry them too.
_LARGE_RESULTS_BYTES, _LOOK_AGAIN_S = 256 << 10, 0.01
# The weight of the latest interval in the estimate of what inputs save.
_SMOOTHING = 0.3


@dataclass
class _Target:
    channel: StateChannel
    # What the backup is known to hold, and what it will hold once it has replayed all that it has been sent.
    position: int | None = None
    sent_to: int = 0
    sending: TransferSender | None = None
    # Whether it has said that it would replay inputs.
    replays: bool = False
    # While it is a standby.
    ahead: MoveMachine | None = None


class _FeedChoice:
    """A running comparison of the bytes that an instance changes with the bytes of its inputs.

    Running a module twice has its price, so inputs must save at least a chunk in each checkpoint.
    """

    def __init__(self, context: Context, instance: Instance, prefers_inputs: bool) -> None:
        self.prefers_inputs = prefers_inputs
        self._context, self._instance = context, instance
        self._mark = context.now, instance.position, instance.input_bytes
        self._saved_bytes: float | None = None

    @property
    def is_known(self) -> bool:
        return self._saved_bytes is not None

    def measure(self) -> None:
        context, instance, (since_s, since, input_bytes) = self._context, self._instance, self._mark
        intervals = (context.now - since_s) / context.settings.timing.checkpoint_s
        if instance.position == since or (intervals < 0.9 and (self.is_known or self.prefers_inputs)):
            return
        outputs = sum(len(item[0]) for _, item in instance.outlet.log.since(since))
        inputs = instance.input_bytes - input_bytes + INPUT_ENVELOPE_BYTES * (instance.position - since)
        saved = (size_bytes(instance.store.changes(since)) + outputs - inputs) / max(1.0, intervals)
        before = saved if self._saved_bytes is None else self._saved_bytes
        self._saved_bytes = before + _SMOOTHING * (saved - before)
        self.prefers_inputs = self._saved_bytes > context.settings.limits.chunk_kb * 1024
        self._mark = context.now, instance.position, instance.input_bytes


class CheckpointSender:
    """An owner's care of its backups, with one transfer at a time to each.

    Senders may forget only what every backup in the plan holds, so any one of those can restore. Inputs count as
    held only when the backup has replayed them and got the owner's outcomes. `prefers_inputs` is the first guess.
    """

    def __init__(
        self,
        context: Context,
        instance: Instance,
        channel_to: Callable[[Copy], StateChannel],
        prefers_inputs: bool,
    ) -> None:
        self._context, self._instance, self._channel_to = context, instance, channel_to
        self._targets: dict[int, _Target] = {}
        self._alarm = Alarm(context.agenda, self._checkpoint)
        # When the last round began: the instance's position, and its count of input bytes.
        self._begun_at = instance.position, instance.input_bytes
        # The first wait is cut short at random, or users who began together would always be checkpointed together.
        self._is_first_wait = True
        self._waits_until: float | None = None
        self._feed, self._is_repeatable = _FeedChoice(context, instance, prefers_inputs), False
        # A move's destination replays from here, so the senders must keep it.
        self.held_from: int | None = None

    def rewire(self, entry: Assignment) -> None:
        instance = self._instance
        self._is_repeatable = instance.app.modules[instance.module].deterministic and not entry.diverged
        self._tend_journal()
        known, self._targets = self._targets, {}
        for copy in entry.backups:
            target = known.pop(copy.epoch) if copy.epoch in known else _Target(self._channel_to(copy))
            self._targets[copy.epoch] = target
            if target.position is None and target.sending is None:
                # After a move the backup may hold nearly everything. It says how much if this is too little.
                is_inherited = instance.lineage != target.channel.epoch
                self._send_changes(target, instance.position if is_inherited else None)
            self._follow_phases(target, is_standby=copy.node == entry.standby)
        for target in known.values():
            if target.sending:
                target.sending.cancel()
        self.release()

    def close(self) -> None:
        for target in self._targets.values():
            if target.sending:
                target.sending.cancel()
        self._targets, self._instance.journal = {}, None
        self._alarm.cancel()

    def progressed(self) -> None:
        instance, limits = self._instance, self._context.settings.limits
        tasks, size = instance.intake.position - self._begun_at[0], instance.input_bytes - self._begun_at[1]
        if 4 * tasks >= limits.buffer_tasks or 4 * size >= limits.buffer_mb * 2**20:
            self._checkpoint()
        elif tasks and self._alarm.entry is None:
            share, self._is_first_wait = self._context.random.random() if self._is_first_wait else 1.0, False
            self._alarm.set(share * self._interval_s)

    def receive(self, message: StateBody) -> None:
        target = self._targets.get(message.from_epoch)
        if target is None:
            return
        if isinstance(message, Holds):
            self._hear_holds(target, message)
        elif isinstance(message, Got) and target.sending:
            target.sending.got(message)
        elif isinstance(message, Mismatch) and target.sending and message.transfer == target.sending.number:
            target.sending.cancel()
            self._send_changes(target, message.position)

    def release(self) -> None:
        positions = [target.position or 0 for target in self._targets.values()]
        if positions:
            durable = min(positions if self.held_from is None else [*positions, self.held_from])
            self._instance.intake.make_durable(durable)
            self._instance.store.forget_deletions_before(durable)
            if self._instance.journal:
                self._instance.journal.forget_before(min(positions))

    @property
    def _interval_s(self) -> float:
        has_standby = any(target.ahead and self._takes_inputs(target) for target in self._targets.values())
        return self._context.settings.timing.checkpoint_s / (_STANDBY_SENDS if has_standby else 1)

    def _hear_holds(self, target: _Target, holds: Holds) -> None:
        target.replays = holds.replays
        if holds.position is not None and target.position is not None:
            # It may be ahead of what it has been sent, as a former owner is. Only that much is counted.
            sent_to = target.sending.header.position if target.sending else target.sent_to
            target.position = max(target.position, min(holds.position, sent_to))
            self.release()

    def _awaits_device(self) -> bool:
        context, instance = self._context, self._instance
        is_last = list(instance.app.successors[instance.module]) == [ACTUATOR]
        has_room = 2 * (instance.input_bytes - self._begun_at[1]) < context.settings.limits.buffer_mb * 2**20
        if is_last and has_room and instance.outlet.log.size_bytes >= _LARGE_RESULTS_BYTES:
            self._waits_until = self._waits_until or context.now + context.settings.timing.retry_s
            if context.now < self._waits_until:
                return True
        self._waits_until = None
        return False

    def _checkpoint(self) -> None:
        instance = self._instance
        if self._awaits_device():
            self._alarm.reset(_LOOK_AGAIN_S)
            return
        if self._is_repeatable:
            self._feed.measure()
            self._tend_journal()
        for target in self._targets.values():
            if target.sending is None and target.position != instance.position:
                self._begun_at = instance.position, instance.input_bytes
                self._alarm.cancel()
                self._update(target)

    def _tend_journal(self) -> None:
        """It is kept until inputs are known not to pay, so that the first checkpoint can be the cheaper too."""
        instance = self._instance
        if not self._is_repeatable or (self._feed.is_known and not self._feed.prefers_inputs):
            instance.journal = None
        elif instance.journal is None:
            instance.journal = Journal(instance.position)

    def _takes_inputs(self, target: _Target) -> bool:
        return target.replays and self._feed.prefers_inputs and self._instance.journal is not None

    def _update(self, target: _Target) -> None:
        journal, since = self._instance.journal, target.sent_to
        if journal and journal.first <= since and self._takes_inputs(target):
            self._send(target, since, {INPUTS_KEY: (since, journal.packed(since))}, is_inputs=True)
        else:
            self._send_changes(target, target.position)

    def _send_changes(self, target: _Target, since: int | None) -> None:
        store = self._instance.store
        if since is not None and since < store.horizon:
            since = None
        self._send(target, since, store.changes(since), is_inputs=False)

    def _send(self, target: _Target, since: int | None, content: Changes, *, is_inputs: bool) -> None:
        instance = self._instance
        header = instance.header("inputs" if is_inputs else "checkpoint", since)
        if self._is_repeatable and target.channel.peer.node != self._context.id:
            header.inputs_follow = self._feed.prefers_inputs

        def done() -> None:
            target.sending, target.sent_to = None, header.position
            if not is_inputs:
                target.position = header.position
                self._follow_phases(target, is_standby=target.ahead is not None)
                self.release()
            if not is_inputs and since is None and header.inputs_follow:
                # All that came while the snapshot was on its way. A move may be waiting for it.
                self._update(target)
            elif target.position != instance.position:
                self._alarm.set(self._interval_s)
                self.progressed()

        outputs = [] if is_inputs else instance.outlet.log.since(since or 0)
        target.sending = TransferSender(target.channel, header, outputs, content, done)

    def _follow_phases(self, target: _Target, *, is_standby: bool) -> None:
        if not is_standby:
            target.ahead = None
            return
        if target.ahead is None:
            target.ahead = MoveMachine("standby", "prefill")
            self._context.agenda.emit(EnteredPhase("prefill"))
        if target.ahead.phase == "prefill" and target.position is not None:
            self._context.agenda.emit(EnteredPhase(target.ahead.take("filled")))
