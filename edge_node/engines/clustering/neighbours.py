"""Clustering (the paper's algorithm 1): parent, children, cluster members, and the nodes beneath.

Joining, replying and updating are all one message, an advert that holds a node's whole state. So nodes may
start in any order, and a lost or repeated message does no harm.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from edge_node.engines.context import Context
from edge_node.engines.events import Discovered
from edge_node.engines.liveness import Liveness
from fogtrail.agenda import Alarm
from fogtrail.protocol import topics
from fogtrail.protocol.control import Advert, FreeCapacity, NodeInfo, Noted, Packet
from fogtrail.protocol.link_events import Send
from fogtrail.routes import TreePosition, next_hop, parent_rank
from fogtrail.site import Node, share_cluster

# Changes that come together go out in one advert.
_GATHER_S = 0.005
# The parent, and one to fall back on.
_PARENTS_WATCHED = 2


@dataclass
class _Peer:
    # By incarnation, since an advert and the news of a restart can arrive in either order.
    adverts: dict[int, Advert] = field(default_factory=dict)
    told: Advert | None = None
    told_at: float = 0.0
    noted: bool = False
    round_trip_s: float = math.inf


class Clustering:
    """One node's place in the hierarchy, and what it knows of its neighbours.

    `place`, `children` and `beneath` follow from the adverts of the neighbours that are up, and from nothing else.
    Each neighbour is sent this node's latest advert until it has noted it.
    """

    def __init__(self, context: Context, liveness: Liveness, load: Callable[[], FreeCapacity]) -> None:
        self._context, self._liveness, self._load = context, liveness, load
        self._discovered = Discovered((), ())
        self._peers: dict[str, _Peer] = {}
        self._serial = 0
        self._hops: dict[str, str] = {}
        self._announcing = Alarm(context.agenda, self._announce)
        self._retrying = Alarm(context.agenda, self._retry)
        # The latest advert of each neighbour that is up.
        self.adverts: dict[str, Advert] = {}
        self.place = TreePosition.of(context.node)
        self.children: list[str] = []
        self.beneath: tuple[str, ...] = ()

    @property
    def lineage(self) -> tuple[TreePosition, ...]:
        parent = self.adverts.get(self.place.parent or "")
        return (self.place, parent.card.place, *parent.ancestors) if parent else (self.place,)

    @property
    def card(self) -> NodeInfo:
        context, node = self._context, self._context.node
        where = node.lat, node.lon, node.radius_m, node.cloud
        return NodeInfo(
            self.place,
            context.incarnation,
            *where,
            self._load(),
            node.backhaul_mbps,
            context.pacer.rates_mbps,
        )

    @property
    def cards_beneath(self) -> tuple[NodeInfo, ...]:
        if not self._context.policy.central:
            return ()
        adverts = (self.adverts[child] for child in self.children)
        return tuple(card for advert in adverts for card in (advert.card, *advert.cards_beneath))

    def hop_towards(self, destination: str) -> str:
        """By the paper's rule; or straight there, if the hierarchy is broken and the rule finds no hop."""
        if destination not in self._hops:
            above = {
                node
                for node, advert in self.adverts.items()
                if node == destination or destination in advert.beneath
            }
            hop = next_hop(self.children, self.place.members, self.place.parent, above)
            self._hops[destination] = hop or destination
        return self._hops[destination]

    def discovered(self, discovered: Discovered) -> None:
        self._discovered = discovered
        self._greet()

    def changed(self) -> None:
        """Something in this node's own card may differ now."""
        self._announcing.set(_GATHER_S)

    def liveness_changed(self, node: str, left: bool) -> None:
        peer = self._peers.get(node)
        if peer is None:
            return
        peer.told = None
        if self._liveness.is_down(node) and node in self.adverts:
            kind, verb = ("node-left", "has left") if left else ("node-lost", "has stopped answering")
            self._context.note(kind, f"{node} {verb}", "info" if left else "warning", peer=node)
        self._greet()
        self._update(node)
        self.changed()

    def advertised(self, node: str, advert: Advert) -> None:
        if node not in self._peers:
            self._peers[node] = _Peer()
            self._greet()
        adverts, incarnation = self._peers[node].adverts, advert.card.incarnation
        self._tell(node, Noted(advert.serial, incarnation, self._context.incarnation))
        if incarnation in adverts and adverts[incarnation].serial >= advert.serial:
            return
        adverts[incarnation] = advert
        for stale in [key for key in adverts if key != self._liveness.incarnation(node)][:-2]:
            del adverts[stale]
        self._update(node)

    def noted(self, node: str, noted: Noted) -> None:
        peer = self._peers.get(node)
        if peer is None or peer.told is None or peer.noted:
            return
        if noted == Noted(
            peer.told.serial, self._context.incarnation, self._liveness.incarnation(node) or -1
        ):
            peer.noted = True
            peer.round_trip_s = min(peer.round_trip_s, self._context.now - peer.told_at)

    @property
    def round_trips_ms(self) -> dict[str, float]:
        """The shortest seen to each neighbour that is up."""
        trips = ((node, self._peers[node].round_trip_s) for node in self.adverts)
        return {node: round(trip_s * 1000, 3) for node, trip_s in trips if trip_s < math.inf}

    def rearrange(self) -> None:
        """Works out this node's place from its neighbours' adverts."""
        me, before = self._context.node, self.place
        rule = self._context.settings.clusters if self._context.policy.clusters else "none"
        nodes = [_as_node(self.adverts[node].card) for node in sorted(self.adverts)]
        higher = (node for node in nodes if node.level > me.level)
        parent = min(higher, key=lambda n: (parent_rank(me, n), self._peers[n.id].round_trip_s), default=None)
        members = tuple(node.id for node in nodes if share_cluster(me, node, rule))
        self.place = TreePosition.of(me, parent.id if parent else None, members)
        self.children = [node.id for node in nodes if self.adverts[node.id].card.place.parent == me.id]
        self.beneath = tuple(
            sorted({n for child in self.children for n in (child, *self.adverts[child].beneath)})
        )
        self._hops.clear()
        if self.place.parent != before.parent:
            text = f"{me.id}'s parent is now {parent.id}" if parent else f"{me.id} has no parent"
            self._context.note("parent", text, parent=self.place.parent)
        self.changed()

    def _greet(self) -> None:
        hopeful = [node for node in self._discovered.above if not self._liveness.is_down(node)]
        for node in (*self._discovered.beside, *hopeful[:_PARENTS_WATCHED]):
            self._peers.setdefault(node, _Peer())
        self._liveness.watch(self, set(self._peers))
        self.changed()

    def _update(self, node: str) -> None:
        before = self.adverts.pop(node, None)
        advert = self._peers[node].adverts.get(self._liveness.incarnation(node) or -1)
        if advert:
            self.adverts[node] = advert
        if _structure(before) != _structure(advert):
            self.rearrange()
        elif self._context.policy.central and node in self.children:
            self.changed()

    def _announce(self) -> None:
        card, ancestors, cards_beneath = self.card, self.lineage[1:], self.cards_beneath
        for node, peer in self._peers.items():
            if self._liveness.incarnation(node) is None:
                continue
            is_parent = node == self.place.parent
            beneath = self.beneath if is_parent or node in self.place.members else ()
            content = (card, ancestors, beneath, cards_beneath if is_parent else ())
            told = peer.told
            if told is None or content != (told.card, told.ancestors, told.beneath, told.cards_beneath):
                self._serial += 1
                peer.told, peer.told_at, peer.noted = Advert(self._serial, *content), self._context.now, False
                self._tell(node, peer.told)
                self._retrying.set(self._context.settings.timing.silence_s / 2)

    def _retry(self) -> None:
        wait_s = self._context.settings.timing.silence_s / 2
        for node, peer in self._peers.items():
            if peer.told and not peer.noted:
                if self._context.now - peer.told_at >= wait_s:
                    self._tell(node, peer.told)
                self._retrying.set(wait_s)

    def _tell(self, node: str, body: Advert | Noted) -> None:
        self._context.agenda.emit(Send(topics.node(node), Packet(self.place.id, node, body)))


def _as_node(card: NodeInfo) -> Node:
    return Node(card.place.id, card.place.level, card.lat, card.lon, card.range_m)


def _structure(advert: Advert | None) -> object:
    """All of an advert but the loads."""
    return advert and (advert.card.place, advert.card.lat, advert.card.lon, advert.ancestors, advert.beneath)
