"""The paper's placement (algorithm 2) and migration (algorithm 3)."""

from edge_node.policies.policy import Policy
from edge_node.policies.view import Mobility, Request, Server, View


class Dapt(Policy):
    def place(self, view: View, request: Request) -> None:
        """Each module in turn goes to the ready server where it costs least, given its predecessors."""
        ready = [*view.cluster, *([view.parent] if view.parent else [])]
        # A module that is passed up is taken to land on the parent, for the sake of its successors.
        passed_up: dict[str, str] = {}
        for module in by_schedule_and_rank(request, ready):
            if any(request.fits(module, server) for server in view.cluster):
                request.assign(module, cheapest(request, module, ready, passed_up))
            elif view.parent:
                passed_up[module] = view.parent.id

    def migrate(self, view: View, request: Request) -> None:
        """A module is decided at its own level: the cheapest move that keeps within epsilon, or none."""
        for module in request.modules:
            self.migrate_module(view, request, module)

    def migrate_module(self, view: View, request: Request, module: str) -> None:
        if request.level_of(module) <= view.me.level:
            move_within_epsilon(request, module, [*view.cluster, *view.children])

    def next_controller(self, view: View, request: Request, mobility: Mobility) -> str | None:
        """The longest sojourn among reachable nodes, with room if any has it; else any other, at random."""
        members = {server.id: server for server in view.members}
        through_members = {other for server in view.members for other in server.card.place.members}
        candidates = mobility.candidates
        reachable = [beacon for beacon in candidates if beacon.id in members or beacon.id in through_members]
        if not reachable:
            return view.random.choice(candidates).id if candidates else view.me.id
        here = [module for module, node in request.placement.items() if node == view.me.id]
        roomy = [b for b in reachable if b.id in members and members[b.id].has_room(request.app, here)]
        return max(roomy or reachable, key=mobility.sojourn_time_s).id


def by_schedule_and_rank(request: Request, ready: list[Server]) -> list[str]:
    schedules = [[name for name in names if name in request.modules] for names in request.app.schedules]
    # Ranks take a route between every two servers, and matter only within a schedule.
    if any(len(names) > 1 for names in schedules):
        ranks = request.costs.upward_ranks([server.id for server in ready])
        schedules = [sorted(names, key=lambda name: -ranks[name]) for names in schedules]
    return [name for names in schedules for name in names]


def cheapest(request: Request, module: str, servers: list[Server], assumed: dict[str, str]) -> Server:
    costs, placement = request.costs, {**request.placement, **assumed}
    fitting = (server for server in servers if request.fits(module, server))
    return min(fitting, key=lambda server: costs.weighted_module(module, server.id, placement))


def move_within_epsilon(request: Request, module: str, servers: list[Server]) -> None:
    """Leaves the module undecided if none of the servers has room."""
    costs, source = request.costs, request.placement[module]
    others = [server for server in servers if server.id != source and request.fits(module, server)]

    def move_cost(server: Server) -> float:
        # A standby that was a wrong guess would be the cheapest move, and would gain nothing.
        use_standby = server.id == costs.controller
        return costs.weighted(costs.migration(module, source, server.id, use_standby=use_standby))

    others.sort(key=move_cost)
    allowed = request.weighted_cost() + costs.model.epsilon
    for server in others:
        if request.weighted_cost({module: server.id}) <= allowed:
            request.assign(module, server)
            return
    if others:
        request.keep(module)
