"""What a placement will cost beneath the controllers that lie ahead of a user."""

import math
from collections.abc import Mapping
from dataclasses import replace

from edge_node.policies.course import Course, course_of
from edge_node.policies.forecast import Forecast
from edge_node.policies.view import Mobility, Request, View
from fogtrail.costs import CostModel, Route
from fogtrail.geo import sojourn_time_s
from fogtrail.protocol.control import Beacon
from fogtrail.routes import DEVICE

# A shorter stay is preferred if it saves this much: the weighted cost of a task, times the seconds that it lasts.
_DETOUR_GAIN, _DETOUR_FORESIGHT_S = 1.6, 150.0
# A handover before the edge is for a node that will cover the user at least this long.
_LEAST_STAY_S = 10.0
# A stay is counted on only within a disc that is smaller by this many times the position's error.
_SURE_ERRORS = 2.0


class _AlongTheWay(CostModel):
    """Costs for a user who spends these shares of the time beneath other controllers, and the rest beneath this one."""

    def __init__(self, costs: CostModel, shares: Mapping[str, float]) -> None:
        super().__init__(
            costs.app, costs.topology, costs.controller, costs.links, costs.model, costs.standbys
        )
        self._now, self._shares = costs, shares

    def _find_route(self, source: str, destination: str) -> Route:
        now = self._now.route(source, destination)
        if (source == DEVICE) == (destination == DEVICE):
            return now
        latency_s, wired_s = now.latency_s, now.wired_s
        for node, share in self._shares.items():
            then = self._now.route(*((node, destination) if source == DEVICE else (source, node)))
            latency_s += share * (self.links.device_ms / 1000 + then.latency_s - now.latency_s)
            wired_s += share * (then.wired_s - now.wired_s)
        return Route(latency_s, now.radio_s, wired_s)


def forecast_of(view: View, request: Request) -> Forecast | None:
    """None where neither a position nor a signal is known."""
    mobility = request.mobility
    for server in view.servers if mobility is None and request.radio else ():
        if server.id == request.costs.controller:
            beacon = Beacon(server.id, server.card.lat, server.card.lon, server.card.range_m)
            mobility = Mobility(beacon, (), (), 0.0, request.radio)
    return Forecast(mobility, view.servers) if mobility else None


def way_ahead(request: Request, forecast: Forecast | None, after_s: float, foresight_s: float) -> Request:
    """The request, priced over the time from `after_s` on."""
    costs, shares = request.costs, forecast.shares(after_s, foresight_s) if forecast else {}
    elsewhere = {
        node: share
        for node, share in shares.items()
        if node != costs.controller and node in costs.topology.places and share >= 0.02
    }
    return replace(request, costs=_AlongTheWay(costs, elsewhere)) if elsewhere else request


def after_detours(view: View, request: Request, mobility: Mobility, furthest: str) -> str:
    """A node that is much nearer the user's modules may spare a move, even if it covers less of the way."""
    known = {server.id for server in view.members}
    if furthest not in known:
        return furthest
    course = course_of(mobility.trail)
    here_s = _sure_stay_s(course, mobility.controller) if mobility.in_range else 0.0

    def gain(beacon: Beacon) -> float:
        lasts_s = -_DETOUR_FORESIGHT_S * math.expm1(-_sure_stay_s(course, beacon) / _DETOUR_FORESIGHT_S)
        return (_cost_beneath(request, furthest) - _cost_beneath(request, beacon.id)) * lasts_s

    others = [
        b for b in mobility.sensed if b.id in known and b.id != furthest and _sure_stay_s(course, b) > here_s
    ]
    most, best = max(((gain(beacon), beacon.id) for beacon in others), default=(0.0, furthest))
    return best if most > _DETOUR_GAIN else furthest


def nearer_the_modules(view: View, request: Request, least_gain: float) -> str | None:
    """A member that the user hears now, and through which each task would cost that much less."""
    mobility = request.mobility
    # A device that follows its access point cannot be sent elsewhere.
    if mobility is None or mobility.access_point or view.me.id != mobility.controller.id:
        return None
    willing = {server.id for server in view.members if not server.card.load.draining} - request.avoid
    course, least_s = course_of(mobility.trail), _LEAST_STAY_S + mobility.lead_s
    others = [b.id for b in mobility.sensed if b.id in willing and _sure_stay_s(course, b) > least_s]
    if not others:
        return None
    cost, best = min((_cost_beneath(request, node), node) for node in others)
    return best if cost < request.weighted_cost() - least_gain else None


def _sure_stay_s(course: Course, beacon: Beacon) -> float:
    return sojourn_time_s(course.motion, beacon, max(0.0, beacon.range_m - _SURE_ERRORS * course.error_m))


def _cost_beneath(request: Request, node: str) -> float:
    return replace(request, costs=_AlongTheWay(request.costs, {node: 1.0})).weighted_cost()
