"""One user's use of one module: it takes tasks in, has the container run them, and sends the outputs on."""

from collections.abc import Callable

from edge_node.engines.context import Context
from edge_node.engines.execution.batching import QUICK_MICROS, TaskBatcher
from edge_node.engines.execution.containers import ModuleContainer
from edge_node.engines.execution.instance_handle import Handoff, HeldState, InstanceHandle
from edge_node.engines.execution.journal import Digests, Journal
from edge_node.engines.state_mirror import Changes, StateMirror
from edge_node.runtimes.interface import is_hang
from fogtrail.application import TASK_TIMEOUT_S, Application
from fogtrail.flows.intake import Intake, Joined
from fogtrail.flows.log import Log
from fogtrail.flows.outlet import Outlet
from fogtrail.modules.hints import with_hints
from fogtrail.modules.protocol import Loaded, Ran
from fogtrail.modules.values import encode
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.state import Header, Purpose
from fogtrail.protocol.tasks import BATCH_ITEMS, WINDOW, Ack, Data, FlowEnd
from fogtrail.routes import DEVICE
from fogtrail.services.protocol import Stopped

# A task that has killed its container this often is given up.
_MOST_STRIKES = 3
_ERROR_EVERY_S = 10.0
# After a hang, this many tasks go singly, so that the next one to hang need not be looked for by hanging again.
_SINGLY_AFTER_HANG = 1000
# All that is left of a state that was given up. As a key, it moves and is restored with the instance.
_OUT_OF_MEMORY = "\0out of memory"


class Instance:
    """One copy of one user's module: its inputs, its state's mirror, its outputs, and its handle in a container.

    The store and the outlet's log reflect exactly the tasks before `position`. At most one batch is in the
    container, and a task changes the store only when its outcome has come back, so a container may die at any time.
    """

    def __init__(
        self,
        context: Context,
        container: ModuleContainer,
        batcher: TaskBatcher,
        plan: Plan,
        epoch: int,
        on_progress: Callable[[], None],
        on_failure: Callable[[str], None],
    ) -> None:
        self.app: Application = context.settings.catalogue[plan.app]
        self.module, self.device = container.key[1], plan.device
        self.store, self.lineage = context.new_store(self.app, self.module), epoch
        end = FlowEnd(
            plan.device,
            plan.session,
            self.module,
            epoch,
            context.agenda,
            context.settings.timing.retry_s,
            self._send,
            context.id,
        )
        self.intake = Intake(end, self.app.predecessors[self.module])
        self.outlet = Outlet(end, self.app.successors[self.module], context.settings.limits)
        self.digests: Digests | None = None
        self.journal: Journal | None = None
        # The key that a task waits for, in a post-copy move.
        self.needs: str | None = None
        # The inputs consumed so far, which the senders keep until a checkpoint covers them.
        self.input_bytes = 0
        self._context, self._container, self._controller = context, container, plan.controller
        self._on_progress, self._on_failure = on_progress, on_failure
        self._is_executing = self._is_interrupted = False
        self._batch: list[Joined] = []
        self._batch_size, self._strikes, self._singly_until = 8, 0, 0
        self._interval_s = self.app.sensor.interval_ms / 1000
        self._errors, self._next_error_at = 0, 0.0
        self._batcher, self._is_quick = batcher, False
        self._depth = next(depth for depth, names in enumerate(self.app.schedules) if self.module in names)
        self._handle = self._new_handle()

    @property
    def position(self) -> int:
        return self.intake.position

    @property
    def state_bytes(self) -> int:
        return self.store.size_bytes

    @property
    def is_loaded(self) -> bool:
        """Whether the container holds all that the store does."""
        return self._handle.is_loaded

    @property
    def is_serving(self) -> bool:
        """Whether a task that came now would be run, and its output sent on."""
        return self._is_executing and self.is_loaded and self.outlet.is_sending

    @property
    def is_still(self) -> bool:
        """Whether the store will change no more. A service's does once again, when its server has stopped."""
        return (
            not self._is_executing
            and not self._batch
            and (self.is_loaded or not self._container.module.volume)
        )

    def header(self, purpose: Purpose, since: int | None) -> Header:
        return Header(purpose, since, self.position, self.lineage, self.outlet.log.floor, self.store.horizon)

    def rewire(self, plan: Plan) -> None:
        self._controller = plan.controller
        self.intake.rewire(plan)
        self.outlet.rewire(plan)

    def execute(self, *, after_pause: bool) -> None:
        """With `after_pause`, tasks count as interrupted until the backlog is gone."""
        self._is_executing, self._is_interrupted = True, after_pause
        self._handle.switch_service(on=True)
        self.pump()

    def pause(self) -> None:
        self._is_executing = False
        self._handle.switch_service(on=False)

    def close(self) -> None:
        self.retire()
        self._handle.leave()

    def retire(self) -> Handoff:
        """Ends it, and gives up its state and its handle, with whatever the container is running."""
        self._is_executing = False
        running = {task.seq: task.last[4] for task in self._end_batch()}
        self.intake.close()
        self.outlet.close()
        state = HeldState(self.store, self.outlet.log, self.lineage)
        # Now, rather than when the collector finds the cycle that this instance is part of.
        self.store, self.outlet.log = StateMirror(), Log()
        return Handoff(state, self._handle, running)

    def start_from(self, handoff: Handoff) -> None:
        """Replaces all its state. Only before it has run a task."""
        self.store, self.outlet.log, self.lineage = (
            handoff.state.store,
            handoff.state.log,
            handoff.state.lineage,
        )
        before = self._handle
        if handoff.handle:
            self._handle = handoff.handle
            self._handle.pass_to(self)
        else:
            self._handle = self._new_handle()
        before.leave()

    def receive(self, message: Data | Ack) -> None:
        if isinstance(message, Data):
            self.intake.receive(message)
        else:
            self.outlet.acknowledged(message)
        self.pump()
        if isinstance(message, Data) and not message.items:
            # It may show that there is no backlog.
            self._on_progress()

    def load(self, changes: Changes) -> None:
        for key, (changed_at, value) in changes.items():
            self.store.write(key, changed_at, value)
        self._handle.load([(key, value) for key, (_, value) in changes.items()])

    def expect(self, changes: Changes) -> None:
        for key, (changed_at, value) in changes.items():
            if value is None:
                self.store.write(key, changed_at, None)
            else:
                self.store.expect(key, changed_at)
        self._handle.expect([key for key in changes if key in self.store.expected])
        self._handle.load([(key, None) for key in changes if key not in self.store.expected])

    def fill(self, changes: Changes) -> None:
        for key, (_, value) in changes.items():
            self.store.fill(key, value)
        self._handle.load([(key, value) for key, (_, value) in changes.items()], expected_only=True)
        self.pump()

    def pump(self) -> None:
        if self.needs is not None and self.needs not in self.store.expected:
            self.needs = None
        if self._batch or not self._is_executing or not self._handle.is_ready or self.needs is not None:
            return
        if self._is_interrupted and not self.intake.has_backlog:
            self._is_interrupted = False
        if self.intake.is_empty:
            return
        if _OUT_OF_MEMORY in self.store:
            self._fail_waiting_tasks()
            return
        if self._batcher.depths and max(self._batcher.depths) > self._depth:
            self._batcher.postpone(self.pump)
            return
        most = 1 if self.position < self._singly_until else self._batch_size
        self._batch, after = self.intake.peek(min(most, self.outlet.room))
        if self._batch:
            if self._is_quick:
                self._batcher.enter(self._depth)
            self._handle.run([task.for_module(self._interval_s) for task in self._batch])
        elif after > self.position:
            self._advance(after)
            self._on_progress()

    def container_ready(self) -> None:
        self._handle.open(self.store)
        if self._is_executing:
            self._handle.switch_service(on=True)
        self.pump()
        self._on_progress()

    def container_replied(self, reply: Loaded | Ran) -> None:
        if isinstance(reply, Stopped):
            # As the next task's, so that they are among the changes since any snapshot that has been sent.
            for key, value in reply.writes:
                self.store.write(key, self.position, value)
        if isinstance(reply, Loaded):
            self._handle.loaded()
        elif self._batch:
            self._finish(reply)
        self._on_progress()

    def container_died(self, reason: str, *, was_running_us: bool) -> None:
        batch, self._is_interrupted = self._end_batch(), True
        if was_running_us and batch:
            self._strike(batch, reason)
        self._on_progress()

    def run_out_of_memory(self, reason: str) -> None:
        self._end_batch()
        # As the next task's, so that they are among the changes since any snapshot that has been sent.
        for key in self.store.changes(None):
            self.store.write(key, self.position, None)
        self.store.write(_OUT_OF_MEMORY, self.position, encode(None))
        if self.journal:
            # No replay of inputs could lead to this.
            self.journal.forget_before(self.position + 1)
        text = f"module `{self.module}` has stopped for {self.device}, from task {self.position} on: {reason}"
        self._context.note("out-of-memory", text, "error", self.device, module=self.module, seq=self.position)
        self._next_error_at = self._context.now + _ERROR_EVERY_S

    def fail(self, reason: str) -> None:
        self._on_failure(reason)

    def _strike(self, batch: list[Joined], reason: str) -> None:
        """Any task of the batch may be at fault, so they are tried again singly."""
        has_hung = is_hang(reason)
        self._singly_until = max(self._singly_until, batch[-1].seq + 1 + has_hung * _SINGLY_AFTER_HANG)
        # A hang may be the machine's, and gets a second try. A module's own limit is taken at its word.
        is_final = has_hung and len(batch) == 1 and self._container.module.timeout_s != TASK_TIMEOUT_S
        self._strikes += _MOST_STRIKES if is_final else 1 + has_hung
        if self._strikes >= _MOST_STRIKES:
            self._strikes = 0
            self._report_error(
                batch[0].seq, reason if has_hung else f"its container died {_MOST_STRIKES} times: {reason}"
            )
            self._advance(batch[0].seq + 1)

    def _fail_waiting_tasks(self) -> None:
        """Without its state, any result would be wrong."""
        tasks, after = self.intake.peek(2 * WINDOW)
        for task in tasks:
            self._report_error(task.seq, "its state outgrew `ram_mb` and was given up. Start the walk again.")
        if after > self.position:
            self._advance(after)
            self._on_progress()

    def _end_batch(self) -> list[Joined]:
        batch, self._batch = self._batch, []
        if batch and self._is_quick:
            self._batcher.leave(self._depth)
        return batch

    def _finish(self, ran: Ran) -> None:
        batch, count, micros = self._end_batch(), len(ran.outcomes), 0
        now, store, log = self._context.agenda.now, self.store, self.outlet.log
        for index, outcome in enumerate(ran.outcomes):
            task = batch[index]
            seq, last = task.seq, task.last
            for key, value in outcome.writes:
                store.write(key, seq, value)
            if self.digests:
                self.digests.add(seq, outcome)
            if self.journal:
                self.journal.add(seq, task.inputs, outcome)
            for value in task.inputs.values():
                self.input_bytes += len(value)
            micros += outcome.micros
            if outcome.error is None:
                queued = max(0, int((now - task.arrived_at) * 1e6) - outcome.micros)
                log.append(
                    seq,
                    (
                        outcome.value,
                        last[1] + outcome.micros,
                        last[2] + queued,
                        last[3] or self._is_interrupted,
                        last[4],
                    ),
                )
            else:
                self._report_error(seq, outcome.error)
        if count:
            self._container.tasks += count
            self._container.micros += micros
            # A copy that replays in silence must not hold up those that serve.
            self._strikes, self._is_quick = 0, micros < count * QUICK_MICROS and self.outlet.is_sending
            # A slow module gets through few tasks at a time, and the rest would cross the socket for nothing.
            self._batch_size = min(BATCH_ITEMS, 2 * count) if count > 4 else 8
            self._advance(batch[count - 1].seq + 1)
        if ran.needs is not None:
            self.needs, self._is_interrupted = ran.needs, True
        if self._is_quick and not self.intake.is_empty:
            self._batcher.postpone(self.pump)
        elif self._is_interrupted or not self.intake.is_empty:
            self.pump()

    def _advance(self, position: int) -> None:
        self.outlet.log.skip_to(position)
        if self._depth in self._batcher.depths:
            # Another branch is about to finish, and their outputs can share a message.
            self._batcher.postpone(self.outlet.flush)
        else:
            self.outlet.flush()
        self.intake.consume(position)

    def _new_handle(self) -> InstanceHandle:
        handle = InstanceHandle(
            self._container, encode(self.app.modules[self.module].params), self.device, self
        )
        handle.open(self.store)
        return handle

    def _report_error(self, seq: int, error: str) -> None:
        self._errors += 1
        if self._context.now >= self._next_error_at:
            self._next_error_at = self._context.now + _ERROR_EVERY_S
            error = with_hints(error, self._container.module)
            text = f"module `{self.module}` failed on task {seq} of {self.device} ({self._errors} so far):\n{error}"
            self._context.note("module-error", text, "error", self.device, module=self.module, seq=seq)

    def _send(self, node: str, message: Data | Ack) -> None:
        if node == DEVICE:
            self._context.send_to_device(self._controller, message)
        else:
            self._context.send(node, message)
