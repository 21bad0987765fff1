"""Other readings of the paper's techniques. Each changes one choice of the policy that it derives from."""

from edge_node.policies.dapt import Dapt
from edge_node.policies.maas import Maas
from edge_node.policies.urmila import Urmila
from edge_node.policies.view import Request, View


class DaptStay(Dapt):
    """Algorithm 3 with a module's present host among the candidates, whenever that is a ready server.

    To stay costs nothing and adds nothing to a task, so it then always ranks first.
    """

    def migrate(self, view: View, request: Request) -> None:
        ready = {server.id for server in (*view.cluster, *view.children) if not server.card.load.draining}
        for module in request.modules:
            host = request.placement[module]
            if host in ready and host not in request.avoid:
                request.keep(module)
            else:
                self.migrate_module(view, request, module)


class MaasLinked(Maas):
    """`maas` on `dapt`'s network: tasks and state may take the links between cluster members."""

    clusters = True


class UrmilaLinked(Urmila):
    """`urmila` on `dapt`'s network, whose links between cluster members it also counts in its costs."""

    clusters = True
