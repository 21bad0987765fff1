"""A node in virtual time: the daemon's engines, with stand-ins for its containers."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field

from edge_node.engines import events
from edge_node.engines.events import Discovered, NodeEffect, NodeEvent
from edge_node.engines.node import NodeEngine, NodeSetup
from edge_node.policies.loading import policy_loader
from edge_node.runtimes.interface import ModuleKey
from fogtrail.modules.protocol import ModuleRequest
from fogtrail.protocol import topics
from fogtrail.protocol.link_events import Send, Unwatch, Watch
from fogtrail.site import Node, Phase
from trials.simulation.virtual.waker import VirtualWaker
from trials.simulation.virtual.world import Serve, World


@dataclass
class _Container:
    serve: Serve
    # By instance where each has a server of its own, and otherwise under 0.
    busy_until: dict[int, float] = field(default_factory=dict)


class VirtualNode:
    """The virtual-time driver of one node's engine, as the daemon is the real-time one.

    Each start makes a new engine. An error in the engine ends the whole run, even one that a daemon would survive.
    """

    def __init__(self, world: World, node: Node, neighbours: Discovered) -> None:
        self.node, self.address = node, topics.node(node.id)
        # None while the node is dead.
        self.engine: NodeEngine | None = None
        self.has_broker = True
        self.fatal_phase: Phase | None = None
        self.may_die: Callable[[], bool] = lambda: True
        self.failing_share = 0.0
        self.containers: dict[ModuleKey, _Container] = {}
        self._world, self.neighbours = world, neighbours
        self._incarnation = 0
        # What has arrived while it is paused; None while it runs.
        self._held: list[NodeEvent] | None = None
        self._waker = VirtualWaker(world.timeline, lambda: self.hear(None))
        world.network.parties[self.address] = self

    @property
    def is_listening(self) -> bool:
        return self.engine is not None and self.has_broker

    @property
    def heartbeat(self) -> int | None:
        return self._incarnation if self.is_listening and self._held is None else None

    def start(self) -> None:
        if self.engine is not None:
            return
        world, self._incarnation = self._world, self._incarnation + 1
        chance = random.Random(f"{world.site.seed}/{self.node.id}/{self._incarnation}")
        policies = policy_loader(world.site, world.new_policy)
        setup = NodeSetup(world.site, self.node, self._incarnation, chance, policies, world.modules.new_store)
        world.switched_off.discard(self.node.id)
        self.engine, self.has_broker = self.new_engine(setup), True
        world.network.heartbeat_changed(self.node.id, is_silent=False)
        self.hear(self.neighbours)
        if self.failing_share:
            self.hear(events.FailMigrations(self.failing_share))

    def kill(self, *, is_silent: bool = False) -> None:
        """`is_silent` is a loss of power: no connection is reset."""
        self.engine, self._held, self.containers, self.fatal_phase = None, None, {}, None
        self._world.switched_off.add(self.node.id)
        self._world.network.forget_watches_of(self.address)
        self._world.network.heartbeat_changed(self.node.id, is_silent=is_silent)

    def pause(self) -> None:
        if self.engine is not None and self._held is None:
            self._held = []
            self._world.network.heartbeat_changed(self.node.id, is_silent=True)

    def resume(self) -> None:
        held, self._held = self._held or [], None
        self._world.network.heartbeat_changed(self.node.id, is_silent=False)
        for event in (*held, None):
            self.hear(event)

    def set_broker(self, *, is_up: bool) -> None:
        self.has_broker = is_up
        self._world.network.heartbeat_changed(self.node.id, is_silent=False)

    def kill_containers(self, module: str | None = None) -> None:
        for key in [key for key in self.containers if module in (None, key[1])]:
            self.containers.pop(key, None)
            self.hear(events.ModuleEnded(key, "it was killed"))

    def hear(self, event: NodeEvent) -> None:
        engine = self.engine
        if self._held is not None:
            self._held.append(event)
        elif engine is not None:
            if isinstance(event, events.ModuleEnded):
                # A daemon's runtime pauses with it, so cannot have started another before it tells of the death.
                self.containers.pop(event.key, None)
            for effect in engine.handle(self._world.timeline.now, event):
                if self.engine is engine:
                    self._carry_out(effect)
            self._waker.wake_at(engine.deadline)

    def new_engine(self, setup: NodeSetup) -> NodeEngine:
        return NodeEngine(setup)

    def _carry_out(self, effect: NodeEffect) -> None:
        match effect:
            case Send() | Watch() | Unwatch():
                self._world.network.carry_out(self.address, effect)
            case events.ToModule():
                self._serve(effect.key, effect.request)
            case events.Provide():
                self._provide(effect.key)
            case events.Retire():
                self.containers.pop(effect.key, None)
            case events.EnteredPhase():
                if effect.phase == self.fatal_phase and self.may_die():
                    self.kill()
            case events.BugContained():
                raise effect.error
            case _:
                self._world.record(effect)

    def _provide(self, key: ModuleKey) -> None:
        world = self._world
        if key not in self.containers:
            container = _Container(world.modules.start_container(world.site.catalogue[key[0]], key[1]))
            self.containers[key] = container
            start_s = world.site.model.container_start_ms / 1000
            world.timeline.after(start_s, self._from_container, key, container, events.ModuleReady(key))

    def _serve(self, key: ModuleKey, request: ModuleRequest) -> None:
        container, timeline = self.containers.get(key), self._world.timeline
        if container is None:
            return
        reply, takes_s = container.serve(request)
        server = request.instance if self._world.site.catalogue[key[0]].modules[key[1]].volume else 0
        container.busy_until[server] = done_s = (
            max(container.busy_until.get(server, 0.0), timeline.now) + takes_s
        )
        if reply is not None:
            timeline.at(done_s, self._from_container, key, container, events.ModuleReplied(key, reply))

    def _from_container(self, key: ModuleKey, container: _Container, event: NodeEvent) -> None:
        if self.containers.get(key) is container:
            self.hear(event)
