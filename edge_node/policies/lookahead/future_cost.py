"""What a placement will cost beneath the controllers that lie ahead of a user."""

import math
from dataclasses import replace

from edge_node.policies.lookahead.course import course_of
from edge_node.policies.view import Mobility, Request, View
from fogtrail.costs import CostModel, Route
from fogtrail.geo import distance_m, moved, sojourn_time_s
from fogtrail.protocol.control import Beacon
from fogtrail.routes import DEVICE

# People turn, so what lies this much further ahead counts for 1/e as much.
_FORESIGHT_S = 30.0
# A shorter stay is preferred if it saves this much: the weighted cost of a task, times the seconds that it lasts.
_DETOUR_GAIN, _DETOUR_FORESIGHT_S = 1.6, 150.0
# A handover before the edge is for a node that will cover the user at least this long.
_LEAST_STAY_S = 10.0


class _AlongTheWay(CostModel):
    """Costs for a user who spends `share` of the time beneath the next controller, and the rest beneath this one."""

    def __init__(self, costs: CostModel, following: str, share: float) -> None:
        super().__init__(costs.app, costs.topology, costs.controller, costs.links, costs.model)
        self._now, self._following, self._share = costs, following, share

    def _find_route(self, source: str, destination: str) -> Route:
        now = self._now.route(source, destination)
        if (source == DEVICE) == (destination == DEVICE):
            return now
        ends = (self._following, destination) if source == DEVICE else (source, self._following)
        then_s = self.links.device_ms / 1000 + self._now.route(*ends).latency_s
        return Route(now.latency_s + self._share * (then_s - now.latency_s), now.radio_s, now.wired_s)


def way_ahead(view: View, request: Request) -> Request:
    """The request, priced over this stay and the next."""
    if request.mobility is None:
        return request
    motion, controller = course_of(request.mobility.trail).motion, request.mobility.controller
    leaves_s = sojourn_time_s(motion, controller, controller.range_m)
    if leaves_s > 4 * _FORESIGHT_S:
        return request
    edge = moved(motion, motion.east_mps * leaves_s, motion.north_mps * leaves_s)
    reaches = [
        (sojourn_time_s(motion, server.card, server.card.range_m), server.id)
        for server in view.servers
        if server.level == 1
        and server.id != controller.id
        and distance_m(server.card, edge) <= server.card.range_m
    ]
    reach_s, following = max(reaches, default=(0.0, ""))
    if reach_s <= leaves_s:
        return request
    return replace(request, costs=_AlongTheWay(request.costs, following, math.exp(-leaves_s / _FORESIGHT_S)))


def after_detours(view: View, request: Request, mobility: Mobility, furthest: str) -> str:
    """A node that is much nearer the user's modules may spare a move, even if it covers less of the way."""
    known = {server.id for server in view.members}
    if furthest not in known:
        return furthest

    def gain(beacon: Beacon) -> float:
        lasts_s = -_DETOUR_FORESIGHT_S * math.expm1(-mobility.sojourn_time_s(beacon) / _DETOUR_FORESIGHT_S)
        return (_cost_beneath(request, furthest) - _cost_beneath(request, beacon.id)) * lasts_s

    others = [beacon for beacon in mobility.candidates if beacon.id in known and beacon.id != furthest]
    most, best = max(((gain(beacon), beacon.id) for beacon in others), default=(0.0, furthest))
    return best if most > _DETOUR_GAIN else furthest


def nearer_the_modules(view: View, request: Request, least_gain: float) -> str | None:
    """A member that the user hears now, and through which each task would cost that much less."""
    mobility = request.mobility
    if mobility is None or mobility.trail[-1].accuracy_m or view.me.id != mobility.controller.id:
        return None
    willing = {server.id for server in view.members if not server.card.load.draining} - request.avoid
    least_s = _LEAST_STAY_S + mobility.lead_s
    others = [b.id for b in mobility.sensed if b.id in willing and mobility.sojourn_time_s(b) > least_s]
    if not others:
        return None
    cost, best = min((_cost_beneath(request, node), node) for node in others)
    return best if cost < request.weighted_cost() - least_gain else None


def _cost_beneath(request: Request, node: str) -> float:
    return replace(request, costs=_AlongTheWay(request.costs, node, 1.0)).weighted_cost()
