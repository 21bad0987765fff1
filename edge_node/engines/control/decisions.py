"""Answers a controller's question with the policy, from this node's view, or passes it on."""

import traceback
from dataclasses import dataclass

from msgspec.structs import replace

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.policies import Mobility, Request, Server, View
from fogtrail.application import Application
from fogtrail.costs import CostModel
from fogtrail.protocol.control import Answer, Beacon, NodeInfo, Question, Withdraw
from fogtrail.routes import Topology, TreePosition

# How long a choice counts against a node whose advert does not show it yet.
PROMISE_S = 2.0
# How many nodes are searched for room before the site counts as full.
_MOST_ASKED = 64


@dataclass
class _Promise:
    node: str
    app: Application
    until: float


class Decider:
    def __init__(self, context: Context, clustering: Clustering) -> None:
        self._context, self._clustering = context, clustering
        self._promises: dict[tuple[str, str], _Promise] = {}

    def consider(self, question: Question) -> None:
        context = self._context
        app = context.settings.catalogue.get(question.app)
        if app is None:
            return
        view = self._view(question, app)
        topology = Topology((*question.places, *self._places(view)))
        request = self._request(question, app, topology)
        controller = self._ask_policy(question, view, request)
        chosen, places = dict(question.chosen), {place.id: place for place in question.places}
        for module, server in request.decided.items():
            if server is not None:
                chosen[module] = server.id, server.card.incarnation
                places |= {node: topology.places[node] for node in topology.lineage(server.id)}
                self._promises[question.device, module] = _Promise(server.id, app, context.now + PROMISE_S)
        question = replace(
            question,
            modules=tuple(module for module in question.modules if module not in request.decided),
            placement=request.placement,
            places=tuple(places.values()),
            chosen=chosen,
        )
        is_open = controller is None if question.kind == "handover" else bool(question.modules)
        if is_open and self._pass_on(question):
            return
        context.send(
            question.controller, Answer(question.device, question.number, chosen, question.places, controller)
        )
        if is_open and question.kind == "place" and chosen:
            for node in (*question.asked, context.node.id):
                context.send(node, Withdraw(question.device))

    def withdraw(self, device: str) -> None:
        for key in [key for key in self._promises if key[0] == device]:
            del self._promises[key]

    def _ask_policy(self, question: Question, view: View, request: Request) -> str | None:
        policy = self._context.policy
        try:
            if question.kind == "place":
                policy.place(view, request)
            elif question.kind == "migrate":
                policy.migrate(view, request)
                return request.successor
            elif request.mobility:
                return policy.next_controller(view, request, request.mobility)
        except Exception:
            report_policy_error(self._context, question.device)
        return None

    def _pass_on(self, question: Question) -> bool:
        """Upwards. A search for room that reaches the top goes on through the nodes that it has not tried."""
        place = self._clustering.place
        asked = (*question.asked, place.id)
        onward = [place.parent] if place.parent else []
        if question.kind == "place":
            onward += [
                *question.unasked,
                *place.members,
                *self._clustering.children,
                *sorted(self._clustering.adverts),
            ]
        onward = [node for node in dict.fromkeys(onward) if node not in asked]
        if not onward or len(asked) >= _MOST_ASKED:
            return False
        self._context.send(onward[0], replace(question, asked=asked, unasked=tuple(onward[1:_MOST_ASKED])))
        return True

    def _request(self, question: Question, app: Application, topology: Topology) -> Request:
        settings = self._context.settings
        costs = CostModel(app, topology, question.controller, settings.links, settings.model)
        mobility = None
        if question.trail and question.beacon:
            mobility = Mobility(
                question.beacon, question.trail, question.sensed, settings.timing.handover_lead_s
            )
        modules, placement = list(question.modules), dict(question.placement)
        return Request(question.device, app, modules, placement, costs, mobility, frozenset(question.avoid))

    def _view(self, question: Question, app: Application) -> View:
        clustering = self._clustering
        servers: dict[str, Server] = {}

        def server(card: NodeInfo) -> Server:
            return servers.setdefault(card.place.id, Server(card))

        def neighbours(*nodes: str) -> list[Server]:
            return [server(clustering.adverts[node].card) for node in nodes]

        view = View(
            me=server(clustering.card),
            parent=neighbours(clustering.place.parent)[0] if clustering.place.parent else None,
            members=neighbours(*clustering.place.members),
            children=neighbours(*clustering.children),
            beneath=[server(card) for card in clustering.cards_beneath],
            random=self._context.random,
        )
        self._count_promises(question, app, servers)
        return view

    def _count_promises(self, question: Question, app: Application, servers: dict[str, Server]) -> None:
        """Takes from the servers what has been chosen lately, here or earlier on this question's way."""
        for (device, module), promise in list(self._promises.items()):
            server = servers.get(promise.node)
            is_redecided = device == question.device and (
                module in question.modules or module in question.chosen
            )
            is_counted = server is None or f"{device}/{module}" in server.card.load.newest
            if promise.until < self._context.now or is_counted or is_redecided:
                del self._promises[device, module]
            elif server:
                server.take(promise.app, module)
        for module, (node, _) in question.chosen.items():
            if node in servers:
                servers[node].take(app, module)

    def _places(self, view: View) -> list[TreePosition]:
        ancestors = [
            place for server in view.members for place in self._clustering.adverts[server.id].ancestors
        ]
        return [*ancestors, *(server.card.place for server in view.servers), *self._clustering.lineage]


def beacon_of(context: Context) -> Beacon:
    return Beacon(context.node.id, context.node.lat, context.node.lon, context.node.radius_m)


def report_policy_error(context: Context, device: str) -> None:
    """No other policy steps in, since its choices would be published under this one's name."""
    text = f"the policy {type(context.policy).__name__} raised an error. Mend it:\n{traceback.format_exc()}"
    context.note("policy-error", text, "error", device)
