"""fogtrail's own policy. It sees what `dapt` sees, but chooses for the whole graph and for the way ahead."""

import math
from collections import deque

from edge_node.policies.dapt import Dapt
from edge_node.policies.lookahead.future_cost import after_detours, forecast_of, nearer_the_modules, way_ahead
from edge_node.policies.lookahead.handover import is_near_the_edge, successor
from edge_node.policies.lookahead.move_cost import arrival_s, delay_per_task, disturbance, waiting
from edge_node.policies.search import Found, Search
from edge_node.policies.view import Mobility, Request, Server, View
from fogtrail.application import Application

# The search of a large graph stops here, with the best that it has found.
_MOST_STEPS = 2000
# People turn, so what lies this much further ahead counts for 1/e as much; and they do not stand for ever.
_FORESIGHT_S, _LONGEST_STAY_S = 30.0, 300.0
# In a crowd, room one level further down is worth this share of the round trip that it saves on level 1.
_RENT_SHARE = 0.8
# In a crowd, a handover before the edge must save each task this share of that round trip.
_EARLY_HANDOVER_SHARE = 0.3
# A crowd is at least this many users, who take this share of the slots.
_CROWD_USERS, _CROWDED_SHARE = 3, 1 / 3


class Lookahead(Dapt):
    whole_graph = True
    review_s = 15.0
    # Beyond repaying their delay, moves must gain each task this many times their mean `disturbance`.
    # In a crowd the room that one user takes is denied to another, so little of the gain is real.
    least_gain = 0.1
    least_gain_in_a_crowd = 1.72

    def __init__(self) -> None:
        self._passed_up: deque[str] = deque(maxlen=64)

    def place(self, view: View, request: Request) -> None:
        """A graph that must partly go higher gains nothing from the room down here, so all of it goes."""
        found = Search(request, view.servers).run(most_steps=_MOST_STEPS)
        if found:
            request.settle(found.placement, view.servers)
        elif _may_pass_all_up(view, request) and request.device not in self._passed_up:
            # If it comes back, nobody had room for the whole, and every scrap is needed.
            self._passed_up.append(request.device)
        else:
            super().place(view, request)

    def migrate(self, view: View, request: Request) -> None:
        costs, present = request.costs, {module: request.placement[module] for module in request.modules}
        is_crowded, round_trip = (
            _is_crowded(view, request),
            waiting(costs, 2 * costs.links.between_ms(1, 2) / 1000),
        )
        if is_crowded and (node := nearer_the_modules(view, request, _EARLY_HANDOVER_SHARE * round_trip)):
            request.hand_over(node)
            return
        forecast, arrives_s = forecast_of(view, request), arrival_s(view, request)
        stay_s = min(
            _LONGEST_STAY_S, max(_FORESIGHT_S, (forecast.stay_s() if forecast else math.inf) - arrives_s)
        )
        least_gain = self.least_gain_in_a_crowd if is_crowded else self.least_gain
        rent = is_crowded * _RENT_SHARE * round_trip

        def toll(module: str, node: str) -> float:
            total = rent * max(0, 3 - costs.topology.places[node].level)
            if node != present[module]:
                total += least_gain * disturbance(request, module, node, as_if_stopped=is_crowded)
                total += delay_per_task(request, module, node, stay_s)
            return total / len(present)

        def improve(priced: Request, servers: list[Server]) -> Found | None:
            staying = priced.weighted_cost()
            if _is_as_good_as_it_gets(view, priced, staying):
                return None
            staying += sum(toll(module, node) for module, node in present.items())
            return Search(priced, servers, toll).run(staying, _MOST_STEPS)

        # What is on its way already serves long before anything else could, so it is weighed first, and as of now.
        standbys = [
            s for s in view.servers if any(s.id in costs.standbys.get(module, ()) for module in present)
        ]
        found = improve(request, [s for s in standbys if s.id == costs.controller]) if standbys else None
        is_home = set(present.values()) == {costs.controller} and not is_crowded
        if is_home and request.moves.mode == "standby":
            # The standby looks after the next stay.
            found = improve(request, view.servers)
        elif found is None:
            # Leaving the controller early loses what it gains later, unless the next review would be too late.
            foresight_s = min(arrives_s, (self.review_s or math.inf) / 2) + 1e-3 if is_home else _FORESIGHT_S
            found = improve(way_ahead(request, forecast, arrives_s, foresight_s), view.servers)
        if found:
            request.settle(found.placement, view.servers)
        elif (
            view.me.level > 1
            or not view.parent
            or request.weighted_cost() <= _cost_on(request, view.parent.id)
        ):
            request.settle(present, ())

    def migration_rounds(self, app: Application) -> list[list[str]]:
        """All at once, so that the pauses overlap."""
        return [app.order]

    def is_leaving(self, mobility: Mobility) -> bool:
        return not mobility.in_range or is_near_the_edge(mobility)

    def next_controller(self, view: View, request: Request, mobility: Mobility) -> str | None:
        furthest = successor(mobility, [server.card for server in view.members])
        return after_detours(view, request, mobility, furthest)


def _is_crowded(view: View, request: Request) -> bool:
    """Whether several users fill much of level 1 here, and there are other districts to be stranded in.

    A user whose modules stay beneath another parent pays several times what anyone else could gain from the room.
    """
    below, above = (view.cluster, view.parent) if view.me.level == 1 else (view.children, view.me)
    taken, free = sum(server.card.load.taken for server in below), sum(server.free_slots for server in below)
    is_busy = taken >= max(_CROWDED_SHARE * (taken + free), _CROWD_USERS * len(request.modules))
    return is_busy and above is not None and bool(above.card.place.members)


def _is_as_good_as_it_gets(view: View, request: Request, cost: float) -> bool:
    """It spares most reviews their search. A much faster node in view could still be worth the way."""
    if request.costs.counts_servers or any(request.level_of(module) > 1 for module in request.modules):
        return False
    fastest = max(view.servers, key=lambda server: server.mips).id
    return all(cost <= _cost_on(request, node) for node in (request.costs.controller, fastest))


def _cost_on(request: Request, node: str) -> float:
    return request.weighted_cost(dict.fromkeys(request.modules, node))


def _may_pass_all_up(view: View, request: Request) -> bool:
    is_on_the_way_up = view.me.id in request.costs.topology.lineage(request.costs.controller)
    return is_on_the_way_up and view.parent is not None and view.parent.card.place.parent is not None
