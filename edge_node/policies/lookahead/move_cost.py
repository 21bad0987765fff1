"""What moves cost their user, spread over the tasks of the stay that they are made for."""

from edge_node.policies.view import Request, View
from fogtrail.costs import Cost, CostModel

# Tasks that share a link with a transfer wait about this long behind it.
_BEHIND_TRANSFER_S = 0.002
# A pause counts against the least gain up to this many times `stop_resume_ms`. The rest counts as the delay that it is.
_MOST_STOPS = 2.0


def waiting(costs: CostModel, time_s: float) -> float:
    return costs.weighted(Cost(time_s, time_s * costs.model.idle_w))


def arrival_s(view: View, request: Request) -> float:
    """How long until the modules could all serve on a node of this level that holds none of their state."""
    holders = {node for nodes in request.costs.standbys.values() for node in nodes}
    holders |= {request.placement[module] for module in request.modules}
    node = next(
        (server.id for server in (*view.cluster, *view.children) if server.id not in holders), view.me.id
    )
    moves = [request.move(module, node) for module in request.modules]
    return max(move.start_s for move in moves) + sum(move.transfer_s for move in moves)


def disturbance(request: Request, module: str, node: str, *, as_if_stopped: bool) -> float:
    """The paper's cost of a move, with the pause that this one would really have, and without a slow link's part."""
    costs, source = request.costs, request.placement[module]
    way_s, stop_s = costs.route(source, node).latency_s, costs.model.stop_resume_ms / 1000
    pause_s = request.move(module, node).pause_s
    if as_if_stopped and node not in costs.standbys.get(module, ()):
        pause_s = max(pause_s, way_s + stop_s)
    counted_s = min(max(way_s, pause_s), way_s + _MOST_STOPS * stop_s)
    return waiting(costs, counted_s) + costs.weighted(costs.execution(module, node))


def delay_per_task(request: Request, module: str, node: str, stay_s: float) -> float:
    """As if all the modules moved like this one, over one link. A task that meets a pause waits for half of it."""
    move, count = request.move(module, node), len(request.modules)
    delay_s2 = (count * move.pause_s) ** 2 / 2 + _BEHIND_TRANSFER_S * count * move.transfer_s
    return waiting(request.costs, delay_s2 / stay_s)
