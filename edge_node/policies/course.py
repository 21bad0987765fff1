"""Where a user really is and is heading, from fixes whose error drifts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from fogtrail.geo import Motion, moved, offset_m
from fogtrail.protocol.control import Whereabouts

# A straight line is fitted to the longest of these that it describes.
_WINDOWS_S = (128.0, 80.0, 50.0, 30.0)
# In units of the stated accuracy: how far the fixes may lie from the line, on the whole and at its end;
# and how long the line must be to be told from standing still.
_SCATTER, _LAST_MISS, _LEAST_LENGTH = 1.6, 2.5, 4.5
_LEAST_FIXES = 4


class Course(NamedTuple):
    motion: Motion
    # How far off the position, and the velocity, may well be along each axis.
    error_m: float
    error_mps: float


def course_of(trail: Sequence[Whereabouts]) -> Course:
    """Movement that GPS error alone could explain counts as standing still."""
    last = trail[-1]
    sigma_m = last.accuracy_m or 0.0
    as_told = Course(Motion(last.lat, last.lon, last.east_mps, last.north_mps), sigma_m, sigma_m / 10)
    if not sigma_m:
        return as_told
    points = [(fix.t - last.t, complex(*offset_m(last, fix))) for fix in trail]
    for window_s in _WINDOWS_S:
        recent = [point for point in points if -window_s <= point[0] <= 0]
        if len(recent) < _LEAST_FIXES or not (span_s := -min(time_s for time_s, _ in recent)):
            break
        end, velocity = fit_line(recent)
        scatter_m = math.sqrt(
            sum(abs(at - end - velocity * time_s) ** 2 for time_s, at in recent) / len(recent)
        )
        if scatter_m <= _SCATTER * sigma_m and abs(end) <= _LAST_MISS * sigma_m:
            if abs(velocity) * span_s < _LEAST_LENGTH * sigma_m and as_told.motion.speed_mps < 0.45 * sigma_m:
                velocity = 0j
            here = moved(last, end.real, end.imag)
            return Course(
                Motion(here.lat, here.lon, velocity.real, velocity.imag), sigma_m, 1.5 * sigma_m / span_s
            )
    return as_told


def fit_line(points: list[tuple[float, complex]]) -> tuple[complex, complex]:
    """By least squares: the position at time 0, and the velocity. East is real, and north imaginary."""
    mean_s = sum(time_s for time_s, _ in points) / len(points)
    mean = sum(at for _, at in points) / len(points)
    spread = sum((time_s - mean_s) ** 2 for time_s, _ in points)
    velocity = sum((time_s - mean_s) * (at - mean) for time_s, at in points) / spread if spread else 0j
    return mean - velocity * mean_s, velocity
