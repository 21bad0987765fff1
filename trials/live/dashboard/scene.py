"""What is where at one moment, built up from records. Its size does not grow with a trial's length."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from fogtrail.protocol.records import (
    DeviceStatus,
    Event,
    Handover,
    LinkStatus,
    Migration,
    NodeStatus,
    PlacementChange,
    Position,
    RadioStatus,
    Record,
    TasksLost,
)
from fogtrail.routes import Topology, TreePosition
from fogtrail.site import Node, Site
from trials.results.store.downtime import is_timed

# A status comes each second, and may wait another in its spool.
SILENCE_S = 5.0
_OVERDUE_S = 5.0
_SAME_TIME_S = 0.1
TRAIL_POINTS, TRAIL_STEP_S = 12, 1.0
MOST_WALKERS = 1000
_MOST_LINES, _MOST_MOVES, _MOST_MODULES, _MOST_CHARACTERS = 100, 100, 64, 2000
# The kind of event that says where a walker's modules were as a trial began.
STANDING = "standing"
_RAISED = ("no-fix", "no-coverage", "no-room", "withdrawn")
_CLEARED = {"fix": "no-fix", "coverage": "no-coverage", "deployed": "no-room", "consent": "withdrawn"}


class EventLine(NamedTuple):
    t: float
    kind: str
    level: str
    text: str
    device: str | None = None


@dataclass
class NodeState:
    node: Node
    place: TreePosition
    status: NodeStatus | None = None
    heard_s: float = -math.inf
    # When it was last said to have gone, and whether it was "lost" or "left".
    gone: tuple[float, str] = (-math.inf, "lost")


@dataclass
class WalkerState:
    label: str | None = None
    app: str | None = None
    status: DeviceStatus | None = None
    position: Position | None = None
    radio: RadioStatus | None = None
    trail: deque[Position] = field(default_factory=lambda: deque(maxlen=TRAIL_POINTS))
    controller: str | None = None
    controller_s: float = -math.inf
    # Each module's node, or None once it is released, and since when.
    modules: dict[str, tuple[str | None, float]] = field(default_factory=dict)
    # The event that raised each condition which still holds.
    conditions: dict[str, Event] = field(default_factory=dict)
    heard_s: float = -math.inf
    # How many readings it had skipped when a task last ended.
    skipped_by_then: int = 0
    loss: TasksLost | None = None
    lost: int = 0

    @property
    def has_ended(self) -> bool:
        return self.status is not None and self.status.final

    def put(self, module: str, node: str | None, t: float) -> None:
        known = self.modules.get(module)
        if t >= known[1] if known else len(self.modules) < _MOST_MODULES:
            self.modules[module] = node, t

    def turn_to(self, controller: str | None, t: float) -> None:
        if t >= self.controller_s:
            self.controller, self.controller_s = controller, t


class Scene:
    """The state of all nodes and walkers at one moment.

    Records may come late, and in any order between sources. `TaskDone` is for `history`.
    """

    def __init__(self, site: Site, opened_s: float, *, is_simulated: bool = False) -> None:
        self.opened_s, self.is_simulated = opened_s, is_simulated
        places = Topology.settled(site.nodes, site.clusters).places
        self.nodes = {node.id: NodeState(node, places[node.id]) for node in site.nodes}
        self.walkers = {w.id: WalkerState(w.label, site.applications[w.app].name) for w in site.walkers}
        self._intervals_s = {name: app.sensor.interval_ms / 1000 for name, app in site.catalogue.items()}
        self.moves: deque[Migration] = deque(maxlen=_MOST_MOVES)
        # Apart, so that a crowd's handovers push out no problem, and problems no note.
        self.routine: deque[EventLine] = deque(maxlen=_MOST_LINES)
        self.problems: deque[EventLine] = deque(maxlen=_MOST_LINES)
        self.notes: deque[EventLine] = deque(maxlen=_MOST_LINES)
        self.handovers = self.migrations = self.lost = 0
        # Of the latest period, which lasted this long. None until any link is heard of.
        self._links: list[LinkStatus] | None = None
        self._link_period_s = 0.0

    def start_afresh(self) -> None:
        """For the next trial, which finds everything where it is."""
        self.handovers = self.migrations = self.lost = 0
        for lines in (self.routine, self.problems, self.notes):
            lines.clear()
        for walker in self.walkers.values():
            walker.lost, walker.loss = 0, None

    def take_over(self, past: "Scene", zero_s: float) -> None:
        """Goes on from a resumed trial's scene, whose times count from `zero_s`. Statuses will come again."""
        self.handovers, self.migrations, self.lost = past.handovers, past.migrations, past.lost
        for lines, old in (
            (self.routine, past.routine),
            (self.problems, past.problems),
            (self.notes, past.notes),
        ):
            lines.extend(line._replace(t=line.t + zero_s) for line in old)
        for name, was in past.walkers.items():
            walker = self._walker(name)
            for record in (was.position, was.status):
                if record:
                    self.add(replace(record, t=record.t + zero_s))
            walker.modules = {module: (node, t + zero_s) for module, (node, t) in was.modules.items()}
            walker.conditions = {kind: replace(e, t=e.t + zero_s) for kind, e in was.conditions.items()}
            walker.lost, walker.loss = was.lost, was.loss and replace(was.loss, t=was.loss.t + zero_s)

    def admit(self, node: Node) -> None:
        if node.id not in self.nodes:
            self.nodes[node.id] = NodeState(node, TreePosition(node.id, node.level, node.mips))

    def add(self, record: Record, *, counts: bool = True) -> None:
        """Without `counts`, it shows but adds to no total."""
        match record:
            case Position():
                self._move(self._walker(record.device), record)
            case DeviceStatus():
                self._report(self._walker(record.device), record)
            case RadioStatus():
                walker = self._walker(record.device)
                walker.radio = record if walker.radio is None or record.t >= walker.radio.t else walker.radio
            case LinkStatus():
                self._report_link(record)
            case NodeStatus():
                self._report_node(record)
            case PlacementChange():
                self._place(self._walker(record.device), record)
            case Migration():
                self.migrations += counts
                self._migrate(record)
            case Handover():
                self.handovers += counts
                self._walker(record.device).turn_to(record.destination, record.t)
                text = (
                    f"{record.device} handed over, {record.source} → {record.destination} ({record.reason})"
                )
                self._list(EventLine(record.t, "handover", "info", text, record.device))
            case TasksLost():
                self.lost += record.count * counts
                self._lose(self._walker(record.device), record)
            case Event():
                self._happen(record)

    def node_state(self, node: NodeState, now_s: float) -> str:
        gone_s, how = node.gone
        if gone_s >= node.heard_s and gone_s > -math.inf:
            return how
        if not self.is_simulated:
            if node.heard_s == -math.inf:
                return "waiting" if now_s - self.opened_s < 6 * SILENCE_S else "silent"
            if now_s - node.heard_s > SILENCE_S:
                return "silent"
        return "draining" if node.status and node.status.draining else "up"

    def walker_state(self, walker: WalkerState, now_s: float) -> str:
        if walker.has_ended:
            return "ended"
        if walker.heard_s == -math.inf:
            return "waiting"
        if now_s - walker.heard_s > SILENCE_S and not self.is_simulated:
            return "silent"
        otherwise = "overdue" if self.overdue(walker) else "up"
        return next((kind for kind in _RAISED if kind in walker.conditions), otherwise)

    def busy_links(self, now_s: float) -> list[LinkStatus] | None:
        """Fullest first. None where nothing reports on links, as in the field."""
        if self._links is None:
            return None
        is_current = now_s - self._links[0].t <= max(SILENCE_S, 1.5 * self._link_period_s)
        return sorted(self._links, key=lambda link: -link.utilisation) if is_current else []

    def overdue(self, walker: WalkerState) -> int:
        """How many of its tasks wait for a result, if the oldest has waited for long; otherwise none."""
        status = walker.status
        if status is None or status.final:
            return 0
        waiting = status.sent - status.completed - status.lost
        readings_since = waiting - 1 + status.skipped - walker.skipped_by_then
        return waiting if readings_since * self._intervals_s.get(status.app, 0.0) > _OVERDUE_S else 0

    def _walker(self, device: str) -> WalkerState:
        if device not in self.walkers:
            if len(self.walkers) >= MOST_WALKERS:
                del self.walkers[min(self.walkers, key=lambda name: self.walkers[name].heard_s)]
            self.walkers[device] = WalkerState()
        return self.walkers[device]

    def _move(self, walker: WalkerState, position: Position) -> None:
        if walker.position is None or position.t >= walker.position.t:
            walker.position, walker.heard_s = position, max(walker.heard_s, position.t)
            if not walker.trail or position.t - walker.trail[-1].t >= TRAIL_STEP_S:
                walker.trail.append(position)

    def _report(self, walker: WalkerState, status: DeviceStatus) -> None:
        before = walker.status
        if before and status.t < before.t:
            return
        if before and before.session != status.session:
            # A new session says again what still holds.
            walker.conditions = {
                kind: event
                for kind, event in walker.conditions.items()
                if kind == "withdrawn" or event.t > before.t
            }
        ended = status.session, status.completed + status.lost
        if before is None or ended != (before.session, before.completed + before.lost):
            walker.skipped_by_then = status.skipped
        walker.status, walker.app, walker.heard_s = status, status.app, max(walker.heard_s, status.t)
        walker.turn_to(status.controller, status.t)
        if status.final:
            walker.modules.clear()

    def _report_node(self, status: NodeStatus) -> None:
        if status.node not in self.nodes:
            self.admit(Node(status.node, status.level, status.lat, status.lon))
        node = self.nodes[status.node]
        if node.status is None or status.t >= node.status.t:
            node.status, node.heard_s = status, max(node.heard_s, status.t)

    def _report_link(self, status: LinkStatus) -> None:
        """All links are reported together, and an idle one not at all."""
        since_s = status.t - self._links[0].t if self._links else status.t - self.opened_s
        if self._links is None or since_s > _SAME_TIME_S:
            self._links, self._link_period_s = [status], since_s
        elif since_s >= -_SAME_TIME_S:
            self._links.append(status)

    def _place(self, walker: WalkerState, placement: PlacementChange) -> None:
        walker.put(placement.module, placement.node, placement.t)
        if self.is_simulated:
            # A simulated walker's only status is its last.
            walker.turn_to(placement.controller, placement.t)
        if placement.node and placement.reason != "migrated":
            text = f"{placement.device}’s {placement.module} was {placement.reason} on {placement.node}"
            self._list(EventLine(placement.t, "placement", "info", text, placement.device))
        if placement.node and (lack := walker.conditions.get("no-room")) and lack.t < placement.t:
            del walker.conditions["no-room"]

    def _migrate(self, move: Migration) -> None:
        self._walker(move.device).put(move.module, move.destination, move.t)
        self.moves.append(move)
        what = f"{move.device}’s {move.module} moved, {move.source} → {move.destination}"
        pause = f"paused {move.downtime_ms:,.0f} ms" if is_timed(move) else f"took {move.total_ms:,.0f} ms"
        text = f"{what} ({move.mode}, {pause})"
        self._list(EventLine(move.t, "migration", "info", text, move.device))

    def _lose(self, walker: WalkerState, loss: TasksLost) -> None:
        walker.lost, walker.loss = walker.lost + loss.count, loss
        text = f"{loss.device} lost {loss.count:,} {'task' if loss.count == 1 else 'tasks'} ({loss.cause})"
        self._list(EventLine(loss.t, "tasks-lost", "error", text, loss.device))

    def _happen(self, event: Event) -> None:
        if event.device and event.kind == STANDING:
            for module, node in event.data.items():
                self._walker(event.device).put(module, str(node), event.t)
            return
        if event.device and event.kind in _RAISED:
            self._walker(event.device).conditions[event.kind] = event
        elif event.device and event.kind in _CLEARED:
            self._walker(event.device).conditions.pop(_CLEARED[event.kind], None)
        elif self.is_simulated:
            self._follow_faults(event)
        self._list(EventLine(event.t, event.kind, event.level, event.text, event.device))

    def _follow_faults(self, event: Event) -> None:
        """A simulated node owes no regular status, so its neighbours' word stands for its silence."""
        peer = self.nodes.get(str(event.data.get("peer")))
        if peer and event.kind in ("node-lost", "node-left"):
            peer.gone = event.t, event.kind.removeprefix("node-")
        elif event.kind != "fault" and (speaker := self.nodes.get(event.node or "")):
            speaker.heard_s = max(speaker.heard_s, event.t)

    def _list(self, line: EventLine) -> None:
        lines = self.notes if line.kind == "note" else self.routine if line.level == "info" else self.problems
        lines.append(line._replace(text=line.text[:_MOST_CHARACTERS]))
