"""One node's engines behind three calls: `handle` an event, carry out the effects, wake it at `deadline`."""

from msgspec.structs import replace

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.controller import Controller
from edge_node.engines.control.decisions import Decider
from edge_node.engines.events import (
    Discovered,
    FailMigrations,
    ModuleEnded,
    ModuleReady,
    ModuleReplied,
    NodeEffect,
    NodeEvent,
    Reconfigured,
    Relocated,
)
from edge_node.engines.hosting.host import Host
from edge_node.engines.liveness import Liveness
from fogtrail.protocol import topics
from fogtrail.protocol.control import (
    OPERATOR,
    Adopt,
    Advert,
    Answer,
    Attach,
    Drain,
    FromDevice,
    Noted,
    Packet,
    Question,
    Status,
    ToDevice,
    Withdraw,
)
from fogtrail.protocol.link_events import Reachable, Received, Send, Unreachable
from fogtrail.protocol.state import StateMessage
from fogtrail.protocol.tasks import Ack, Data, FlowMessage
from fogtrail.routes import DEVICE

# Routes can loop for a moment while the hierarchy changes.
_MOST_HOPS = 80


class NodeEngine:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.liveness = Liveness(context)
        self.clustering: Clustering = Clustering(context, self.liveness, lambda: self.hosting.load())
        self.hosting: Host = Host(context, self.clustering)
        self.controlling = Controller(context, self.clustering, self.liveness)
        self._deciding = Decider(context, self.clustering)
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

    def _react(self, event: NodeEvent) -> None:
        context = self.context
        match event:
            case Received():
                if _may_send(event.sender, event.packet):
                    self._route(event.packet)
                else:
                    self.forged += 1
            case ModuleReplied():
                self.hosting.containers[event.key].replied(event.reply)
            case ModuleReady():
                self.hosting.containers[event.key].became_ready()
                self.clustering.changed()
            case ModuleEnded():
                self.hosting.containers[event.key].ended(event.reason)
                self.clustering.changed()
            case Reachable() | Unreachable():
                if self.liveness.hear(event):
                    self.clustering.liveness_changed(
                        event.node, isinstance(event, Unreachable) and event.left
                    )
                    self.controlling.liveness_changed(event.node)
            case Discovered():
                self.clustering.discovered(event)
            case Relocated():
                context.node = replace(context.node, lat=event.lat, lon=event.lon)
                self.clustering.rearrange()
            case Reconfigured():
                context.policy, context.settings.migration = event.policy, event.migration
                self.clustering.rearrange()
            case FailMigrations():
                context.failing_share = event.share

    def _route(self, packet: Packet) -> None:
        me, body = self.context.node.id, packet.body
        node = packet.via if packet.to == DEVICE else packet.to
        if node is None or packet.hops > _MOST_HOPS:
            return
        if node != me:
            onward = Packet(packet.source, packet.to, body, packet.via, packet.hops + 1)
            self.context.agenda.emit(Send(topics.node(self.clustering.hop_towards(node)), onward))
        elif packet.to != DEVICE:
            self._deliver(packet)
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
            case Advert():
                self._hear_advert(source, body)
            case Noted():
                self.clustering.noted(source, body)
            case Adopt():
                self.controlling.hear_plan(body.plan)
                self.hosting.adopt(source, body.plan)
            case Status():
                self.controlling.hear_status(source, body)
            case Question():
                self._deciding.consider(body)
            case Answer():
                self.controlling.hear_answer(body)
            case Withdraw():
                self._deciding.withdraw(body.device)
            case Drain():
                self._drain(body.on)

    def _hear_advert(self, source: str, advert: Advert) -> None:
        place, before = self.clustering.place, self.clustering.adverts.get(source)
        self.clustering.advertised(source, advert)
        # Where backups belong depends on these.
        if self.clustering.place != place or (
            before and before.card.load.draining != advert.card.load.draining
        ):
            self.controlling.reconcile_all()

    def _drain(self, on: bool) -> None:
        context = self.context
        if context.draining != on:
            context.draining = on
            context.note("drain", f"{context.node.id} {'is draining' if on else 'takes users again'}", on=on)
            self.clustering.changed()
            self.hosting.report_all()
            self.controlling.reconcile_all()


def _may_send(sender: str, packet: Packet) -> bool:
    """Nodes are trusted. A device speaks only as itself, and only of its own flows."""
    body = packet.body
    if sender.startswith("node/"):
        return True
    if sender == topics.HUB:
        return packet.source == OPERATOR and isinstance(body, Drain)
    if packet.source != DEVICE or packet.to == DEVICE or not isinstance(body, (FlowMessage, FromDevice)):
        return False
    return sender == topics.device(body.device) and (isinstance(body, FromDevice) or body.epoch == 0)
