"""What the engines of one node share."""

import random
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from edge_node.engines.events import NodeEffect
from edge_node.engines.execution.state_mirror import StateMirror
from edge_node.policies import Policy
from fogtrail.agenda import Agenda
from fogtrail.application import Application
from fogtrail.protocol.control import Body, Packet
from fogtrail.protocol.records import Event
from fogtrail.routes import DEVICE
from fogtrail.site import ClusterRule, Limits, Links, Mode, Model, Node, Site, Timing


@dataclass
class NodeSettings:
    """The part of a site file that holds for every node. It says nothing of the other nodes."""

    links: Links
    model: Model
    timing: Timing
    limits: Limits
    clusters: ClusterRule
    catalogue: Mapping[str, Application]
    migration: Mode

    @classmethod
    def of(cls, site: Site) -> "NodeSettings":
        return cls(
            site.links, site.model, site.timing, site.limits, site.clusters, site.catalogue, site.migration
        )


@dataclass
class Context:
    node: Node
    incarnation: int
    settings: NodeSettings
    policy: Policy
    random: random.Random
    # Takes an application and a module's name. The simulator's stores have a size but no content.
    new_store: Callable[[Application, str], StateMirror] = lambda _app, _module: StateMirror()
    draining: bool = False
    failing_share: float = 0.0
    agenda: Agenda[NodeEffect] = field(default_factory=Agenda)
    # Packets wait here, also those to this node, so that no engine is ever called from inside itself.
    outbox: deque[Packet] = field(default_factory=deque)

    @property
    def now(self) -> float:
        return self.agenda.now

    def send(self, node: str, body: Body) -> None:
        self.outbox.append(Packet(self.node.id, node, body))

    def send_to_device(self, controller: str, body: Body) -> None:
        self.outbox.append(Packet(self.node.id, DEVICE, body, controller))

    def note(
        self,
        kind: str,
        text: str,
        level: Literal["info", "warning", "error"] = "info",
        device: str | None = None,
        **data: Any,
    ) -> None:
        self.agenda.emit(Event(self.now, kind, text, level, device, self.node.id, data))
