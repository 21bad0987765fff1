"""The device's end of an application: the sensor, the modules pinned here, and the actuator."""

from collections import OrderedDict, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from device_client.session.attachment import DeviceIdentity
from device_client.session.events import SessionEffect
from fogtrail.agenda import Agenda
from fogtrail.application import ACTUATOR, SENSOR, Application
from fogtrail.costs import seconds_per_byte
from fogtrail.flows.intake import Intake, Joined
from fogtrail.flows.outlet import Outlet
from fogtrail.modules.protocol import MOST_OUTPUT_BYTES, Open, Ran, Run
from fogtrail.modules.task import pack_stamp
from fogtrail.modules.values import encode, encode_result
from fogtrail.modules.worker import Worker
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.records import Event, TaskDone, TasksLost, TasksSkipped
from fogtrail.protocol.tasks import BATCH_ITEMS, Ack, Data, FlowEnd
from fogtrail.routes import DEVICE
from fogtrail.site import Site

_ERROR_EVERY_S = 10.0
# A longer stretch of skipped readings is recorded in parts, so that the counts keep up with it.
_SKIPS_EVERY_S = 1.0


@dataclass(slots=True)
class _Pending:
    due: float
    # Spent waiting for this device, which was late or busy with other tasks.
    queued_s: float
    # Spent in this device's own modules.
    computing_s: float = 0.0


class Dataflow:
    """The part of an application's graph that runs on the device.

    `workers` holds the modules that run here. `send` hands a message to the controller.
    """

    def __init__(
        self,
        agenda: Agenda[SessionEffect],
        identity: DeviceIdentity,
        site: Site,
        workers: Mapping[str, Worker],
        send: Callable[[str, Data | Ack], None],
    ) -> None:
        self.sent = self.completed = self.lost = self.skipped = 0
        # Every reading has a number, whether or not it is sent.
        self.next_seq = 0
        self._agenda, self._identity, self._workers, self._send_away = agenda, identity, workers, send
        self._app, self._model = site.catalogue[identity.app], site.model
        self._sensor_s = site.links.sensor_ms / 1000
        self._ack_step = max(1, site.limits.buffer_tasks // 4)
        self._radio_bytes = _radio_bytes(self._app, {SENSOR, ACTUATOR, *workers})
        self.set_rates(site.links.device_up_mbps, site.links.device_down_mbps)

        def end(name: str) -> FlowEnd:
            return FlowEnd(
                identity.device, identity.session, name, 0, agenda, site.timing.retry_s, self._send, DEVICE
            )

        self._outlets = {
            name: Outlet(end(name), self._app.successors[name], site.limits) for name in (SENSOR, *workers)
        }
        self._intakes = {
            name: Intake(end(name), self._app.predecessors[name]) for name in (*workers, ACTUATOR)
        }
        for name, worker in workers.items():
            worker.handle(Open(0, encode(self._app.modules[name].params), identity.device))
        for intake in self._intakes.values():
            intake.listen_from(0)
        # The modules that have started again without their state.
        self.state_lost: tuple[str, ...] = ()
        # Both go into each reading's stamp. Unless it is told, the session began with its first reading.
        self.began_at: float | None = None
        self.position: tuple[float, float] | None = None
        self._plan: Plan | None = None
        self._local: deque[Data | Ack] = deque()
        self._pending: OrderedDict[int, _Pending] = OrderedDict()
        self._dropping_from: int | None = None
        self._skipping_since = 0.0
        self._next_error_at = 0.0
        self._is_over = False

    @property
    def under_way(self) -> int:
        return len(self._pending)

    def rewire(self, plan: Plan) -> None:
        self._plan = plan
        if fresh := [name for name in plan.state_lost if name not in self.state_lost]:
            self.state_lost += tuple(fresh)
            device, names = self._identity.device, ", ".join(f"`{name}`" for name in fresh)
            text = f"{device}'s results are no longer exact: {names} lost all state. Start again for exact results."
            self._agenda.emit(Event(self._agenda.now, "results-inexact", text, "error", device))
        if plan.deployed and not plan.closed and not self._is_over:
            for intake in self._intakes.values():
                intake.rewire(plan)
            for outlet in self._outlets.values():
                outlet.rewire(plan)
                outlet.start_sending()

    def set_rates(self, up_mbps: float, down_mbps: float) -> None:
        """They give the time for which the radio works on each task, and so its energy."""
        up, down = self._radio_bytes
        self._radio_s = up * seconds_per_byte(up_mbps) + down * seconds_per_byte(down_mbps)

    def sample(self, value: bytes, due: float, *, more: bool) -> None:
        """A full buffer refuses the newest reading, so that what it holds can still be delivered in order."""
        outlet, seq, most = self._outlets[SENSOR], self.next_seq, self._app.sensor.max_in_flight
        self.next_seq += 1
        if self.began_at is None:
            self.began_at = due
        if most is not None and len(self._pending) >= most:
            self._skip(seq, due)
            if not more:
                outlet.flush()
            return
        self._end_skipping(seq)
        self.sent += 1
        if outlet.room and len(value) <= MOST_OUTPUT_BYTES:
            self._end_dropping(seq)
            self._pending[seq] = _Pending(due, max(0.0, self._agenda.now - due - self._sensor_s))
            outlet.log.append(seq, (value, 0, 0, False, pack_stamp(due - self.began_at, self.position)))
        else:
            if self._dropping_from is None:
                self._dropping_from = seq
                why = (
                    "its buffer is full. Raise `limits.buffer_tasks` or `buffer_mb`, or improve the coverage"
                )
                why = (
                    f"a reading takes {len(value):,} bytes, over the limit of 16 MiB. Have the sensor send less"
                    if len(value) > MOST_OUTPUT_BYTES
                    else why
                )
                self._complain("tasks-dropped", f"{self._identity.device} is dropping tasks: {why}.")
            self.lost += 1
            outlet.log.skip_to(self.next_seq)
        if not more:
            outlet.flush()

    def receive(self, message: Data | Ack) -> None:
        if message.session == self._identity.session and not self._is_over:
            self._local.append(message)

    def settle(self) -> None:
        """Delivers what is waiting, and runs whatever that makes ready."""
        while self._local:
            message = self._local.popleft()
            if isinstance(message, Ack):
                name = message.source
                if name in self._outlets:
                    self._outlets[name].acknowledged(message)
            else:
                name = message.target
                if name in self._intakes:
                    self._intakes[name].receive(message)
            if name == ACTUATOR:
                self._actuate()
            elif name in self._workers:
                self._compute(name)

    def end(self) -> None:
        self._is_over = True
        self._end_dropping(self.next_seq)
        self._end_skipping(self.next_seq)
        self._give_up_before(self.next_seq, "unfinished")
        for outlet in self._outlets.values():
            outlet.close()
        for intake in self._intakes.values():
            intake.close()

    def _compute(self, name: str) -> None:
        intake, outlet = self._intakes[name], self._outlets[name]
        # Nothing leaves the device until all that is ready has been run.
        done: list[tuple[_Pending, float]] = []
        began_at = self._agenda.now
        while not intake.is_empty:
            tasks, after = intake.peek(min(BATCH_ITEMS, outlet.room))
            if tasks:
                after = self._run(name, tasks, done)
            elif after == intake.position:
                break
            outlet.log.skip_to(after)
            outlet.flush()
            intake.consume(after)
            # If the device dies its session ends, so what it has computed needs no checkpoint.
            intake.make_durable(after, self._ack_step)
        for pending, own_s in done:
            pending.computing_s += own_s
            pending.queued_s += max(0.0, self._agenda.now - began_at - own_s)

    def _run(self, name: str, tasks: list[Joined], done: list[tuple[_Pending, float]]) -> int:
        """The module runs within this call, so the session's time moves on by what the worker measured."""
        interval_s = self._app.sensor.interval_ms / 1000
        ran = self._workers[name].handle(Run(0, [task.for_module(interval_s) for task in tasks]))
        assert isinstance(ran, Ran)
        for task, outcome in zip(tasks, ran.outcomes, strict=False):
            seq, own_s = task.seq, outcome.micros / 1e6
            self._agenda.now += own_s
            if seq in self._pending:
                done.append((self._pending[seq], own_s))
            if outcome.error is None:
                self._outlets[name].log.append(seq, (outcome.value, *task.last[1:]))
            else:
                self._complain("module-error", f"module `{name}` failed on task {seq}:\n{outcome.error}")
        return tasks[len(ran.outcomes) - 1].seq + 1

    def _actuate(self) -> None:
        intake = self._intakes[ACTUATOR]
        tasks, after = intake.peek(self.next_seq)
        for task in tasks:
            self._give_up_before(task.seq, "failed")
            if (pending := self._pending.pop(task.seq, None)) is not None:
                self.completed += 1
                self._agenda.emit(self._result(task, pending))
        self._give_up_before(after, "failed")
        intake.consume(after)
        intake.make_durable(after, self._ack_step)

    def _result(self, task: Joined, pending: _Pending) -> TaskDone:
        model, plan, identity = self._model, self._plan, self._identity
        assert plan is not None
        latency_s = self._agenda.now - pending.due
        # The device's own times may overlap a branch on a node, and the parts must not exceed the whole.
        module_s = min(latency_s, task.last[1] / 1e6 + pending.computing_s)
        queue_s = min(latency_s - module_s, task.last[2] / 1e6 + pending.queued_s)
        idle_s = max(0.0, latency_s - pending.computing_s - self._radio_s)
        return TaskDone(
            t=pending.due,
            device=identity.device,
            session=identity.session,
            seq=task.seq,
            latency_ms=latency_s * 1000,
            energy_j=pending.computing_s * model.cpu_w
            + self._radio_s * model.transmit_w
            + idle_s * model.idle_w,
            controller=plan.controller,
            interrupted=task.last[3],
            module_ms=module_s * 1000,
            queue_ms=queue_s * 1000,
            value=encode_result(task.inputs),
            predicted_ms=plan.predicted_ms,
        )

    def _give_up_before(self, position: int, cause: str) -> None:
        pending = self._pending
        while pending and (first := next(iter(pending))) < position:
            count = 0
            while first + count < position and pending.pop(first + count, None) is not None:
                count += 1
            self.lost += count
            self._record_loss(first, count, cause)

    def _skip(self, seq: int, due: float) -> None:
        """The modules hear of the gap with the next task, so a skipped reading costs no message."""
        self._end_dropping(seq)
        if seq == self.sent + self.skipped:
            self._skipping_since = due
        elif due - self._skipping_since >= _SKIPS_EVERY_S:
            self._end_skipping(seq + 1)

    def _end_skipping(self, seq: int) -> None:
        first, identity = self.sent + self.skipped, self._identity
        if first < seq:
            self.skipped += seq - first
            self._agenda.emit(
                TasksSkipped(self._agenda.now, identity.device, identity.session, first, seq - first)
            )

    def _end_dropping(self, seq: int) -> None:
        if self._dropping_from is not None:
            self._record_loss(self._dropping_from, seq - self._dropping_from, "buffer")
            self._dropping_from = None

    def _record_loss(self, seq: int, count: int, cause: str) -> None:
        identity = self._identity
        self._agenda.emit(TasksLost(self._agenda.now, identity.device, identity.session, seq, count, cause))

    def _complain(self, kind: str, text: str) -> None:
        if self._agenda.now >= self._next_error_at:
            self._next_error_at = self._agenda.now + _ERROR_EVERY_S
            self._agenda.emit(Event(self._agenda.now, kind, text, "error", self._identity.device))

    def _send(self, node: str, message: Data | Ack) -> None:
        if node == DEVICE:
            self._local.append(message)
        else:
            self._send_away(node, message)


def _radio_bytes(app: Application, here: set[str]) -> tuple[int, int]:
    """What one task sends and receives, by the declared sizes of the flows that cross the radio."""
    up = sum(flow.bytes for flow in app.flows if flow.source in here and flow.target not in here)
    down = sum(flow.bytes for flow in app.flows if flow.source not in here and flow.target in here)
    return up, down
