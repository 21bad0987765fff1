"""What the engines of one node share."""

import random
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from edge_node.engines.configuration import Configuration
from edge_node.engines.events import NodeEffect
from edge_node.engines.pacing.held_values import HeldValues
from edge_node.engines.pacing.pacer import Pacer
from edge_node.engines.state_mirror import StateMirror
from edge_node.policies import Policy
from fogtrail.agenda import Agenda
from fogtrail.application import Application
from fogtrail.protocol.control import Beacon, Body, Packet
from fogtrail.protocol.records import Event
from fogtrail.routes import DEVICE
from fogtrail.site import ClusterRule, Limits, Links, Model, Node, Site, Timing


@dataclass(frozen=True)
class NodeSettings:
    """The part of a site file that holds for every node, for as long as it runs. It names no other node."""

    links: Links
    model: Model
    timing: Timing
    limits: Limits
    clusters: ClusterRule
    catalogue: Mapping[str, Application]

    @classmethod
    def of(cls, site: Site) -> "NodeSettings":
        return cls(site.links, site.model, site.timing, site.limits, site.clusters, site.catalogue)


@dataclass(frozen=True, slots=True)
class Context:
    """An engine's surroundings: who and when it is, and how it sends.

    It is read-only, so no engine can tell another anything through it, except by sending a packet. Packets wait
    in `outbox`, also those to this node, so that no engine is ever called from inside itself.
    """

    id: str
    incarnation: int
    settings: NodeSettings
    configuration: Configuration
    random: random.Random
    # Takes an application and a module's name. The simulator's stores have a size but no content.
    new_store: Callable[[Application, str], StateMirror]
    agenda: Agenda[NodeEffect]
    outbox: deque[Packet]
    # What all transfers of state share.
    pacer: Pacer
    held_values: HeldValues

    @property
    def now(self) -> float:
        return self.agenda.now

    @property
    def node(self) -> Node:
        return self.configuration.node

    @property
    def policy(self) -> Policy:
        return self.configuration.policy

    @property
    def draining(self) -> bool:
        return self.configuration.draining

    @property
    def beacon(self) -> Beacon:
        node = self.node
        return Beacon(node.id, node.lat, node.lon, node.radius_m)

    def send(self, node: str, body: Body) -> None:
        self.outbox.append(Packet(self.id, node, body))

    def send_to_device(self, controller: str, body: Body) -> None:
        self.outbox.append(Packet(self.id, DEVICE, body, controller))

    def note(
        self,
        kind: str,
        text: str,
        level: Literal["info", "warning", "error"] = "info",
        device: str | None = None,
        **data: Any,
    ) -> None:
        self.agenda.emit(Event(self.now, kind, text, level, device, self.id, data))
