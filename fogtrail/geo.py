"""Positions and movement on the ground, over the few kilometres of a site."""

import math
from typing import Protocol

import msgspec

EARTH_RADIUS_M = 6_371_008.8
# A fix that states a larger error is a guess from a mast or an address, and could lie in any nearby cell.
VAGUE_FIX_M = 100.0
_M_PER_DEGREE = math.pi * EARTH_RADIUS_M / 180


class Located(Protocol):
    @property
    def lat(self) -> float: ...
    @property
    def lon(self) -> float: ...


class Point(msgspec.Struct, frozen=True):
    lat: float
    lon: float


class Motion(msgspec.Struct, frozen=True):
    """A position with its velocity."""

    lat: float
    lon: float
    east_mps: float = 0.0
    north_mps: float = 0.0

    @property
    def speed_mps(self) -> float:
        return math.hypot(self.east_mps, self.north_mps)


def distance_m(a: Located, b: Located) -> float:
    """The great-circle distance, by the haversine formula."""
    lat_a, lat_b = math.radians(a.lat), math.radians(b.lat)
    across = math.cos(lat_a) * math.cos(lat_b) * math.sin(math.radians(b.lon - a.lon) / 2) ** 2
    return 2 * EARTH_RADIUS_M * math.asin(min(1.0, math.sqrt(math.sin((lat_b - lat_a) / 2) ** 2 + across)))


def offset_m(origin: Located, point: Located) -> tuple[float, float]:
    """Metres east and north of `origin`, on the plane that touches the earth there."""
    east = (point.lon - origin.lon + 180) % 360 - 180
    return east * _M_PER_DEGREE * math.cos(math.radians(origin.lat)), (point.lat - origin.lat) * _M_PER_DEGREE


def moved(origin: Located, east_m: float, north_m: float) -> Point:
    """The inverse of `offset_m`."""
    lon = origin.lon + east_m / (_M_PER_DEGREE * math.cos(math.radians(origin.lat)))
    return Point(origin.lat + north_m / _M_PER_DEGREE, lon if -180 <= lon <= 180 else (lon + 180) % 360 - 180)


def disc_crossing(
    east_m: float, north_m: float, step_east_m: float, step_north_m: float, range_m: float
) -> tuple[float, float] | None:
    """After how many steps a straight line enters a disc and leaves it; None if it misses.

    The line starts `east_m` and `north_m` from the centre, and a negative count lies behind its start.
    With steps of no length, it is inside for ever or never.
    """
    outside = east_m**2 + north_m**2 - range_m**2
    step_squared = step_east_m**2 + step_north_m**2
    if step_squared == 0:
        return (-math.inf, math.inf) if outside <= 0 else None
    outward = east_m * step_east_m + north_m * step_north_m
    discriminant = outward**2 - step_squared * outside
    if discriminant <= 0:
        return None
    root = math.sqrt(discriminant)
    return (-outward - root) / step_squared, (root - outward) / step_squared


def sojourn_time_s(motion: Motion, centre: Located, range_m: float) -> float:
    """How long until a straight walk leaves a coverage disc; 0 if it misses the disc."""
    crossing = disc_crossing(*offset_m(centre, motion), motion.east_mps, motion.north_mps, range_m)
    return max(0.0, crossing[1]) if crossing else 0.0
