"""A node in the simulator: its decisions take time, and it tells whose service each event may have changed."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Protocol

from edge_node.engines import events
from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.outlook import Outlook
from edge_node.engines.events import Discovered, NodeEvent
from edge_node.engines.execution.instance import Instance
from edge_node.engines.node import NodeEngine, NodeSetup
from edge_node.engines.pacing.congestion import FixedWindow
from edge_node.runtimes.interface import ModuleKey
from fogtrail.agenda import Alarm
from fogtrail.modules.protocol import ModuleRequest
from fogtrail.protocol.control import Adopt, Advert, Noted, Question, Report
from fogtrail.protocol.link_events import Received
from fogtrail.protocol.plan import Copy
from fogtrail.site import Node
from trials.simulation.simulator.state import DIRTY
from trials.simulation.virtual.node import VirtualNode
from trials.simulation.virtual.world import World


class ServiceObserver(Protocol):
    def touch(self, device: str) -> None:
        """Where, or whether, this device's tasks are served may have changed."""

    def routes_changed(self) -> None: ...

    def up_to_date(self, question: Question) -> Question:
        """With the position that the device would have reported last."""

    def new_outlook(self, context: Context, clustering: Clustering) -> Outlook: ...


class SimulatedEngine(NodeEngine):
    """It considers one question at a time, each for `model.decision_ms`."""

    def __init__(self, setup: NodeSetup, observer: ServiceObserver) -> None:
        super().__init__(replace(setup, new_outlook=observer.new_outlook, new_window=FixedWindow))
        self._observer = observer
        self._questions: deque[Question] = deque()
        self._thinking = Alarm(self.context.agenda, self._decide)

    def consider(self, question: Question) -> None:
        self._questions.append(question if question.asked else self._observer.up_to_date(question))
        self._thinking.set(self.context.settings.model.decision_ms / 1000)

    def _decide(self) -> None:
        super().consider(self._questions.popleft())
        if self._questions:
            self._thinking.set(self.context.settings.model.decision_ms / 1000)


class SimulatedNode(VirtualNode):
    def __init__(self, world: World, node: Node, neighbours: Discovered, observer: ServiceObserver) -> None:
        super().__init__(world, node, neighbours)
        self._observer = observer

    def serves(self, device: str, module: str, copy: Copy) -> bool:
        hosted = self.engine.hosting.hosted_devices.get(device) if self.engine else None
        replica = hosted.replicas.get(module) if hosted else None
        if replica is None or replica.epoch != copy.epoch:
            return False
        return replica.instance.is_serving and DIRTY not in replica.instance.store.expected

    def kill(self, *, is_silent: bool = False) -> None:
        super().kill(is_silent=is_silent)
        self._observer.routes_changed()

    def hear(self, event: NodeEvent) -> None:
        engine = self.engine
        if engine is None:
            return
        place, concerned = engine.clustering.place, _concerned(engine, event)
        super().hear(event)
        if engine.clustering.place is not place:
            self._observer.routes_changed()
        for device in concerned:
            self._observer.touch(device)

    def new_engine(self, setup: NodeSetup) -> NodeEngine:
        return SimulatedEngine(setup, self._observer)

    def _serve(self, key: ModuleKey, request: ModuleRequest) -> None:
        """No request waits for another: the stop-and-resume time is the same however many users move."""
        if container := self.containers.get(key):
            reply, takes_s = container.serve(request)
            if reply is not None:
                replied = events.ModuleReplied(key, reply)
                self._world.timeline.after(takes_s, self._from_container, key, container, replied)


def _concerned(engine: NodeEngine, event: NodeEvent) -> Iterable[str]:
    if isinstance(event, Received):
        body = event.packet.body
        if event.packet.to != engine.context.node.id or isinstance(body, Report | Advert | Noted):
            return ()
        device = getattr(body.plan if isinstance(body, Adopt) else body, "device", None)
        return (device,) if device else ()
    if isinstance(event, events.ModuleReplied):
        users = [engine.hosting.containers[event.key].users.get(event.reply.instance)]
    elif isinstance(event, events.ModuleReady | events.ModuleEnded):
        users = list(engine.hosting.containers[event.key].users.values())
    else:
        return ()
    return [user.device for user in users if isinstance(user, Instance)]
