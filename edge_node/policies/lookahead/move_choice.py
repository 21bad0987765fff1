"""Where a user's modules should go: what each move really costs, against its gain over the stay that follows it."""

import math

from edge_node.policies.lookahead.future_cost import forecast_of, way_ahead
from edge_node.policies.search import Found, Search
from edge_node.policies.view import Request, Server, View
from fogtrail.costs import Cost, CostModel

# The search of a large graph stops here, with the best that it has found.
MOST_STEPS = 2000
# People turn, so what lies this much further ahead counts for 1/e as much; and they do not stand for ever.
_FORESIGHT_S, _LONGEST_STAY_S = 30.0, 300.0
# Tasks that share a link with a transfer wait behind what the pacer keeps queued: this time, or these bytes if longer.
_QUEUED_S, _QUEUED_BYTES = 0.0075, 12 << 10
# A transfer that the user's own tasks do not meet counts for this share of that, for the other users' sake.
_OTHERS_SHARE = 0.1
# A pause counts against the least gain up to this many times `stop_resume_ms`. All of it counts as delay.
_MOST_STOPS = 2.0


def waiting(costs: CostModel, time_s: float) -> float:
    return costs.weighted(Cost(time_s, time_s * costs.model.idle_w))


def cost_on(request: Request, node: str) -> float:
    return request.weighted_cost(dict.fromkeys(request.modules, node))


class MoveChoice:
    """One question of migration. All costs are weighted, and for one task.

    Beyond repaying the delay that they cause, moves must gain `least_gain` times their mean cost on a fast link. A
    `rent`, for each level below 3, says that room is scarce.
    """

    def __init__(self, view: View, request: Request, least_gain: float, rent: float) -> None:
        self._view, self._request, self._least_gain, self._rent = view, request, least_gain, rent
        self._present = {module: request.placement[module] for module in request.modules}
        self._forecast, self._arrives_s = forecast_of(view, request), self._arrival_s()
        left_s = self._forecast.stay_s() - self._arrives_s if self._forecast else math.inf
        self._stay_s = min(_LONGEST_STAY_S, max(_FORESIGHT_S, left_s))
        # A move that is quick and pauses nothing can simply be made again, so it need not suit much of the way.
        is_free = request.moves.mode in ("live", "standby") and not rent
        self._foresight_s = min(_FORESIGHT_S, 1 + 2 * self._arrives_s) if is_free else _FORESIGHT_S

    def best(self, review_s: float) -> Found | None:
        """None if the modules had better stay."""
        request, servers = self._request, self._view.servers
        controller, standbys = request.costs.controller, request.costs.standbys
        is_home = set(self._present.values()) == {controller} and not self._rent
        if request.moves.mode != "standby":
            # Leaving the controller early loses what it gains later, unless the next review would be too late.
            foresight_s = min(self._arrives_s, review_s / 2) + 1e-3 if is_home else self._foresight_s
            return self._improve(way_ahead(request, self._forecast, self._arrives_s, foresight_s), servers)
        # The next stay is the standby's to prepare. It can be called off after a wrong guess, and a move cannot.
        if is_home:
            return self._improve(request, servers)
        here = [server for server in servers if server.id == controller]
        if any(controller in standbys.get(module, ()) for module in self._present):
            return self._improve(request, here) or self._improve(request, servers)
        away = [module for module, node in self._present.items() if node != controller]
        if here and here[0].has_room(request.app, away) and controller not in request.avoid:
            servers = [server for server in servers if server.id == controller or server.level > 1]
        return self._improve(way_ahead(request, self._forecast, self._arrives_s, self._foresight_s), servers)

    def _improve(self, priced: Request, servers: list[Server]) -> Found | None:
        staying = priced.weighted_cost()
        if self._is_as_good_as_it_gets(priced, staying):
            return None
        staying += sum(self._toll(module, node) for module, node in self._present.items())
        return Search(priced, servers, self._toll).run(staying, MOST_STEPS)

    def _is_as_good_as_it_gets(self, priced: Request, cost: float) -> bool:
        """It spares most reviews their search. A much faster node in view could still be worth the way."""
        if priced is not self._request and not self._rent:
            return False
        if priced.costs.counts_servers or any(priced.level_of(module) > 1 for module in priced.modules):
            return False
        fastest = max(self._view.servers, key=lambda server: server.mips).id
        return all(cost <= cost_on(priced, node) for node in (priced.costs.controller, fastest))

    def _toll(self, module: str, node: str) -> float:
        """A module's part of the mean, since the modules move together and their pauses overlap."""
        costs, source, count = self._request.costs, self._present[module], len(self._present)
        total = self._rent * max(0, 3 - costs.topology.places[node].level)
        if node == source:
            return total / count
        move, way_s = self._request.move(module, node), costs.route(source, node).latency_s
        stop_s = costs.model.stop_resume_ms / 1000
        # In a crowd the least gain stands for the room taken, which a move with no pause takes all the same.
        least_s = way_s + stop_s * bool(self._rent and node not in costs.standbys.get(module, ()))
        fast_s = min(max(least_s, move.pause_s), way_s + _MOST_STOPS * stop_s)
        total += self._least_gain * (waiting(costs, fast_s) + costs.weighted(costs.execution(module, node)))
        behind_s = (
            max(_QUEUED_S, _QUEUED_BYTES * move.transfer_s / move.size_bytes) if move.size_bytes else 0.0
        )
        behind_s *= 1.0 if self._meets_tasks(source, node) else _OTHERS_SHARE
        # As if all moved like this one, over one link. A task that meets a pause waits for half of it.
        delay_s = ((count * move.pause_s) ** 2 / 2 + behind_s * count * move.transfer_s) / self._stay_s
        return (total + waiting(costs, delay_s)) / count

    def _meets_tasks(self, source: str, destination: str) -> bool:
        """Whether the state would leave by the link that the results take to the controller."""
        costs, card = self._request.costs, self._request.moves.cards.get(source)
        if source == costs.controller:
            return False
        # A node that has been given a backhaul, or has measured one, has one interface for all its links.
        if card is None or card.backhaul_mbps or card.link_mbps:
            return True
        return costs.topology.path(source, destination)[1] == costs.topology.path(source, costs.controller)[1]

    def _arrival_s(self) -> float:
        """How long until the modules could all serve on a node near here that holds none of their state."""
        view, request = self._view, self._request
        holders = {
            *self._present.values(),
            *(node for nodes in request.costs.standbys.values() for node in nodes),
        }
        node = next(
            (each.id for each in (*view.cluster, *view.children) if each.id not in holders), view.me.id
        )
        moves = [request.move(module, node) for module in request.modules]
        return max(move.start_s for move in moves) + sum(move.transfer_s for move in moves)
