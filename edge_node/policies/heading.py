"""Which way a user is going: from their fixes, or else from the signal of the nodes around them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from edge_node.policies.course import fit_line
from edge_node.policies.view import Mobility
from fogtrail.geo import offset_m

# How far back the line is fitted. Shadowing misleads for longer than GPS error does.
_FIXES_S, _SIGNALS_S = 60.0, 90.0
# In units of a point's error: a shorter line may be standing still, and a larger bend is a turn or a stop.
_LEAST_LENGTH, _TURN = 2.0, 3.0
# A position by signal is the mean of the nodes' own, where one that is this much stronger counts ten times as much.
_CENTROID_DB, _CENTROID_ERROR_M = 16.0, 15.0


class Heading(NamedTuple):
    """East is real and north imaginary, in metres from the controller. Someone who may be standing has no velocity."""

    at: complex
    velocity: complex
    error_m: float
    # In radians: how far off the direction may well be.
    doubt: float


def heading_of(mobility: Mobility, places: Mapping[str, complex]) -> Heading | None:
    """`places` says where the nodes are. None with neither a position nor a signal."""
    origin, radio = mobility.controller, mobility.radio
    if mobility.trail:
        last = mobility.trail[-1]
        if not last.accuracy_m:
            return Heading(complex(*offset_m(origin, last)), complex(last.east_mps, last.north_mps), 0.0, 0.0)
        fixes = (fix for fix in mobility.trail if last.t - fix.t <= _FIXES_S)
        points = [(fix.t - last.t, complex(*offset_m(origin, fix))) for fix in fixes]
        return _fitted(_since_the_turn(points, last.accuracy_m), last.accuracy_m)
    points = []
    for reading in radio:
        # Real access points tell only who is associated. The change from one to the next still shows the way.
        heard = reading.heard or {reading.access_point or "": 0.0}
        weights = {node: 10 ** (dbm / _CENTROID_DB) for node, dbm in heard.items() if node in places}
        if weights and radio[-1].t - reading.t <= _SIGNALS_S:
            centroid = sum(weight * places[node] for node, weight in weights.items()) / sum(weights.values())
            points.append((reading.t - radio[-1].t, centroid))
    return _fitted(points, _CENTROID_ERROR_M) if points else None


def _since_the_turn(points: list[tuple[float, complex]], error_m: float) -> list[tuple[float, complex]]:
    later = points[len(points) // 2 :]
    bend_m = abs(fit_line(later)[1] - fit_line(points)[1]) * -later[0][0]
    return _since_the_turn(later, error_m) if len(later) > 3 and bend_m > _TURN * error_m else points


def _fitted(points: list[tuple[float, complex]], error_m: float) -> Heading:
    at, velocity = fit_line(points)
    length_m = abs(velocity) * -points[0][0]
    if length_m < _LEAST_LENGTH * error_m:
        return Heading(at, 0j, error_m, math.pi)
    return Heading(at, velocity, error_m, math.sqrt(2) * error_m / length_m)
