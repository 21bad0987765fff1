"""fogtrail's own policy. It sees what `dapt` sees, but chooses for the whole graph and for the way ahead."""

import math
from collections import deque

from edge_node.policies.dapt import Dapt
from edge_node.policies.lookahead.future_cost import after_detours, nearer_the_modules
from edge_node.policies.lookahead.handover import is_near_the_edge, successor
from edge_node.policies.lookahead.move_choice import MOST_STEPS, MoveChoice, cost_on, waiting
from edge_node.policies.search import Search
from edge_node.policies.view import Mobility, Request, View
from fogtrail.application import Application

# In a crowd, room one level further down is worth this share of the round trip that it saves on level 1.
_RENT_SHARE = 0.8
# In a crowd, a handover before the edge must save each task this share of that round trip.
_EARLY_HANDOVER_SHARE = 0.3
# A crowd is at least this many users, who take this share of the slots.
_CROWD_USERS, _CROWDED_SHARE = 3, 1 / 3


class Lookahead(Dapt):
    whole_graph = True
    review_s: float | None = 15.0
    # Beyond repaying their delay, moves must gain each task this many times their mean cost on a fast link.
    # In a crowd the room that one user takes is denied to another, so little of the gain is real.
    least_gain = 0.1
    least_gain_in_a_crowd = 1.72

    def __init__(self) -> None:
        self._passed_up: deque[str] = deque(maxlen=64)

    def place(self, view: View, request: Request) -> None:
        """A graph that must partly go higher gains nothing from the room down here, so all of it goes."""
        found = Search(request, view.servers).run(most_steps=MOST_STEPS)
        if found:
            request.settle(found.placement, view.servers)
        elif _may_pass_all_up(view, request) and request.device not in self._passed_up:
            # If it comes back, nobody had room for the whole, and every scrap is needed.
            self._passed_up.append(request.device)
        else:
            super().place(view, request)

    def migrate(self, view: View, request: Request) -> None:
        costs, is_crowded = request.costs, _is_crowded(view, request)
        round_trip = waiting(costs, 2 * costs.links.between_ms(1, 2) / 1000)
        if is_crowded and (node := nearer_the_modules(view, request, _EARLY_HANDOVER_SHARE * round_trip)):
            request.hand_over(node)
            return
        least_gain = self.least_gain_in_a_crowd if is_crowded else self.least_gain
        choice = MoveChoice(view, request, least_gain, is_crowded * _RENT_SHARE * round_trip)
        if found := choice.best(self.review_s or math.inf):
            request.settle(found.placement, view.servers)
        elif (
            view.me.level > 1
            or not view.parent
            or request.weighted_cost() <= cost_on(request, view.parent.id)
        ):
            for module in request.modules:
                request.keep(module)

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


def _may_pass_all_up(view: View, request: Request) -> bool:
    is_on_the_way_up = view.me.id in request.costs.topology.lineage(request.costs.controller)
    return is_on_the_way_up and view.parent is not None and view.parent.card.place.parent is not None
