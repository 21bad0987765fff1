"""How a new copy comes by its state: from the source of a move, or from a backup."""

import math
from collections.abc import Callable
from itertools import pairwise

from edge_node.engines.events import EnteredPhase
from edge_node.engines.execution.instance import Digests, Instance
from edge_node.engines.execution.state_mirror import Changes
from edge_node.engines.migration.transfer import StateChannel, TransferReceiver
from fogtrail.agenda import Alarm
from fogtrail.protocol.control import CopyState
from fogtrail.protocol.plan import Move
from fogtrail.protocol.records import Migration
from fogtrail.protocol.state import Chunk, Compare, Compared, Header, Need, StateBody, Want
from fogtrail.protocol.tasks import Item
from fogtrail.site import Phase

# In a live move, two copies must agree on this many tasks, if tasks are flowing at all.
_SIDE_BY_SIDE_TASKS = 10
# A transfer that has made no headway for this many times `silence_s` has failed.
_STALL_SILENCES = 4
# So has a replay whose lag has not shrunk to this share in `start_s`.
_GAINING = 0.8


class MoveDestination:
    """`move` is None for a restore. `on_state` hears "ready" once, or why the copy is of no use."""

    def __init__(
        self,
        instance: Instance,
        channel: StateChannel,
        move: Move | None,
        on_state: Callable[[CopyState, str], None],
    ) -> None:
        self.channel, self._instance, self._move, self._on_state = channel, instance, move, on_state
        self._context = context = channel.context
        self._receiving = TransferReceiver(channel, self)
        self._phases: list[tuple[Phase, float]] = []
        self._header: Header | None = None
        self._is_asking = self._is_resuming = self._is_filled = self._is_over = False
        self._replay_from: int | None = None
        self._lag_to_beat = math.inf
        self._is_comparing = False
        self._asked_for: str | None = None
        self._rounds, self._one_way_s, self._downtime_s = 0, 0.0, 0.0
        self._retrying = Alarm(context.agenda, self._retry)
        self._stalling = Alarm(context.agenda, self._stalled)
        self._fails_after_bytes: float | None = None
        if move and context.failing_share and context.random.random() < context.failing_share:
            self._fails_after_bytes = (
                context.random.random() * instance.app.modules[instance.module].ram_mb * 1e6
            )
        self._enter("start")

    def close(self) -> None:
        self._is_over = True
        self._retrying.cancel()
        self._stalling.cancel()

    def record(self) -> Migration:
        assert self._move is not None
        now, instance, move = self._context.now, self._instance, self._move
        marks = pairwise([*self._phases, ("", now)])
        return Migration(
            t=now,
            device=instance.device,
            module=instance.module,
            source=self.channel.peer.node,
            destination=move.destination.node,
            mode=move.mode,
            total_ms=(now - self._phases[0][1]) * 1000,
            downtime_ms=self._downtime_s * 1000,
            bytes=self._receiving.received_bytes,
            rounds=self._rounds,
            phases_ms={phase: (until - since) * 1000 for (phase, since), (_, until) in marks},
            cost_s=move.cost_s,
            cost_j=move.cost_j,
        )

    def receive(self, message: StateBody) -> None:
        if isinstance(message, Chunk):
            if not self._is_over:
                self._expect_headway()
            self._receiving.receive(message)
        elif isinstance(message, Compared) and self._is_comparing and not self._is_over:
            self._is_comparing = False
            if not message.same:
                self._end("diverged", "two copies gave different outputs or state for the same inputs")
            elif self._instance.position + 1 >= message.position:
                self._instance.digests = None
                self._instance.outlet.speak()
                self._end("ready")

    def progressed(self) -> None:
        instance = self._instance
        if self._is_over:
            return
        # The source is not disturbed until the container is running. A backup has nothing to lose.
        if not self._is_asking and (instance.is_loaded or self._move is None):
            self._is_asking = True
            self._expect_headway()
            self._retry()
        if self._move and instance.intake.forgotten:
            self._end("failed", "the inputs that it had to replay were gone")
            return
        if instance.needs not in (None, self._asked_for):
            self._asked_for = instance.needs
            self.channel.send(Need(*self.channel.address, instance.needs or ""))
        if self._replay_from is not None and 0 < (lag := instance.intake.lag or 0) < self._lag_to_beat:
            self._lag_to_beat = _GAINING * lag
            self._stalling.reset(self._context.settings.timing.start_s)
        if self._is_resuming and instance.is_loaded:
            self._resumed()
        if self._is_filled and not self._is_resuming:
            self._end("ready")
        elif self._has_caught_up and not self._is_comparing:
            self._compare()

    @property
    def _has_caught_up(self) -> bool:
        if self._replay_from is None or self._instance.intake.has_backlog:
            return False
        return self._instance.position >= self._replay_from + _SIDE_BY_SIDE_TASKS

    def begin(self, header: Header) -> bool:
        now, instance = self._context.now, self._instance
        if self._header is None:
            self._one_way_s = max(0.0, now - header.echo - header.held_s) / 2
            if header.purpose in ("round", "base"):
                self._enter("copy")
        self._header = header
        if header.purpose in ("final", "keys"):
            self._enter("stop", now - header.stopped_s - self._one_way_s)
        if header.purpose != "fill":
            self._rounds += 1
            instance.store.horizon = header.horizon
            if self._move:
                instance.lineage = header.lineage
            instance.intake.listen_from(header.position)
        return True

    def holds(self, header: Header) -> int | None:
        return None

    def take(self, header: Header, outputs: list[tuple[int, Item]], changes: Changes) -> None:
        instance, limit = self._instance, self._fails_after_bytes
        if limit is not None and self._receiving.received_bytes >= limit:
            self._fail_as_told()
        if self._is_over:
            return
        for seq, item in outputs:
            instance.outlet.log.append(seq, item)
        {"keys": instance.expect, "fill": instance.fill}.get(header.purpose, instance.load)(changes)

    def finish(self, header: Header) -> None:
        instance = self._instance
        if self._fails_after_bytes is not None and header.purpose != "round":
            self._fail_as_told()
        if self._is_over:
            return
        instance.outlet.log.skip_to(header.position)
        instance.outlet.log.forget_before(header.floor)
        self._is_filled = header.purpose in ("restore", "final", "fill")
        if header.purpose in ("restore", "final", "keys"):
            self._is_resuming = True
            instance.outlet.speak()
            instance.execute(after_pause=True)
        elif header.purpose == "base":
            self._enter("catch_up")
            self._replay_from, instance.digests = header.position, Digests()
            self._retrying.reset(self._context.settings.timing.retry_s)
            instance.execute(after_pause=False)
        if header.purpose in ("restore", "base"):
            self._stalling.reset(self._context.settings.timing.start_s)
        self.progressed()

    def _resumed(self) -> None:
        self._is_resuming = False
        if self._move:
            self._downtime_s = self._context.now - self._phases[-1][1]
            if self._move.mode in ("postcopy", "hybrid"):
                self._enter("fetch")

    def _retry(self) -> None:
        if self._header is None:
            self.channel.send(Want(*self.channel.address, self._context.now))
        elif self._replay_from is None:
            return
        elif self._instance.is_loaded:
            self._compare()
        self._retrying.set(self._context.settings.timing.retry_s)

    def _compare(self) -> None:
        instance, self._is_comparing = self._instance, True
        assert instance.digests is not None
        self.channel.send(
            Compare(*self.channel.address, instance.position, instance.digests.before(instance.position))
        )

    def _expect_headway(self) -> None:
        if self._replay_from is None and not self._is_filled:
            self._stalling.reset(_STALL_SILENCES * self._context.settings.timing.silence_s)

    def _stalled(self) -> None:
        if self._replay_from is None:
            self._end("failed", "its state did not arrive in time")
        else:
            self._end("failed", "it could not catch up with the source. On nodes this busy, use `precopy`")

    def _fail_as_told(self) -> None:
        self._end("failed", "the site's `fail-migrations` fault chose it")

    def _end(self, state: CopyState, reason: str = "") -> None:
        if not self._is_over:
            self.close()
            if state == "ready":
                self._enter("switch")
            self._on_state(state, reason)

    def _enter(self, phase: Phase, at: float | None = None) -> None:
        since = self._phases[-1][1] if self._phases else self._context.now
        self._phases.append((phase, max(since, self._context.now if at is None else at)))
        if self._move:
            self._context.agenda.emit(EnteredPhase(phase))
