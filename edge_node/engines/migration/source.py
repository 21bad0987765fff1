"""The source's side of a move: what it does in each of the phases of `migration.phases`."""

from edge_node.engines.events import EnteredPhase
from edge_node.engines.execution.instance import Instance
from edge_node.engines.execution.journal import Digests
from edge_node.engines.migration.checkpoints import CheckpointSender
from edge_node.engines.migration.phases import MoveMachine, Step
from edge_node.engines.migration.transfer import StateChannel, TransferSender
from edge_node.engines.state_mirror import Changes, size_bytes
from fogtrail.protocol.state import Compare, Compared, Got, Need, StateBody, Stepped, Want
from fogtrail.site import Mode

# Pre-copy stops once what is left is this small, has ceased to shrink, or has had this many rounds.
_SMALL_BYTES = 256 * 1024
_SHRINKING = 0.8
_MOST_ROUNDS = 8


class MoveSource:
    """The source of one move.

    It stays the owner, with its state whole, until the plan changes; so it can always take up serving again.
    The senders keep every input from the last snapshot on, since the destination may have to replay them.
    """

    def __init__(
        self, instance: Instance, checkpointing: CheckpointSender, channel: StateChannel, mode: Mode
    ) -> None:
        self.channel = channel
        self._instance, self._checkpointing, self._context = instance, checkpointing, channel.context
        self._machine = MoveMachine(mode)
        # The transfer of the present phase. In `stop` there is none until the running batch has ended.
        self._sending: TransferSender | None = None
        # The destination's clock when it asked, and ours.
        self._asked_at = 0.0, 0.0
        self._stopped_at: float | None = None
        # The position of the last snapshot, and the values whose keys alone were sent with it.
        self._copied_to: int | None = None
        self._withheld: Changes = {}
        self._rounds = self._round_bytes = 0
        # It waits here until this copy has come as far as the destination had.
        self._comparison: Compare | None = None
        self._context.agenda.emit(EnteredPhase("start"))

    def close(self) -> None:
        if self._sending:
            self._sending.cancel()
        self._instance.digests = self._checkpointing.held_from = None

    def call_off(self) -> None:
        self.close()
        self._checkpointing.release()
        if self._stopped_at is not None:
            self._instance.execute(after_pause=True)

    def receive(self, message: StateBody) -> None:
        phase = self._machine.phase
        if isinstance(message, Want) and phase == "start":
            self._asked_at = message.t, self._context.now
            if self._can_send_changes(message):
                self._copied_to = message.since
            self._take("asked")
        elif isinstance(message, Stepped):
            # It only tells, so it may be lost or late.
            if self._machine.after(message.step):
                self._take(message.step)
        elif isinstance(message, Compare):
            self._comparison = message
            self.progressed()
        elif isinstance(message, Got) and self._sending:
            self._sending.got(message)
        elif isinstance(message, Need) and self._sending and phase == "fetch":
            self._sending.hurry(message.key)

    def progressed(self) -> None:
        instance, comparison = self._instance, self._comparison
        if self._machine.phase == "stop" and self._sending is None and instance.is_still:
            self._send_the_rest()
        if comparison and instance.digests and instance.position >= comparison.position:
            self._comparison = None
            same = instance.digests.before(comparison.position) == comparison.digest
            self.channel.send(Compared(*self.channel.address, same, instance.position))
            # The comparison can overtake the snapshot's last acknowledgement, and can be repeated.
            if self._machine.phase == "copy":
                self._take("copied")
            if self._machine.phase == "catch_up":
                self._take("compared")

    def _can_send_changes(self, want: Want) -> bool:
        instance = self._instance
        if want.since is None or want.lineage != instance.lineage:
            return False
        return instance.store.horizon <= want.since <= instance.position

    def _take(self, step: Step) -> None:
        before, phase = self._machine.phase, self._machine.take(step)
        if phase != before:
            self._context.agenda.emit(EnteredPhase(phase))
        if phase == "copy":
            self._copy()
        elif phase == "stop":
            self._stopped_at, self._sending = self._context.now, None
            self._instance.pause()
            self.progressed()
        elif phase == "fetch":
            self._send(self._withheld)

    def _copy(self) -> None:
        if self._machine.purpose == "base":
            self._instance.digests = Digests()
        changes = self._instance.store.changes(self._copied_to)
        self._rounds, self._round_bytes = self._rounds + 1, size_bytes(changes)
        self._send(changes)

    def _send_the_rest(self) -> None:
        changes = self._instance.store.changes(self._copied_to)
        if self._machine.purpose == "keys":
            self._withheld = {key: entry for key, entry in changes.items() if entry[1] is not None}
            changes = {key: (at, None if value is None else b"") for key, (at, value) in changes.items()}
        self._send(changes)

    def _send(self, changes: Changes) -> None:
        instance, now, purpose = self._instance, self._context.now, self._machine.purpose
        assert purpose is not None
        header = instance.header(purpose, self._copied_to)
        header.echo, header.held_s = self._asked_at[0], now - self._asked_at[1]
        header.stopped_s = 0.0 if self._stopped_at is None else now - self._stopped_at
        outputs = instance.outlet.log.since(self._copied_to or 0)
        self._copied_to = self._checkpointing.held_from = instance.position
        self._sending = TransferSender(self.channel, header, outputs, changes, self._delivered)

    def _delivered(self) -> None:
        match self._machine.phase:
            case "copy":
                self._take("changed" if self._is_worth_another_round() else "copied")
            case "stop":
                self._take("resumed")
            case "fetch":
                self._take("fetched")

    def _is_worth_another_round(self) -> bool:
        if self._machine.after("changed") is None or self._rounds >= _MOST_ROUNDS:
            return False
        left_bytes = size_bytes(self._instance.store.changes(self._copied_to))
        return _SMALL_BYTES < left_bytes < _SHRINKING * self._round_bytes
