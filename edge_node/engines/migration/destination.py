"""The destination's side of a move or a restore: what it does in each of the phases of `migration.phases`."""

import math
from collections.abc import Callable
from itertools import pairwise

from edge_node.engines.events import EnteredPhase
from edge_node.engines.execution.instance import Instance
from edge_node.engines.execution.instance_handle import Handoff, HeldState
from edge_node.engines.execution.journal import Digests
from edge_node.engines.migration.backup import Backup
from edge_node.engines.migration.fault_injection import MoveFaults
from edge_node.engines.migration.phases import (
    RESTORE,
    SIDE_BY_SIDE_TASKS,
    IllegalStepError,
    MoveMachine,
    Step,
)
from edge_node.engines.migration.transfer import Sink, StateChannel, TransferReceiver
from edge_node.engines.state_mirror import Changes
from fogtrail.agenda import Alarm
from fogtrail.flows.log import Log
from fogtrail.protocol.control import CopyState
from fogtrail.protocol.plan import Move
from fogtrail.protocol.records import Migration
from fogtrail.protocol.state import Chunk, Compare, Compared, Header, Need, Purpose, StateBody, Stepped, Want
from fogtrail.protocol.tasks import Item
from fogtrail.services.protocol import STOP_S
from fogtrail.site import Phase

# A transfer that has made no headway for this many times `silence_s` has failed.
_STALL_SILENCES = 4
# So has a replay whose lag has not shrunk to this share in `start_s`.
_GAINING = 0.8
# After one of these no value is missing.
_LAST_TRANSFERS = ("restore", "final", "fill")


class MoveDestination:
    """The destination of one move, or of a restore if `move` is None. `standby` is a backup here to start from.

    It sends no output until its state is known to be the source's. `on_state` hears exactly once: "ready" on
    entering `switch`, or why the copy is of no use. After that it does nothing but acknowledge.
    """

    def __init__(
        self,
        instance: Instance,
        channel: StateChannel,
        move: Move | None,
        standby: Backup | None,
        faults: MoveFaults,
        on_state: Callable[[CopyState, str], None],
    ) -> None:
        self.channel, self._instance, self._move, self._on_state = channel, instance, move, on_state
        self._context = context = channel.context
        self._machine = MoveMachine(move.manner if move else RESTORE)
        self._entered_at: dict[Phase, float] = {}
        self._has_asked = self._has_ended = self._awaits_comparison = False
        # The standby for as long as it is waited for, and then the position that it had.
        self._standby = standby
        self._started_from: int | None = None
        # The last transfer that has arrived whole.
        self._arrived: Purpose | None = None
        self._asked_for_key: str | None = None
        # In `catch_up`: the snapshot's position, and the lag that would count as headway.
        self._replay_from, self._lag_to_beat = 0, math.inf
        self._rounds, self._one_way_s, self._downtime_s = 0, 0.0, 0.0
        self._retrying = Alarm(context.agenda, self._retry)
        self._stalling = Alarm(context.agenda, self._stalled)
        self._sink: Sink = self
        if move:
            state_bytes = instance.app.modules[instance.module].ram_mb * 1e6
            self._sink = faults.guard(self, state_bytes, lambda: self._receiving.received_bytes, self._fail)
        self._receiving: TransferReceiver = TransferReceiver(channel, self._sink)
        self._mark("start", context.now)
        if standby:
            standby.on_progress = self._standby_progressed
            self._expect_headway()

    def close(self) -> None:
        self._has_ended = True
        if self._standby and self._standby.on_progress == self._standby_progressed:
            self._standby.on_progress = None
        self._retrying.cancel()
        self._stalling.cancel()

    @property
    def was_current(self) -> bool:
        """Whether it came from a standby that had been replaying inputs."""
        return "catch_up" in self._entered_at and "copy" not in self._entered_at

    def record(self) -> Migration:
        assert self._move is not None
        now, instance, move = self._context.now, self._instance, self._move
        marks = pairwise([*self._entered_at.items(), ("", now)])
        return Migration(
            t=now,
            device=instance.device,
            module=instance.module,
            source=self.channel.peer.node,
            destination=move.destination.node,
            mode=self._machine.mode,
            total_ms=(now - self._entered_at["start"]) * 1000,
            downtime_ms=self._downtime_s * 1000,
            bytes=self._receiving.received_bytes,
            rounds=self._rounds,
            phases_ms={phase: (until - since) * 1000 for (phase, since), (_, until) in marks},
            cost_s=move.cost_s,
            cost_j=move.cost_j,
        )

    def receive(self, message: StateBody) -> None:
        if isinstance(message, Chunk):
            if not self._has_ended:
                self._expect_headway()
            self._receiving.receive(message)
        elif isinstance(message, Compared) and self._awaits_comparison and not self._has_ended:
            self._awaits_comparison = False
            if not message.same:
                self._end("diverged", "two copies gave different outputs or state for the same inputs")
            elif self._instance.position + 1 >= message.position:
                self._instance.digests = None
                self._instance.outlet.start_sending()
                self._take("compared")

    def progressed(self) -> None:
        instance, machine = self._instance, self._machine
        if self._has_ended:
            return
        # The source is not disturbed until the container is running. A backup has nothing to lose.
        if not self._has_asked and (instance.is_loaded or self._move is None):
            self._begin()
        if self._move and instance.intake.forgotten:
            self._fail("the inputs that it had to replay were gone")
            return
        if instance.needs not in (None, self._asked_for_key):
            self._asked_for_key = instance.needs
            self.channel.send(Need(*self.channel.address, instance.needs or ""))
        if machine.phase == "stop" and self._arrived not in (None, "round") and instance.is_loaded:
            self._downtime_s = self._context.now - self._entered_at["stop"]
            self._take("resumed")
        if machine.phase == "fetch" and self._arrived == "fill":
            self._take("fetched")
        elif machine.phase == "catch_up":
            self._catch_up()

    def begin(self, header: Header) -> bool:
        now, instance, machine = self._context.now, self._instance, self._machine
        if header.purpose == "fill":
            # It follows the keys at once, perhaps before the container has loaded them.
            return True
        step: Step = "changed" if header.purpose == "round" else "copied"
        if machine.phase == "start":
            step, self._one_way_s = "asked", max(0.0, now - header.echo - header.held_s) / 2
        # Service stopped when the source did, not when the news came.
        self._take(step, now - header.stopped_s - self._one_way_s if machine.after(step) == "stop" else now)
        if header.since is None and self._started_from is not None and step == "asked":
            # The standby's state is of another history.
            store = self._context.new_store(instance.app, instance.module)
            instance.start_from(Handoff(HeldState(store, Log(), header.lineage)))
        if header.purpose != (machine.purpose if self._move else "restore"):
            raise IllegalStepError(f"a {machine.mode} move sends no `{header.purpose}` in `{machine.phase}`")
        self._rounds += 1
        instance.store.horizon = header.horizon
        if self._move:
            instance.lineage = header.lineage
        instance.intake.listen_from(header.position)
        return True

    def holds(self, header: Header) -> int | None:
        return None

    def take(self, header: Header, outputs: list[tuple[int, Item]], changes: Changes) -> None:
        instance = self._instance
        if self._has_ended:
            return
        for seq, item in outputs:
            instance.outlet.log.append(seq, item)
        {"keys": instance.expect, "fill": instance.fill}.get(header.purpose, instance.load)(changes)

    def finish(self, header: Header) -> None:
        instance, timing = self._instance, self._context.settings.timing
        if self._has_ended:
            return
        instance.outlet.log.skip_to(header.position)
        instance.outlet.log.forget_before(header.floor)
        self._arrived = header.purpose
        if header.purpose in ("restore", "final", "keys"):
            instance.outlet.start_sending()
            instance.execute(after_pause=True)
        elif header.purpose == "base":
            self._take("copied")
            self._replay_from, instance.digests = header.position, Digests()
            self._retrying.reset(timing.retry_s)
            instance.execute(after_pause=False)
        # What remains is the container's work, which for a service includes its start.
        if header.purpose in ("restore", "final", "base"):
            self._stalling.reset(timing.start_s)
        self.progressed()

    def _begin(self) -> None:
        instance, standby = self._instance, self._standby
        if standby and standby.is_open and not standby.is_current:
            return
        self._has_asked, self._standby = True, None
        if standby and standby.is_open:
            # A move that is to fail needs a transfer to fail in.
            needs_nothing = standby.is_verified and self._machine.after("current") and self._sink is self
            handoff = standby.lend(self.channel.epoch)
            self._started_from = handoff.state.position
            instance.start_from(handoff)
            if needs_nothing:
                self._take_over(handoff.state.position)
                return
        self._expect_headway()
        self._retry()

    def _take_over(self, position: int) -> None:
        """It has agreed with the source all along, so it sends its outputs at once. Receivers drop the repeats."""
        instance = self._instance
        self._take("current")
        self.channel.send(Stepped(*self.channel.address, "current"))
        self._stalling.reset(self._context.settings.timing.start_s)
        self._retrying.reset(self._context.settings.timing.retry_s)
        instance.intake.listen_from(position)
        instance.outlet.start_sending()
        instance.execute(after_pause=False)

    def _standby_progressed(self) -> None:
        self._expect_headway()
        self.progressed()

    def _take(self, step: Step, at: float | None = None) -> None:
        phase = self._machine.take(step)
        if phase not in self._entered_at:
            self._mark(phase, max(*self._entered_at.values(), self._context.now if at is None else at))
        if phase == "switch":
            self._end("ready")

    def _mark(self, phase: Phase, at: float) -> None:
        self._entered_at[phase] = at
        if self._move:
            self._context.agenda.emit(EnteredPhase(phase))

    def _catch_up(self) -> None:
        instance = self._instance
        if 0 < (lag := instance.intake.lag or 0) < self._lag_to_beat:
            self._lag_to_beat = _GAINING * lag
            self._stalling.reset(self._context.settings.timing.start_s)
        if self.was_current:
            if instance.is_loaded and not instance.intake.has_backlog:
                self._caught_up()
            return
        has_run_enough = instance.position >= self._replay_from + SIDE_BY_SIDE_TASKS
        if has_run_enough and not instance.intake.has_backlog and not self._awaits_comparison:
            self._compare()

    def _caught_up(self) -> None:
        self.channel.send(Stepped(*self.channel.address, "caught_up"))
        self._take("caught_up")

    def _compare(self) -> None:
        instance, self._awaits_comparison = self._instance, True
        assert instance.digests is not None
        self.channel.send(
            Compare(*self.channel.address, instance.position, instance.digests.before(instance.position))
        )

    def _retry(self) -> None:
        if self._machine.phase == "start":
            lineage = None if self._started_from is None else self._instance.lineage
            self.channel.send(Want(*self.channel.address, self._context.now, self._started_from, lineage))
        elif self._machine.phase != "catch_up":
            return
        elif self._instance.is_loaded and not self.was_current:
            self._compare()
        elif self._instance.is_loaded and self._instance.intake.lag is None:
            # A sender with nothing to send need not be heard.
            self._caught_up()
            return
        self._retrying.set(self._context.settings.timing.retry_s)

    def _expect_headway(self) -> None:
        if self._machine.phase != "catch_up" and self._arrived not in _LAST_TRANSFERS:
            # A source is silent while its service stops, and while it then reads the volume.
            stopping_s = 2 * STOP_S if self._instance.app.modules[self._instance.module].volume else 0.0
            self._stalling.reset(_STALL_SILENCES * self._context.settings.timing.silence_s + stopping_s)

    def _stalled(self) -> None:
        if self._machine.phase == "catch_up":
            self._fail("it could not catch up with the source. On nodes this busy, use `precopy`")
        else:
            self._fail("its state did not arrive in time")

    def _fail(self, reason: str) -> None:
        self._end("failed", reason)

    def _end(self, state: CopyState, reason: str = "") -> None:
        if not self._has_ended:
            self.close()
            self._on_state(state, reason)
