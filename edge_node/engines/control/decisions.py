"""Answers a controller's question with the policy, from this node's view, or passes it on."""

import traceback

from msgspec.structs import replace

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.outlook import Outlook
from edge_node.policies import Mobility, Request, View
from edge_node.policies.moves import MoveModel
from fogtrail.application import Application
from fogtrail.costs import CostModel
from fogtrail.protocol.control import Answer, Question, Withdraw
from fogtrail.routes import Topology, TreePosition


class Decider:
    """The policy's driver on one node.

    It keeps nothing of a question: each is answered to its controller or passed on, with the choices so far.
    """

    def __init__(self, context: Context, clustering: Clustering, outlook: Outlook) -> None:
        self._context, self._clustering, self._outlook = context, clustering, outlook

    def consider(self, question: Question) -> None:
        context = self._context
        app = context.settings.catalogue.get(question.app)
        if app is None:
            return
        view = self._outlook.view(question, app)
        topology = Topology((*question.places, *self._places(view)))
        request = self._request(question, app, topology, view)
        controller = self._ask_policy(question, view, request)
        chosen, places = dict(question.chosen), {place.id: place for place in question.places}
        for module, server in request.decided.items():
            if server is not None:
                chosen[module] = server.id, server.card.incarnation
                places |= {node: topology.places[node] for node in topology.lineage(server.id)}
                self._outlook.promises.make(question.device, module, server.id, app, context.now)
        question = replace(
            question,
            modules=tuple(module for module in question.modules if module not in request.decided),
            placement=request.placement,
            places=tuple(places.values()),
            chosen=chosen,
        )
        is_open = controller is None if question.kind == "handover" else bool(question.modules)
        asked = (*question.asked, context.id)
        if is_open and (onward := self._outlook.onward(question)):
            context.send(onward[0], replace(question, asked=asked, unasked=tuple(onward[1:])))
            return
        context.send(
            question.controller, Answer(question.device, question.number, chosen, question.places, controller)
        )
        if is_open and question.kind == "place" and chosen:
            for node in asked:
                context.send(node, Withdraw(question.device))

    def withdraw(self, device: str) -> None:
        self._outlook.promises.withdraw(device)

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

    def _request(self, question: Question, app: Application, topology: Topology, view: View) -> Request:
        settings = self._context.settings
        costs = CostModel(
            app, topology, question.controller, settings.links, settings.model, question.standbys
        )
        mobility = None
        if question.trail and question.beacon:
            mobility = Mobility(
                question.beacon,
                question.trail,
                question.sensed,
                settings.timing.handover_lead_s,
                question.radio,
            )
        modules, placement = list(question.modules), dict(question.placement)
        return Request(
            question.device,
            app,
            modules,
            placement,
            costs,
            mobility,
            frozenset(question.avoid),
            radio=question.radio,
            moves=MoveModel(
                self._context.configuration.migration,
                question.observed,
                {server.id: server.card for server in view.servers},
            ),
        )

    def _places(self, view: View) -> list[TreePosition]:
        ancestors = [
            place for server in view.members for place in self._clustering.adverts[server.id].ancestors
        ]
        return [*ancestors, *(server.card.place for server in view.servers), *self._clustering.lineage]


def report_policy_error(context: Context, device: str) -> None:
    """No other policy steps in, since its choices would be published under this one's name."""
    text = f"the policy {type(context.policy).__name__} raised an error. Fix it:\n{traceback.format_exc()}"
    context.note("policy-error", text, "error", device)
