"""What a deciding node can see: its neighbours' adverts, less what has been promised on them since."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.policies import Server, View
from fogtrail.application import Application
from fogtrail.protocol.control import NodeInfo, Question

# How long a choice counts against a node whose advert does not show it yet.
PROMISE_S = 2.0
# How many nodes are searched for room before the site counts as full.
_MOST_ASKED = 64


@dataclass
class _Promise:
    node: str
    app: Application
    until: float


class Promises:
    """The choices made lately, which adverts may not show yet.

    They reserve nothing: a node alone admits to its slots. They only keep a decider from choosing one slot twice.
    """

    def __init__(self) -> None:
        self._promises: dict[tuple[str, str], _Promise] = {}

    def make(self, device: str, module: str, node: str, app: Application, now: float) -> None:
        self._promises[device, module] = _Promise(node, app, now + PROMISE_S)

    def withdraw(self, device: str) -> None:
        for key in [key for key in self._promises if key[0] == device]:
            del self._promises[key]

    def deduct(self, servers: Mapping[str, Server], question: Question, app: Application, now: float) -> None:
        """Takes from the servers what has been chosen lately, here or earlier on this question's way."""
        for (device, module), promise in list(self._promises.items()):
            server = servers.get(promise.node)
            is_redecided = device == question.device and (
                module in question.modules or module in question.chosen
            )
            is_counted = server is None or f"{device}/{module}" in server.card.load.newest
            if promise.until < now or is_counted or is_redecided:
                del self._promises[device, module]
            elif server:
                server.take(promise.app, module)
        for module, (node, _) in question.chosen.items():
            if node in servers:
                servers[node].take(app, module)


class Outlook(Protocol):
    """What a node shows its policy, and whom it can ask if that is not enough."""

    @property
    def promises(self) -> Promises: ...

    def view(self, question: Question, app: Application) -> View: ...

    def onward(self, question: Question) -> list[str]:
        """The nodes that have yet to be asked, the next one first."""


def neighbourhood_view(
    context: Context, clustering: Clustering, servers: dict[str, Server] | None = None
) -> View:
    """As advertised. A node that is in it twice is one server, and `servers` is given each by its id."""
    by_id = {} if servers is None else servers

    def server(card: NodeInfo) -> Server:
        return by_id.setdefault(card.place.id, Server(card))

    def neighbours(*nodes: str) -> list[Server]:
        return [server(clustering.adverts[node].card) for node in nodes]

    return View(
        me=server(clustering.card),
        parent=neighbours(clustering.place.parent)[0] if clustering.place.parent else None,
        members=neighbours(*clustering.place.members),
        children=neighbours(*clustering.children),
        beneath=[server(card) for card in clustering.cards_beneath],
        random=context.random,
        now_s=context.now,
    )


class Neighbourhood:
    """A real node's outlook. It holds only what messages have told the node."""

    def __init__(self, context: Context, clustering: Clustering) -> None:
        self.promises = Promises()
        self._context, self._clustering = context, clustering

    def view(self, question: Question, app: Application) -> View:
        servers: dict[str, Server] = {}
        view = neighbourhood_view(self._context, self._clustering, servers)
        self.promises.deduct(servers, question, app, self._context.now)
        return view

    def onward(self, question: Question) -> list[str]:
        """Upwards. A search for room that reaches the top goes on through the nodes that it has not tried."""
        clustering, place = self._clustering, self._clustering.place
        asked = (*question.asked, place.id)
        if len(asked) >= _MOST_ASKED:
            return []
        nodes = [place.parent] if place.parent else []
        if question.kind == "place":
            nodes += [*question.unasked, *place.members, *clustering.children, *sorted(clustering.adverts)]
        return [node for node in dict.fromkeys(nodes) if node not in asked][:_MOST_ASKED]
