"""`optimal`: the best placement for one user at a time, with a view that no real node has."""

from collections.abc import Callable, Iterable

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.outlook import Neighbourhood, Promises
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


class WholeSite:
    """`optimal`'s outlook: the load of every node as it is this instant, and every choice not yet carried out.

    All nodes share `promises`.
    """

    def __init__(
        self,
        context: Context,
        clustering: Clustering,
        engines: Callable[[], Iterable[NodeEngine]],
        promises: Promises,
    ) -> None:
        self.promises = promises
        self._context, self._engines = context, engines
        self._neighbourhood = Neighbourhood(context, clustering)

    def view(self, question: Question, app: Application) -> View:
        if question.kind == "handover":
            return self._neighbourhood.view(question, app)
        servers = {engine.context.id: Server(engine.clustering.card) for engine in self._engines()}
        self.promises.deduct(servers, question, app, self._context.now)
        me = servers.pop(self._context.id)
        return View(me, None, [], [], list(servers.values()), self._context.random, self._context.now)

    def onward(self, question: Question) -> list[str]:
        """No other node would see more."""
        return []
