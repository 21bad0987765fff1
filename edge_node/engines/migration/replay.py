"""A backup's state in a container, where it can be kept current by running the owner's inputs again."""

from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice

from edge_node.engines.context import Context
from edge_node.engines.execution.containers import ModuleContainer
from edge_node.engines.execution.instance_handle import Handoff, InstanceHandle
from edge_node.engines.execution.journal import JournalEntry, checksum
from edge_node.engines.state_mirror import Changes
from fogtrail.agenda import Alarm
from fogtrail.modules.protocol import STAMP, Loaded, Ran
from fogtrail.modules.values import encode

# A batch is sized to take about this long, since real users' tasks wait behind it in the container.
_BATCH_MICROS, _MOST_BATCH = 1000, 64


class Replayer:
    """The warm half of a backup.

    A task changes `state` only once its outcome has matched the owner's checksum, so `state` is always one that the
    owner had, even if the module is not deterministic. The container may then differ, and the replayer is spent.
    `on_progress` hears of every reply, with the microseconds of any tasks in it.
    `on_spent` hears once, with whether the cause was such a difference.
    """

    def __init__(
        self,
        context: Context,
        container: ModuleContainer,
        device: str,
        handoff: Handoff,
        on_progress: Callable[[int | None], None],
        on_spent: Callable[[bool], None],
    ) -> None:
        self.state, self.device = handoff.state, device
        # The position that it will have reached when its queue is empty.
        self.queued_to = self.state.position
        # Tasks whose outcome has matched.
        self.verified = 0
        self._context, self._container = context, container
        self._on_progress, self._on_spent = on_progress, on_spent
        self._queue: deque[JournalEntry] = deque()
        # The tasks in the container. The first batch may be the former owner's own, and then needs no checksum.
        self._running: list[tuple[int, int | None]] = [(seq, None) for seq in handoff.running]
        self._handed_stamps = handoff.running
        self._batch_size = 1
        self._lagging = Alarm(context.agenda, lambda: self._on_spent(False))
        if handoff.handle:
            self._handle = handoff.handle
            self._handle.pass_to(self)
        else:
            app, module = container.key
            self._handle = InstanceHandle(
                container, encode(context.settings.catalogue[app].modules[module].params), device, self
            )
            self._handle.open(self.state.store)

    @property
    def state_bytes(self) -> int:
        return self.state.store.size_bytes

    @property
    def is_idle(self) -> bool:
        return not self._queue and not self._running

    def enqueue(self, entries: Iterable[JournalEntry], position: int) -> None:
        """`entries` are all the tasks before `position`, from `queued_to` or earlier."""
        known_to = max(self.queued_to, self.state.position)
        self._queue.extend(entry for entry in entries if entry[0] >= known_to)
        self.queued_to = max(known_to, position)
        self._pump()

    def load(self, changes: Changes) -> None:
        """Tells the container of changes that `state` has been given. Only while it is idle."""
        self._handle.load([(key, value) for key, (_, value) in changes.items()])

    def release(self) -> InstanceHandle:
        """Ends it, but leaves the state in the container."""
        self._lagging.cancel()
        return self._handle

    def container_ready(self) -> None:
        self._handle.open(self.state.store)
        self._pump()
        self._on_progress(None)

    def container_replied(self, reply: Loaded | Ran) -> None:
        if isinstance(reply, Loaded):
            self._handle.loaded()
        elif not self._commit(reply):
            self._on_spent(True)
            return
        self._pump()
        self._on_progress(sum(each.micros for each in reply.outcomes) if isinstance(reply, Ran) else None)

    def container_died(self, reason: str, *, was_running_us: bool) -> None:
        self._running = []
        self._pump()
        if was_running_us:
            self._on_spent(False)

    def run_out_of_memory(self, reason: str) -> None:
        self._on_spent(False)

    def fail(self, reason: str) -> None:
        self._on_spent(False)

    def _pump(self) -> None:
        if self._running:
            return
        while self._queue and self._queue[0][0] < self.state.position:
            self._queue.popleft()
        if not self._queue:
            self._lagging.cancel()
            self.state.log.skip_to(self.queued_to)
            self.queued_to = self.state.position
            return
        self._lagging.set(self._context.settings.timing.start_s)
        if self._handle.is_ready:
            batch = list(islice(self._queue, self._batch_size))
            self._running = [(seq, expected) for seq, _, expected in batch]
            self._handle.run([(seq, inputs) for seq, inputs, _ in batch])

    def _commit(self, ran: Ran) -> bool:
        running, self._running, micros = self._running, [], 0
        store, log = self.state.store, self.state.log
        stamps = {seq: inputs.get(STAMP, b"") for seq, inputs, _ in islice(self._queue, len(running))}
        for (seq, expected), outcome in zip(running, ran.outcomes, strict=False):
            if expected is not None and checksum(outcome) != expected:
                return False
            for key, value in outcome.writes:
                store.write(key, seq, value)
            if outcome.error is None:
                log.append(
                    seq,
                    (
                        outcome.value,
                        outcome.micros,
                        0,
                        False,
                        stamps.get(seq) or self._handed_stamps.get(seq, b""),
                    ),
                )
            log.skip_to(seq + 1)
            micros += outcome.micros
            self.verified += expected is not None
        self._container.replay_micros += micros
        self._batch_size = max(1, min(_MOST_BATCH, _BATCH_MICROS * len(ran.outcomes) // max(1, micros)))
        return True
