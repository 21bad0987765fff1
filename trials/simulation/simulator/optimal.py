"""`optimal`: the best placement for one user at a time, with a view that no real node has."""

from collections.abc import Callable, Iterable

from edge_node.engines.control.decisions import Decider, _Promise
from edge_node.engines.node import NodeEngine
from edge_node.policies import Dapt, Request, Server, View
from edge_node.policies.search import Search
from fogtrail.application import Application
from fogtrail.protocol.control import Question

# The search grows exponentially with the graph, and an answer that is cut short would not be optimal.
MOST_MODULES = 8


class Optimal(Dapt):
    """It minimises the paper's weighted cost of the user's next task, over every node that has room.

    It decides when the paper's techniques do: on arrival, and after each handover. Other users' instances stay
    where they are, and moves count as free. Handovers are `dapt`'s.
    """

    def place(self, view: View, request: Request) -> None:
        if best := Search(request, view.servers).run():
            request.settle(best.placement, view.servers)

    def migrate(self, view: View, request: Request) -> None:
        self.place(view, request)

    def migration_rounds(self, app: Application) -> list[list[str]]:
        return [app.order]


class Oracle:
    """Shows a deciding node the load of every node as it is this instant, and every choice not yet carried out."""

    def __init__(self, engines: Callable[[], Iterable[NodeEngine]]) -> None:
        self.engines = engines
        self.promises: dict[tuple[str, str], _Promise] = {}


class AllSeeing(Decider):
    def __init__(self, engine: NodeEngine, oracle: Oracle) -> None:
        super().__init__(engine.context, engine.clustering)
        self._oracle, self._promises = oracle, oracle.promises

    def _view(self, question: Question, app: Application) -> View:
        if question.kind == "handover":
            return Decider(self._context, self._clustering)._view(question, app)
        servers = {
            engine.context.node.id: Server(engine.clustering.card) for engine in self._oracle.engines()
        }
        self._count_promises(question, app, servers)
        me = servers.pop(self._context.node.id)
        return View(me, None, [], [], list(servers.values()), self._context.random)

    def _pass_on(self, question: Question) -> bool:
        """No other node would see more."""
        return False
