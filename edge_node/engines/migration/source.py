"""The source's side of a move. It stays the owner, and can take up serving again, until the plan changes."""

from collections.abc import Callable

from edge_node.engines.events import EnteredPhase
from edge_node.engines.execution.instance import Digests, Instance
from edge_node.engines.execution.state_mirror import Changes, size_bytes
from edge_node.engines.migration.checkpoints import CheckpointSender
from edge_node.engines.migration.transfer import StateChannel, TransferSender
from fogtrail.protocol.state import Compare, Compared, Got, Need, Purpose, StateBody, Want
from fogtrail.site import Mode, Phase

# Pre-copy stops once what is left is this small, has ceased to shrink, or has had this many rounds.
_SMALL_BYTES = 256 * 1024
_SHRINKING = 0.8
_MOST_ROUNDS = 8


class MoveSource:
    def __init__(
        self, instance: Instance, checkpointing: CheckpointSender, channel: StateChannel, mode: Mode
    ) -> None:
        self.channel = channel
        self._instance, self._checkpointing, self._mode = instance, checkpointing, mode
        self._context = channel.context
        self._sending: TransferSender | None = None
        self._wanted: tuple[float, float] | None = None
        self._copied_to: int | None = None
        self._rounds = self._round_bytes = 0
        self._stopped_at: float | None = None
        self._is_stopping = False
        self._compare: Compare | None = None
        self._enter("start")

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
        if isinstance(message, Want) and self._wanted is None:
            self._wanted = message.t, self._context.now
            self._begin()
        elif isinstance(message, Compare):
            self._compare = message
            self.progressed()
        elif isinstance(message, Got) and self._sending:
            self._sending.got(message)
        elif isinstance(message, Need) and self._sending and self._sending.header.purpose == "fill":
            self._sending.hurry(message.key)

    def progressed(self) -> None:
        instance, compare = self._instance, self._compare
        if self._is_stopping and instance.is_still:
            self._is_stopping = False
            self._send_the_rest()
        if compare and instance.digests and instance.position >= compare.position:
            self._compare = None
            same = instance.digests.before(compare.position) == compare.digest
            self.channel.send(Compared(*self.channel.address, same, instance.position))
            self._enter("switch")

    def _begin(self) -> None:
        if self._mode in ("cold", "postcopy"):
            self._stop()
            return
        self._enter("copy")
        if self._mode == "live":
            self._instance.digests = Digests()
            self._send("base", self._instance.store.changes(None), lambda: self._enter("catch_up"))
        else:
            self._round(self._instance.store.changes(None))

    def _round(self, changes: Changes) -> None:
        self._rounds, self._round_bytes = self._rounds + 1, size_bytes(changes)
        self._send("round", changes, self._after_round)

    def _after_round(self) -> None:
        changes = self._instance.store.changes(self._copied_to)
        is_worth_another = _SMALL_BYTES < size_bytes(changes) < _SHRINKING * self._round_bytes
        if self._mode == "precopy" and is_worth_another and self._rounds < _MOST_ROUNDS:
            self._round(changes)
        else:
            self._stop()

    def _stop(self) -> None:
        self._stopped_at, self._is_stopping = self._context.now, True
        self._instance.pause()
        self._enter("stop")
        self.progressed()

    def _send_the_rest(self) -> None:
        changes = self._instance.store.changes(self._copied_to)
        if self._mode in ("cold", "precopy"):
            self._send("final", changes, lambda: self._enter("switch"))
            return

        def fill() -> None:
            self._enter("fetch")
            values = {key: entry for key, entry in changes.items() if entry[1] is not None}
            self._send("fill", values, lambda: self._enter("switch"))

        names: Changes = {key: (at, None if value is None else b"") for key, (at, value) in changes.items()}
        self._send("keys", names, fill)

    def _send(self, purpose: Purpose, changes: Changes, on_done: Callable[[], None]) -> None:
        instance, now = self._instance, self._context.now
        header = instance.header(purpose, self._copied_to)
        assert self._wanted is not None
        header.echo, header.held_s = self._wanted[0], now - self._wanted[1]
        header.stopped_s = 0.0 if self._stopped_at is None else now - self._stopped_at
        outputs = instance.outlet.log.since(self._copied_to or 0)
        self._copied_to = self._checkpointing.held_from = instance.position
        self._sending = TransferSender(self.channel, header, outputs, changes, on_done)

    def _enter(self, phase: Phase) -> None:
        self._context.agenda.emit(EnteredPhase(phase))
