"""When to hand over, and to whom, while the position is uncertain."""

import random
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

from edge_node.policies.course import Course, course_of
from edge_node.policies.view import Mobility
from fogtrail.geo import disc_crossing, distance_m, offset_m, sojourn_time_s
from fogtrail.protocol.control import Beacon, NodeInfo

# The edge is near within this many times the position's error.
_NEAR_ERRORS = 2.2
# Of the guesses at the truth, the shares that must be about to leave: to consider going, and to go anyway.
_LIKELY, _CERTAIN = 0.2, 0.9
# Going early must win the way that is left to the edge, and this much more.
_LEAST_GAIN_M = 10.0
# People turn, so the way counts only this far.
_FURTHEST_M = 300.0
_draw = random.Random(1)
_HALF = [(complex(_draw.gauss(), _draw.gauss()), complex(_draw.gauss(), _draw.gauss())) for _ in range(30)]
# Fixed, so that one question always gets one answer; and in opposite pairs, so that they lean no way.
_ERRORS = [*_HALF, *((-place, -pace) for place, pace in _HALF)]


class _Disc(NamedTuple):
    """East is real and north imaginary, in metres from where the user is thought to be."""

    centre: complex
    range_m: float

    def covers(self, at: complex) -> bool:
        return abs(at - self.centre) <= self.range_m

    def reach_m(self, at: complex, heading: complex) -> float:
        """How far a straight walk goes before it leaves; 0 if it misses."""
        away = at - self.centre
        crossing = disc_crossing(away.real, away.imag, heading.real, heading.imag, self.range_m)
        return max(0.0, crossing[1]) if crossing else 0.0


def is_near_the_edge(mobility: Mobility) -> bool:
    last, controller = mobility.trail[-1], mobility.controller
    if not last.accuracy_m:
        return mobility.sojourn_time_s(controller) <= mobility.lead_s
    doubt_m = 2 * _NEAR_ERRORS * last.accuracy_m + mobility.motion.speed_mps * mobility.lead_s
    if distance_m(last, controller) + doubt_m < controller.range_m:
        return False
    course = course_of(mobility.trail)
    away = complex(*offset_m(controller, course.motion))
    velocity = complex(course.motion.east_mps, course.motion.north_mps)
    soon_m = abs(away + velocity * mobility.lead_s) + _NEAR_ERRORS * course.error_m
    return (away.conjugate() * velocity).real > 0 and soon_m >= controller.range_m


def successor(mobility: Mobility, members: Sequence[NodeInfo]) -> str:
    """The node that will cover the user furthest; or the controller, while it is better to wait."""
    course, controller = course_of(mobility.trail), mobility.controller
    others = [beacon for beacon in mobility.sensed if beacon.id != controller.id]
    if mobility.in_range and course.error_m and course.motion.speed_mps and others:
        return _despite_noise(mobility, course, others, members)

    def worth(beacon: Beacon) -> tuple[float, float]:
        depth_m = beacon.range_m - distance_m(beacon, course.motion)
        return sojourn_time_s(course.motion, beacon, beacon.range_m), depth_m

    return max([controller, *others] if mobility.in_range else others, key=worth, default=controller).id


def _despite_noise(
    mobility: Mobility, course: Course, others: list[Beacon], members: Sequence[NodeInfo]
) -> str:
    """A device that walks out of range takes the nearest node by itself, and at exactly the right moment.

    Going earlier risks a handover that was never needed. So it is done only for a node that is clearly better.
    """
    nodes = {card.place.id: card for card in members} | {beacon.id: beacon for beacon in mobility.sensed}
    discs = {
        name: _Disc(complex(*offset_m(course.motion, node)), node.range_m) for name, node in nodes.items()
    }
    heard = [discs[beacon.id] for beacon in mobility.sensed]
    home = discs.pop(mobility.controller.id)
    unheard = [disc for disc in discs.values() if disc not in heard]
    lefts_m: list[float] = []
    gains_m: dict[str, list[float]] = {beacon.id: [] for beacon in others}
    for at, heading in _guesses(course, heard, unheard):
        left_m = home.reach_m(at, heading)
        edge = at + heading * left_m
        nearest = min(discs.values(), key=lambda disc: abs(edge - disc.centre))
        unaided_m = max(left_m, nearest.reach_m(at, heading))
        lefts_m.append(left_m)
        for name, gains in gains_m.items():
            gains.append(max(-_FURTHEST_M, min(_FURTHEST_M, discs[name].reach_m(at, heading) - unaided_m)))
    if not lefts_m:
        return mobility.controller.id
    leaving = fmean(left_m <= course.motion.speed_mps * mobility.lead_s for left_m in lefts_m)
    gain_m, best = max((fmean(gains), name) for name, gains in gains_m.items())
    pays = gain_m > fmean(min(left_m, _FURTHEST_M / 2) for left_m in lefts_m) + _LEAST_GAIN_M
    is_sure = leaving >= _CERTAIN and 2 * len(lefts_m) >= len(_ERRORS) and gain_m >= 0
    return best if is_sure or (leaving >= _LIKELY and pays) else mobility.controller.id


def _guesses(course: Course, heard: list[_Disc], unheard: list[_Disc]) -> Iterator[tuple[complex, complex]]:
    """Positions and headings that fit the fixes, and also what the device hears, strongest first."""
    velocity = complex(course.motion.east_mps, course.motion.north_mps)
    for place, pace in _ERRORS:
        # A fitted line's end is a little surer than one fix, and errs together with its slope.
        at, moving = 0.8 * course.error_m * place, velocity + 0.7 * course.error_mps * (place + pace)
        distances_m = [abs(at - disc.centre) for disc in heard]
        fits = distances_m == sorted(distances_m) and all(disc.covers(at) for disc in heard)
        if moving and fits and not any(disc.covers(at) for disc in unheard):
            yield at, moving / abs(moving)
