"""Turns a walker's source of position into what its session needs to hear."""

from device_client.coverage import Coverage
from device_client.positions.fix import Fix
from device_client.positions.noise import GpsNoise
from device_client.positions.selection import open_position
from device_client.session.events import Moved
from fogtrail.protocol.control import Whereabouts
from fogtrail.site import Site, Walker


class Walking:
    """With `emulate`, coverage follows the true position and ends at a node's range."""

    def __init__(self, site: Site, walker: Walker, coverage: Coverage, *, emulate: bool) -> None:
        self.source = open_position(site, walker)
        self.coverage = coverage
        self.dragged_to: Fix | None = None
        self._noise = GpsNoise(walker.gps_noise_m, f"{site.seed}/{walker.id}")
        self._emulate = emulate
        self._last: Fix | None = None

    def step(self, now: float, elapsed_s: float | None) -> Moved:
        """`elapsed_s` is None before the walk has begun. Without a fix, the nodes last heard still count."""
        fix = self.dragged_to or self.source.read(elapsed_s or 0.0)
        self._last = fix or self._last
        sensed = self.coverage.sensed(self._last) if self._last else ()
        further = () if self._emulate else self.coverage.out_of_range(self._last)
        if fix is None:
            return Moved(None, sensed, further)
        told = self._noise.apply(fix, elapsed_s or 0.0)
        is_waiting = elapsed_s is None and self.source.scripted
        velocity = (0.0, 0.0) if is_waiting else (told.east_mps, told.north_mps)
        return Moved(Whereabouts(now, told.lat, told.lon, *velocity, told.accuracy_m), sensed, further)
