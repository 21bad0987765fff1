"""One node's engines behind three calls: `handle` an event, carry out the effects, wake it at `deadline`."""

import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.configuration import NodeConfiguration
from edge_node.engines.context import Context, NodeSettings
from edge_node.engines.control.controller import Controller
from edge_node.engines.control.decisions import Decider
from edge_node.engines.control.outlook import Neighbourhood, Outlook
from edge_node.engines.control.sessions import SessionNews
from edge_node.engines.control.stations import StationTracker
from edge_node.engines.events import (
    BugContained,
    Discovered,
    FailMigrations,
    ModuleEnded,
    ModuleReady,
    ModuleReplied,
    NodeEffect,
    NodeEvent,
    Relocated,
    StationsSeen,
)
from edge_node.engines.hosting.host import Host
from edge_node.engines.liveness import Liveness
from edge_node.engines.migration.fault_injection import MoveFaults
from edge_node.engines.pacing.congestion import DelayWindow, FixedWindow
from edge_node.engines.pacing.held_values import HeldValues
from edge_node.engines.pacing.pacer import Pacer
from edge_node.engines.state_mirror import StateMirror
from edge_node.policies import Policy
from fogtrail.agenda import Agenda
from fogtrail.application import Application
from fogtrail.errors import InputError
from fogtrail.protocol import topics
from fogtrail.protocol.control import (
    OPERATOR,
    Adopt,
    Advert,
    Answer,
    AskStations,
    Attach,
    Configure,
    Drain,
    FromDevice,
    Noted,
    Packet,
    Question,
    Report,
    Stations,
    Status,
    ToDevice,
    Withdraw,
)
from fogtrail.protocol.link_events import Reachable, Received, Send, Unreachable
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.state import StateMessage
from fogtrail.protocol.tasks import Ack, Data, FlowMessage
from fogtrail.routes import DEVICE
from fogtrail.site import Node, Site

# Routes can loop for a moment while the hierarchy changes.
_MOST_HOPS = 80
# What is left of transfers and of dropped copies may take this share of the memory for modules, or else this much.
_PARTIAL_STATES_SHARE, _PARTIAL_STATES_MB = 0.1, 256


@dataclass(frozen=True)
class NodeSetup:
    """What a driver gives a node to start with. Of `site`, only the settings are read."""

    site: Site
    node: Node
    incarnation: int
    random: random.Random
    # Makes a policy from its name, at the start and when the operator switches. It raises InputError.
    load_policy: Callable[[str], Policy]
    new_store: Callable[[Application, str], StateMirror] = lambda _app, _module: StateMirror()
    new_outlook: Callable[[Context, Clustering], Outlook] = Neighbourhood
    # Takes `limits.chunk_kb` in bytes.
    new_window: Callable[[int], FixedWindow] = DelayWindow


class NodeEngine:
    """All that one node decides, for one incarnation: it routes packets, and hands its own to the right engine.

    It touches no socket, clock or global random source, so the same events always give the same effects.

    No state is used after an exception has left it half changed. If that happens in one device's message, all
    that the node holds for that device is given up, to be restored from the other copies. Any other exception
    leaves `handle`, and the driver must then end the node as if it had crashed.
    """

    def __init__(self, setup: NodeSetup) -> None:
        site = setup.site
        self._configuration = NodeConfiguration(setup.node, site.policy, site.migration, setup.load_policy)
        agenda: Agenda[NodeEffect] = Agenda()
        partial_states_mb = (
            _PARTIAL_STATES_SHARE * setup.node.ram_mb if setup.node.ram_mb else _PARTIAL_STATES_MB
        )
        self.context = context = Context(
            id=setup.node.id,
            incarnation=setup.incarnation,
            settings=NodeSettings.of(site),
            configuration=self._configuration,
            random=setup.random,
            new_store=setup.new_store,
            agenda=agenda,
            outbox=deque(),
            pacer=Pacer(agenda, setup.node.id, lambda: setup.new_window(site.limits.chunk_kb * 1024)),
            held_values=HeldValues(agenda, partial_states_mb * 2**20),
        )
        self._move_faults = MoveFaults(context.random)
        self.liveness = Liveness(context)
        self.clustering: Clustering = Clustering(context, self.liveness, lambda: self.hosting.load())
        self.hosting: Host = Host(context, self.clustering, self._move_faults)
        self._sessions = SessionNews(context, self.clustering, self._end_earlier_session)
        self.controlling = Controller(context, self.clustering, self.liveness, self._sessions)
        self._stations = StationTracker(context)
        self._decider = Decider(context, self.clustering, setup.new_outlook(context, self.clustering))
        # Packets that their sender had no right to send.
        self.forged = 0

    @property
    def deadline(self) -> float | None:
        return self.context.agenda.deadline

    def handle(self, now: float, event: NodeEvent) -> list[NodeEffect]:
        agenda, outbox = self.context.agenda, self.context.outbox
        agenda.now = now
        if event is not None:
            self._react(event)
        while True:
            # First, so that an alarm set for now finds them delivered.
            while outbox:
                self._route(outbox.popleft())
            agenda.advance(now)
            if not outbox:
                return agenda.take()

    def consider(self, question: Question) -> None:
        """At once. The simulator lets a decision take time."""
        self._decider.consider(question)

    def _react(self, event: NodeEvent) -> None:
        match event:
            case Received():
                if _may_send(event.sender, event.packet):
                    self._route(event.packet)
                else:
                    self.forged += 1
            case ModuleReplied():
                self.hosting.meter.count(event.reply)
                self.hosting.containers[event.key[:2]].replied(event.key, event.reply)
            case ModuleReady():
                self.hosting.containers[event.key[:2]].became_ready(event.key)
                self.clustering.changed()
            case ModuleEnded():
                self.hosting.containers[event.key[:2]].ended(event.key, event.reason)
                self.clustering.changed()
            case Reachable() | Unreachable():
                if self.liveness.hear(event):
                    self.clustering.liveness_changed(
                        event.node, isinstance(event, Unreachable) and event.left
                    )
                    self.controlling.liveness_changed(event.node)
                    self._sessions.neighbours_changed()
            case Discovered():
                self.clustering.discovered(event)
            case Relocated():
                self._configuration.relocate(event.lat, event.lon)
                self.clustering.rearrange()
            case StationsSeen():
                self._stations.see(event)
            case FailMigrations():
                self._move_faults.share = event.share

    def _route(self, packet: Packet) -> None:
        me, body = self.context.id, packet.body
        node = packet.via if packet.to == DEVICE else packet.to
        if node is None or packet.hops > _MOST_HOPS:
            return
        if node != me:
            onward = Packet(packet.source, packet.to, body, packet.via, packet.hops + 1)
            self.context.agenda.emit(Send(topics.node(self.clustering.hop_towards(node)), onward))
        elif packet.to != DEVICE:
            try:
                self._deliver(packet)
            except Exception as error:
                self._contain(packet, error)
        elif isinstance(body, (FlowMessage, ToDevice)):
            self.context.agenda.emit(Send(topics.device(body.device), packet))

    def _deliver(self, packet: Packet) -> None:
        source = packet.source
        match body := packet.body:
            case Data() | Ack():
                self.hosting.receive_flow(body)
            case StateMessage():
                self.hosting.receive_state(body)
            case Attach():
                hosted = self.hosting.hosted_devices.get(body.device)
                self.controlling.attach(body, hosted.plan if hosted else None)
            case FromDevice():
                self.controlling.from_device(body)
                if isinstance(body, Report):
                    self._stations.hear_report(body)
            case Advert():
                self._hear_advert(source, body)
            case Noted():
                self.clustering.noted(source, body)
            case Adopt() if body.plan.revision == 0:
                self._sessions.hear(source, body.plan)
            case Adopt():
                self.controlling.hear_plan(body.plan)
                self.hosting.adopt(source, body.plan)
            case Status() if body.revision == 0:
                self._sessions.acknowledged(source, body)
            case Status():
                self.controlling.hear_status(source, body)
            case Question():
                self.consider(body)
            case Answer():
                self.controlling.hear_answer(body)
            case Withdraw():
                self._decider.withdraw(body.device)
            case Stations():
                self._stations.hear_stations(source, body)
            case AskStations():
                self._stations.answer(source)
            case Drain():
                self._drain(body.on)
            case Configure() if source == OPERATOR:
                self._configure(body)

    def _end_earlier_session(self, plan: Plan) -> None:
        self.controlling.hear_plan(plan)
        hosted = self.hosting.hosted_devices.get(plan.device)
        if hosted and hosted.plan.session < plan.session:
            self.hosting.adopt(plan.controller, plan)

    def _contain(self, packet: Packet, error: Exception) -> None:
        """One user's odd message must not take the node from the others."""
        body = packet.body
        device = getattr(body.plan if isinstance(body, Adopt) else body, "device", None)
        if device is None:
            raise error
        cause = f"{self.context.id} met an internal error ({error!r:.200})"
        self.controlling.end(device)
        self.hosting.give_up(device, cause)
        text = f"{cause}, and gave up what it held for {device}. Please report this, with the node's log."
        self.context.note("internal-error", text, "error", device)
        self.context.agenda.emit(BugContained(error))

    def _hear_advert(self, source: str, advert: Advert) -> None:
        place, before = self.clustering.place, self.clustering.adverts.get(source)
        self.clustering.advertised(source, advert)
        self._sessions.neighbours_changed()
        # Where backups belong depends on these.
        if self.clustering.place != place or (
            before and before.card.load.draining != advert.card.load.draining
        ):
            self.controlling.reconcile_all()

    def _drain(self, on: bool) -> None:
        context = self.context
        if self._configuration.drain(on):
            context.note("drain", f"{context.node.id} {'is draining' if on else 'takes users again'}", on=on)
            self.clustering.changed()
            self.hosting.report_all()
            self.controlling.reconcile_all()

    def _configure(self, order: Configure) -> None:
        context = self.context
        try:
            if self._configuration.configure(order):
                context.note("configure", f"{context.id} now uses {order.policy} and {order.migration}")
                self.clustering.rearrange()
        except InputError as error:
            context.note("configure", f"{context.id} keeps its policy: {error}", "error")


def _may_send(sender: str, packet: Packet) -> bool:
    """Nodes are trusted. A device speaks only as itself, and only of its own flows."""
    body = packet.body
    if sender.startswith("node/"):
        return True
    if sender == topics.HUB:
        return packet.source == OPERATOR and isinstance(body, Drain | Configure)
    if packet.source != DEVICE or packet.to == DEVICE or not isinstance(body, (FlowMessage, FromDevice)):
        return False
    return sender == topics.device(body.device) and (isinstance(body, FromDevice) or body.epoch == 0)
