"""Finding a controller, keeping it, and changing to the next one before leaving the last."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from device_client.session.events import Moved, SessionEffect
from device_client.session.radio_state import RadioState
from device_client.session.recent_latency import RecentLatency
from fogtrail.agenda import Agenda, Alarm
from fogtrail.flapping import FlapHistory
from fogtrail.protocol import topics
from fogtrail.protocol.control import (
    MOST_FLAPPING,
    TRAIL_FIXES,
    Accept,
    Associated,
    Attach,
    Body,
    Detach,
    Echo,
    Notice,
    Packet,
    Propose,
    Redirect,
    Report,
    ToDevice,
    Whereabouts,
    extend_trail,
)
from fogtrail.protocol.link_events import Reachable, Send, Unreachable, Unwatch, Watch
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.records import Event, Handover
from fogtrail.routes import DEVICE
from fogtrail.site import Timing

# Connections are kept to this many nodes, so that the next controller is usually there already.
_STANDBY = 3
# Results can still come through the last controller for this long.
_LINGER_S = 2.0
_SHUN_S = 2.0
# A lost controller is waited for this many times `silence_s`, where the only other nodes are flapping.
_HOLD_SILENCES = 2
_ECHO_EVERY_S = 2.0
Reason = Literal["planned", "radio", "coverage", "failure"]


@dataclass(frozen=True)
class DeviceIdentity:
    device: str
    session: int
    app: str
    runs_modules: bool = True


@dataclass
class _Attempt:
    node: str
    since: float
    has_asked: bool = False


class Attachment:
    """A device's tie to its controller, which is its access point wherever that is known.

    With `emulate_coverage`, nothing passes to or from a node that is not sensed. But an access point leads to
    every node.
    """

    def __init__(
        self,
        agenda: Agenda[SessionEffect],
        identity: DeviceIdentity,
        timing: Timing,
        on_plan: Callable[[Plan], None],
        emulate_coverage: bool,
    ) -> None:
        self.controller: str | None = None
        self.plan: Plan | None = None
        # What a node last said that the user should know, until it no longer holds.
        self.notice: Notice | None = None
        self.round_trip_ms: float | None = None
        self.is_closed = False
        self.radio, self.latency = RadioState(identity.device), RecentLatency()
        self._agenda, self._identity, self._timing, self._on_plan = agenda, identity, timing, on_plan
        self._emulate_coverage = emulate_coverage
        self._term = 0
        self._attempt: _Attempt | None = None
        # Why the last controller is being replaced, and since when.
        self._change: tuple[Reason, float] | None = None
        self._first_asked_at: float | None = None
        self._surroundings = Moved(None, ())
        self._in_reach: list[str] = []
        self._trail: deque[Whereabouts] = deque(maxlen=TRAIL_FIXES)
        self._watched: set[str] = set()
        self._incarnations: dict[str, int | None] = {}
        self._history = FlapHistory(timing.silence_s)
        self._shunned: dict[str, float] = {}
        self._lingering: dict[str, float] = {}
        self._echo_at = 0.0
        self._is_leaving = False
        self._alarm = Alarm(agenda, self._pursue)

    @property
    def is_covered(self) -> bool:
        return bool(self._in_reach)

    def can_reach(self, node: str) -> bool:
        return not self._emulate_coverage or node in self._in_reach or self.radio.access_point is not None

    def send(self, node: str, body: Body) -> None:
        if self.controller:
            self._agenda.emit(Send(topics.node(self.controller), Packet(DEVICE, node, body)))

    def moved(self, moved: Moved) -> None:
        self._surroundings = moved
        self._in_reach = [*(beacon.id for beacon in moved.sensed), *moved.further]
        if moved.whereabouts:
            extend_trail(self._trail, moved.whereabouts)
        if moved.association and (
            status := self.radio.hear(self._agenda.now, moved.association, moved.heard)
        ):
            self._agenda.emit(status)
        if self.controller and not self.can_reach(self.controller):
            self._lose_controller("coverage")
        self._pursue()
        self._report()

    def hear_liveness(self, news: Reachable | Unreachable) -> None:
        if news.node not in self._watched:
            return
        before = self._incarnations.get(news.node)
        self._incarnations[news.node] = news.incarnation if isinstance(news, Reachable) else None
        self._history.hear(self._agenda.now, news.node, before, self._incarnations)
        if news.node == self.controller and self._incarnations[news.node] != before:
            self._lose_controller("failure")
        self._pursue()

    def hear(self, node: str, message: ToDevice) -> None:
        if (message.session, message.term) != (self._identity.session, self._term):
            return
        if isinstance(message, Propose):
            self._accept(node, message.plan)
        elif isinstance(message, Notice):
            self._take_notice(node, message)
        elif isinstance(message, Echo):
            self.round_trip_ms = (self._agenda.now - message.t) * 1000
        elif isinstance(message, Redirect):
            self._turn_to(message.controller)
        elif isinstance(message, Associated):
            if status := self.radio.hear_from_controller(
                self._agenda.now, message.access_point, message.rssi_dbm
            ):
                self._agenda.emit(status)
            self._pursue()

    def leave(self) -> None:
        self._is_leaving = True
        self.is_closed = self.plan is None
        self._pursue()

    def _turn_to(self, node: str) -> None:
        if self._is_worse_than_controller(node):
            return
        if node in self._in_reach and node not in self._shunned and not (self._attempt or self._is_leaving):
            self._change, self._attempt = ("planned", self._agenda.now), _Attempt(node, self._agenda.now)
            self.radio.is_sent_away = True
            self._pursue()

    def _pursue(self) -> None:
        """Takes the next step towards having a controller; or, when leaving, towards having none."""
        now = self._agenda.now
        self._shunned = {node: until for node, until in self._shunned.items() if until > now}
        attempt = self._attempt
        if attempt and (
            self._is_down(attempt.node)
            or not self.can_reach(attempt.node)
            or now - attempt.since > 2 * self._timing.silence_s
        ):
            self._give_up(attempt)
        if not (self._attempt and self._attempt.has_asked) and not (self.is_closed or self._is_leaving):
            self._follow_access_point()
        needs_controller = self._attempt is None and self.controller is None and not self.is_closed
        if needs_controller and (node := self._next_controller()):
            self._attempt = _Attempt(node, now)
        self._watch()
        if self._attempt:
            self._ask(self._attempt)
            self._alarm.set(self._timing.retry_s)
        elif self._is_leaving and self.controller and not self.is_closed:
            self.send(self.controller, Detach(*self._stamp))
            self._alarm.set(self._timing.retry_s)

    def _next_controller(self) -> str | None:
        """The nearest steady node. Among those that flap, changing gains nothing, so it keeps to the last."""
        now, last = self._agenda.now, self.plan.controller if self.plan else None
        flapping = self._history.flapping(now)
        hopeful = [node for node in self._in_reach if not self._is_down(node) and node not in self._shunned]
        if best := [node for node in hopeful if node not in flapping] or [n for n in hopeful if n == last]:
            return best[0]
        is_recent = self._change and now - self._change[1] < _HOLD_SILENCES * self._timing.silence_s
        return None if is_recent and last in self._in_reach else next(iter(hopeful), None)

    def _is_worse_than_controller(self, node: str) -> bool:
        is_in_range = any(beacon.id == self.controller for beacon in self._surroundings.sensed)
        return is_in_range and node != self.controller and node in self._history.flapping(self._agenda.now)

    def _follow_access_point(self) -> None:
        node = self.radio.wanted_controller
        if (
            node is None
            or self._is_down(node)
            or node in self._shunned
            or self._is_worse_than_controller(node)
        ):
            return
        if node == self.controller:
            # It has come back before the other node was asked.
            if self._attempt and self._attempt.node != node:
                self._attempt = self._change = None
        elif self._attempt is None or self._attempt.node != node:
            self._attempt = _Attempt(node, self._agenda.now)
            if self.controller:
                self._change = "radio", self._agenda.now

    @property
    def _stamp(self) -> tuple[str, int, int]:
        return self._identity.device, self._identity.session, self._term

    def _ask(self, attempt: _Attempt) -> None:
        incarnation = self._incarnations.get(attempt.node)
        if incarnation is None or (attempt.has_asked and self._alarm.entry is not None):
            return
        if not attempt.has_asked:
            # From here on, no revision is accepted from anyone else.
            attempt.has_asked, self._term = True, self._term + 1
            self._first_asked_at = self._agenda.now if self._first_asked_at is None else self._first_asked_at
        identity, plan = self._identity, self.plan
        failed = plan.controller if plan and self._is_down(plan.controller) else None
        attach = Attach(
            *self._stamp,
            incarnation,
            identity.app,
            identity.runs_modules,
            plan,
            failed,
            tuple(self._trail),
            tuple(self.radio.trail),
            flapping=tuple(sorted(self._history.flapping(self._agenda.now))[:MOST_FLAPPING]),
            time_s=max(0.0, self._agenda.now - (self._first_asked_at or 0.0)),
            latency_ms=self.latency.mean_ms(self._agenda.now),
        )
        self._agenda.emit(Send(topics.node(attempt.node), Packet(DEVICE, attempt.node, attach)))

    def _give_up(self, attempt: _Attempt) -> None:
        self._attempt = None
        if not self._is_down(attempt.node) and self.can_reach(attempt.node):
            self._shunned[attempt.node] = self._agenda.now + _SHUN_S
        if self.controller and attempt.has_asked and attempt.node != self.controller:
            # The term has moved on, so the old controller has to be asked anew.
            self._attempt = _Attempt(self.controller, self._agenda.now)
        elif attempt.node == self.controller:
            self._lose_controller("failure")
        elif self.controller:
            self._change = None

    def _accept(self, node: str, plan: Plan) -> None:
        before, now = self.plan, self._agenda.now
        if self._attempt and self._attempt.has_asked:
            self._attempt, self.controller = None, node
            if before and before.controller != node:
                reason, since = self._change or ("failure", now)
                self._lingering[before.controller] = now + _LINGER_S
                self._agenda.emit(
                    Handover(now, plan.device, before.controller, node, reason, (now - since) * 1000)
                )
            self._change = None
        if before is None or plan.revision > before.revision:
            self.plan = plan
            if plan.deployed and not (before and before.deployed):
                pdt_ms = (now - (self._first_asked_at or 0.0)) * 1000
                self._note("deployed", f"{plan.device}'s modules are running", "info", pdt_ms=pdt_ms)
            if plan.modules:
                self.notice = None
            self._on_plan(plan)
        self.send(node, Accept(*self._stamp, plan.revision))

    def _take_notice(self, node: str, notice: Notice) -> None:
        if notice.kind == "unknown":
            self.is_closed = bool(self.plan and self.plan.closed)
            if node == self.controller and not self.is_closed:
                self._lose_controller("failure")
        else:
            if notice.kind == "refused":
                if self.notice is None or self.notice.text != notice.text:
                    self._note("refused", f"{node} refused {notice.device}: {notice.text}", "error")
                if self._attempt:
                    self._give_up(self._attempt)
            self.notice = notice
        self._pursue()

    def _lose_controller(self, reason: Reason) -> None:
        self._change = self._change or (reason, self._agenda.now)
        self.controller = self.round_trip_ms = None

    def _report(self) -> None:
        if self.controller is None or self.plan is None or (self._attempt and self._attempt.has_asked):
            return
        now, moved = self._agenda.now, self._surroundings
        reading = self.radio.trail[-1] if self.radio.is_known else None
        wants_echo = now >= self._echo_at
        if wants_echo:
            self._echo_at = now + max(_ECHO_EVERY_S, 10 * self._timing.report_s)
        self.send(
            self.controller,
            Report(
                *self._stamp,
                now,
                self.plan.revision,
                moved.whereabouts,
                moved.sensed,
                wants_echo,
                reading,
                latency_ms=self.latency.mean_ms(now),
                address=moved.address,
            ),
        )

    def _is_down(self, node: str) -> bool:
        return self._incarnations.get(node, 0) is None

    def _watch(self) -> None:
        self._lingering = {node: until for node, until in self._lingering.items() if until > self._agenda.now}
        wanted, standby, flapping = set(self._lingering), 0, self._history.flapping(self._agenda.now)
        for node in self._in_reach:
            if standby < _STANDBY:
                wanted.add(node)
                standby += not self._is_down(node) and node not in flapping
        wanted.update(
            [self.plan.controller] if self.plan else [], [self._attempt.node] if self._attempt else []
        )
        if wanted == self._watched:
            return
        for node in sorted(wanted - self._watched):
            self._agenda.emit(Watch(node))
        for node in sorted(self._watched - wanted):
            self._incarnations.pop(node, None)
            self._agenda.emit(Unwatch(node))
        self._watched = wanted

    def _note(self, kind: str, text: str, level: Literal["info", "error"], **data: float) -> None:
        self._agenda.emit(Event(self._agenda.now, kind, text, level, self._identity.device, data=data))
