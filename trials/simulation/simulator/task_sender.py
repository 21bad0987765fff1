"""Sends one device's tasks over the simulated links, one by one, while their queueing matters."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

from fogtrail.application import SENSOR, Application
from fogtrail.flows.window import SMALLEST_BYTES, FlowWindow
from fogtrail.network import demand
from fogtrail.network.shared_link import wire_bytes
from fogtrail.protocol import topics
from fogtrail.protocol.tasks import WINDOW
from trials.simulation.simulator.accounts import Account, Loss, TaskRun
from trials.simulation.simulator.journey import Crossing, Journey
from trials.simulation.simulator.links import SimulatedNetwork
from trials.simulation.virtual.streams import Message
from trials.simulation.virtual.timeline import Timeline

# Behind a long queue, tasks travel in groups that span this share of the wait, which they get wrong by less.
_GROUP_SHARE, _LONGEST_GROUP_S = 0.04, 0.5
_INSTANT_S = 1e-7


class _Flight:
    """Consecutive tasks that travel together. `started_at` is when the last of them was ready to leave."""

    __slots__ = (
        "attempt",
        "finished_at",
        "in_window",
        "journey",
        "missing",
        "per_message",
        "queued_s",
        "run",
        "started_at",
        "wants_ack",
    )

    def __init__(self, run: TaskRun, started_at: float) -> None:
        self.run, self.started_at = run, started_at
        # A backlog shares its messages, as a real one does.
        self.per_message = run.tasks if run.wait_s > 0 else 1
        self.finished_at: float | None = None
        self.journey: Journey | None = None
        # For each step, the inputs that it still waits for. Messages of an earlier `attempt` no longer count.
        self.missing: list[int] = []
        self.attempt, self.in_window, self.queued_s = 0, False, 0.0
        self.wants_ack = False


class TaskSender:
    """While `is_on`, it takes the runs that the account releases, and gives them back with their time on the links.

    The device sends `phase_s` after each task is due, since real sensors are not in step.
    """

    def __init__(
        self,
        network: SimulatedNetwork,
        timeline: Timeline,
        account: Account,
        app: Application,
        zero_s: float,
        phase_s: float,
        on_calm: Callable[[], None],
    ) -> None:
        self.is_on = False
        # The way of the next task; None while there is none.
        self.journey: Journey | None = None
        self.progressed_at = -math.inf
        # What the last task took beyond its time over idle links.
        self.wait_s = 0.0
        self._network, self._timeline, self._account, self._on_calm = network, timeline, account, on_calm
        self._zero_s, self._phase_s = zero_s, phase_s
        self._telemetry_bytes, self._telemetry_at = demand.telemetry_bytes(app), 0.0
        reading_bytes = max(1, *(flow.bytes for flow in app.flows if flow.source == SENSOR))
        self._window, self._reading_bytes = FlowWindow(), reading_bytes
        # All without a result, in order; and those of them that the device has yet to send.
        self._flights: deque[_Flight] = deque()
        self._held: deque[_Flight] = deque()
        self._tasks = self._tasks_in_window = 0
        self._free_at: dict[int, float] = {}
        self._is_ticking = False
        if (most := app.sensor.max_in_flight) is not None:
            account.free_in_flight = lambda: most - self._tasks

    @property
    def is_busy(self) -> bool:
        return bool(self._flights)

    def switch(self, is_on: bool) -> None:
        self._account.advance(self._timeline.now - self._zero_s)
        self.is_on, self._account.divert = is_on, self._take if is_on else None
        if is_on and not self._is_ticking:
            self._is_ticking, self.progressed_at = True, self._timeline.now
            first_at = self._zero_s + self._account.first_s + self._phase_s
            if self._account.free_in_flight and first_at >= self._timeline.now:
                self._timeline.at(first_at, self._tick)
            else:
                self._tick_after(0)

    def send_held(self) -> None:
        while self._held and self.journey and self._tasks_in_window < WINDOW and self._window.has_room:
            flight = self._held.popleft()
            flight.journey, flight.in_window = self.journey, True
            flight.missing = [len(step.inputs) for step in self.journey.steps]
            self._tasks_in_window += flight.run.tasks
            size, end = flight.run.tasks * self._reading_bytes, (flight.run.seq + flight.run.tasks, 0)
            if self._timeline.now > flight.started_at:
                flight.per_message = max(
                    flight.per_message, self._window.message_bytes // self._reading_bytes
                )
            is_burst = 2 * size > self._window.message_bytes
            flight.wants_ack = self._window.sent(self._timeline.now, size, end, is_burst)
            self._timeline.after(self.journey.sensor_s, self._leave, flight, flight.attempt, 0)

    def close(self) -> None:
        """What is still under way is lost."""
        self.switch(False)
        for flight in self._flights:
            self._account.losses.append(Loss(flight.run.seq, flight.run.tasks, "unfinished"))
            flight.attempt = -1
        self._flights.clear()
        self._held.clear()

    def _tick_after(self, tasks: int) -> None:
        account, first_at = self._account, self._zero_s + self._account.first_s + self._phase_s
        passed = math.floor((self._timeline.now - first_at) / account.interval_s + _INSTANT_S)
        self._timeline.at(first_at + (passed + max(1, tasks)) * account.interval_s, self._tick)

    def _tick(self) -> None:
        now, account = self._timeline.now, self._account
        if not self.is_on:
            self._is_ticking = False
            return
        account.advance(now - self._zero_s + _INSTANT_S)
        if now >= self._telemetry_at and self.journey and self._flights:
            self._telemetry_at = now + demand.TELEMETRY_EVERY_S - _INSTANT_S
            self._network.send_telemetry(
                self.journey.device, topics.node(self.journey.controller), self._telemetry_bytes
            )
        # The oldest task shows a growing queue before any result does.
        wait_s = max(self.wait_s, now - self._flights[0].started_at if self._flights else 0.0)
        group_s = 0.0 if account.free_in_flight else min(wait_s * _GROUP_SHARE, _LONGEST_GROUP_S)
        # A group must be small beside the window, which is what shares a full link among users.
        self._tick_after(min(int(group_s / account.interval_s), SMALLEST_BYTES // 4 // self._reading_bytes))
        if not self._held:
            self._on_calm()

    def _take(self, run: TaskRun) -> None:
        account = self._account
        sent = min(run.tasks, account.free_in_flight()) if account.free_in_flight else run.tasks
        kept = max(0, min(sent, account.capacity - self._tasks))
        if kept < sent:
            account.losses.append(Loss(run.seq + kept, sent - kept, "buffer"))
        account.skip(run.seq + sent, run.seq + run.tasks)
        if kept:
            flight = _Flight(run._replace(tasks=kept) if kept < run.tasks else run, self._timeline.now)
            self._tasks += kept
            self._flights.append(flight)
            self._held.append(flight)
            self.send_held()

    def _leave(self, flight: _Flight, attempt: int, source: int) -> None:
        journey = flight.journey
        if flight.attempt != attempt or journey is None:
            return
        if source == len(journey.steps) - 1:
            self._finish(flight)
            return
        for target in range(source + 1, len(journey.steps)):
            for crossing in journey.steps[target].inputs:
                if crossing.source == source:
                    self._cross(flight, attempt, target, crossing, 0)

    def _cross(self, flight: _Flight, attempt: int, target: int, crossing: Crossing, passed: int) -> None:
        if flight.attempt != attempt:
            return
        if passed and self._network.is_cut(*crossing.hops[passed - 1][:2]):
            self._send_again(flight, attempt)
            return
        if passed == len(crossing.hops):
            self._reach(flight, attempt, target, crossing)
            return
        sender, receiver, _, extra_s = crossing.hops[passed]
        size: float = crossing.wire_bytes * flight.run.tasks
        if flight.per_message > 1:
            values = (crossing.payload_bytes - demand.TASK_ENVELOPE_BYTES) * (flight.per_message - 1)
            size = wire_bytes(crossing.payload_bytes + values) * flight.run.tasks / flight.per_message
        onward = partial(self._cross, flight, attempt, target, crossing, passed + 1)
        message = Message(self._timeline, onward, partial(self._send_again, flight, attempt))
        self._network.stream(sender, receiver, "main").send(size, message, extra_s)

    def _reach(self, flight: _Flight, attempt: int, target: int, crossing: Crossing) -> None:
        assert flight.journey is not None
        if crossing.hops:
            self._leave_window(flight, crossing)
        flight.missing[target] -= 1
        if not flight.missing[target]:
            step, now = flight.journey.steps[target], self._timeline.now + crossing.overhead_s
            # A group stands for tasks that came one after another, so it is only its last that runs now.
            start = max(now, self._free_at.get(target, 0.0) + (flight.run.tasks - 1) * step.runs_s)
            self._free_at[target] = start + step.runs_s
            flight.queued_s += start - now
            self._timeline.at(start + step.runs_s + step.waits_s, self._leave, flight, attempt, target)

    def _leave_window(self, flight: _Flight, crossing: Crossing | None = None) -> None:
        if flight.in_window:
            flight.in_window = False
            self._tasks_in_window -= flight.run.tasks
            # A window that has shrunk may be full of tasks that asked for no ack.
            if flight.wants_ack or not (self._tasks_in_window or self._window.has_room):
                hops, now = crossing.hops if crossing else (), self._timeline.now
                back_s = sum(hop.path.delay_s(now) + hop.extra_s for hop in hops)
                self._timeline.after(back_s, self._acknowledge, flight.run.seq + flight.run.tasks)
            self.send_held()

    def _acknowledge(self, received: int) -> None:
        self._window.acknowledged(self._timeline.now, (received, 0), is_all=not self._tasks_in_window)
        self.send_held()

    def _send_again(self, flight: _Flight, attempt: int) -> None:
        """A connection broke, or was cut, with the tasks in it. The device still has them."""
        if flight.attempt == attempt:
            flight.attempt += 1
            self._held = deque(sorted([*self._held, flight], key=lambda each: each.run.seq))
            self._tasks_in_window -= flight.run.tasks * flight.in_window
            flight.in_window = False
            self._window.restart(self._timeline.now)
            self._timeline.after(0.0, self.send_held)

    def _finish(self, flight: _Flight) -> None:
        """Results are delivered in order."""
        self._leave_window(flight)
        flights, now = self._flights, self._timeline.now
        flight.finished_at = self.progressed_at = now
        while flights and flights[0].finished_at is not None:
            first = flights.popleft()
            self._tasks -= first.run.tasks
            self.wait_s = now - first.started_at - first.run.price.latency_s
            queued_s = min(first.queued_s, max(0.0, self.wait_s))
            self._account.runs.append(first.run._replace(link_wait_s=self.wait_s, module_wait_s=queued_s))
