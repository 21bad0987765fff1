"""Turns a walker's source of position into what its session needs to hear."""

from collections.abc import Container
from itertools import islice

from device_client.coverage import MOST_SENSED, Coverage
from device_client.positions.fix import Fix
from device_client.positions.noise import GpsNoise
from device_client.positions.selection import open_position
from device_client.session.events import Moved
from fogtrail.network.roaming import Association, RoamingStation, WalkerRadio
from fogtrail.protocol.control import MOST_HEARD, Whereabouts
from fogtrail.site import Site, Walker


class Walking:
    """A walker's position and coverage.

    With `emulate`, coverage follows the true position: it ends at a node's range, or with the signal on a site
    that has a radio model.
    """

    def __init__(self, site: Site, walker: Walker, coverage: Coverage, *, emulate: bool) -> None:
        self.source = open_position(site, walker)
        self.coverage = coverage
        self.dragged_to: Fix | None = None
        self._noise = GpsNoise(walker.gps_noise_m, f"{site.seed}/{walker.id}")
        self._emulate = emulate
        # False for a device with no GPS, whose radio still follows its walk.
        self.tells_position = True
        # Its rate is then the trace's, whatever the signal.
        self._is_traced = walker.link_trace is not None
        self._last: Fix | None = None
        # The nodes that are switched off, and so are no access points.
        self.off_air: Container[str] = ()
        self.station: WalkerRadio | None = (
            RoamingStation(coverage.under(site.radio, site.seed)) if site.radio and emulate else None
        )

    @property
    def association(self) -> Association | None:
        """None without a radio model."""
        return self.station.association if self.station else None

    def step(self, now: float, elapsed_s: float | None, access_point: str | None = None) -> Moved:
        """`elapsed_s` is None before the walk has begun. Without a fix, the nodes last heard still count.

        `access_point` is the real one, where the site's network tells it.
        """
        fix = self.advance(now, elapsed_s)
        whereabouts = self._as_told(fix, now, elapsed_s) if fix and self.tells_position else None
        if self.station is None:
            sensed = self.coverage.sensed(self._last) if self._last else ()
            further = () if self._emulate else self.coverage.out_of_range(self._last)
            if access_point and (around := self.coverage.around(access_point)):
                rest = [beacon.id for beacon in sensed]
                sensed = tuple(dict.fromkeys([around[0], *(sensed if fix else ()), *around]))[:MOST_SENSED]
                further = tuple(n for n in (*rest, *further) if self.coverage.beacon[n] not in sensed)
            return Moved(whereabouts, sensed, further)
        link, heard = self.station.association, self.station.heard
        if self._is_traced:
            link = Association(link.node, link.rssi_dbm, None, link.usable_at)
        nodes = dict.fromkeys([link.node, *islice(heard, MOST_HEARD)] if link.node else ())
        return Moved(whereabouts, tuple(self.coverage.beacon[node] for node in nodes), (), link, heard)

    def advance(self, now: float, elapsed_s: float | None) -> Fix | None:
        """Moves the walker and its radio, and gives the true position."""
        fix = self.dragged_to or self.source.read(elapsed_s or 0.0)
        self._last = fix or self._last
        if self.station and self._last:
            self.station.step(now, self._last, self.off_air)
        return fix

    def _as_told(self, fix: Fix, now: float, elapsed_s: float | None) -> Whereabouts:
        told = self._noise.apply(fix, elapsed_s or 0.0)
        is_waiting = elapsed_s is None and self.source.scripted
        velocity = (0.0, 0.0) if is_waiting else (told.east_mps, told.north_mps)
        return Whereabouts(now, told.lat, told.lon, *velocity, told.accuracy_m)
