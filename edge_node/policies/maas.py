"""The paper's first baseline: edgeward placement, extended to follow a user whose way is not known."""

from edge_node.policies.policy import Policy
from edge_node.policies.prediction import predict_next
from edge_node.policies.view import Mobility, Request, View


class Maas(Policy):
    clusters = False

    def place(self, view: View, request: Request) -> None:
        """This node takes what it has room for, in the graph's order. The rest go to its parent."""
        for module in request.modules:
            if request.fits(module, view.me):
                request.assign(module, view.me)

    def migrate(self, view: View, request: Request) -> None:
        """To the lowest node with room between the new controller and the root."""
        for module in request.modules:
            if request.fits(module, view.me):
                request.assign(module, view.me)
            elif view.me.id in request.costs.topology.lineage(request.placement[module]):
                # It is here or beneath here, so any higher node would be further from the user.
                request.keep(module)

    def next_controller(self, view: View, request: Request, mobility: Mobility) -> str | None:
        return nearest(mobility)

    def predict(self, view: View, mobility: Mobility) -> str | None:
        return predict_next(view, mobility, takes_nearest=True)


def nearest(mobility: Mobility) -> str:
    """The strongest signal, but never a node that the user is leaving too: that would only make them flap."""
    return next((beacon.id for beacon in mobility.candidates), mobility.controller.id)
