"""The paper's second baseline: one controller at the top of the fog decides everything, and sees every node."""

from edge_node.policies.maas import nearest
from edge_node.policies.policy import Policy
from edge_node.policies.prediction import predict_next
from edge_node.policies.view import Mobility, Request, View


class Urmila(Policy):
    clusters = False
    central = True

    def place(self, view: View, request: Request) -> None:
        if _is_at_the_top(view):
            for module in request.modules:
                _choose(view, request, module)

    def migrate(self, view: View, request: Request) -> None:
        self.place(view, request)

    def next_controller(self, view: View, request: Request, mobility: Mobility) -> str | None:
        return nearest(mobility) if _is_at_the_top(view) else None

    def predict(self, view: View, mobility: Mobility) -> str | None:
        return predict_next(view, mobility, takes_nearest=True)


def _is_at_the_top(view: View) -> bool:
    """A cloud is asked only when the fog beneath it has found no room."""
    return view.parent is None or view.parent.card.cloud


def _choose(view: View, request: Request, module: str) -> None:
    """The node where the module costs least, given its predecessors. It moves only if that is cheaper."""
    costs = request.costs

    def cost_on(node: str) -> float:
        return costs.weighted_module(module, node, request.placement)

    fitting = (server for server in view.servers if request.fits(module, server))
    best = min(fitting, key=lambda server: cost_on(server.id), default=None)
    present = request.placement.get(module)
    if present is not None and (best is None or cost_on(present) <= cost_on(best.id)):
        request.keep(module)
    elif best is not None:
        request.assign(module, best)
