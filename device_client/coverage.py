"""Which level-1 nodes a device can hear from where it stands."""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable

from fogtrail.geo import Located, distance_m, offset_m
from fogtrail.network.radio import RadioMap, RadioModel
from fogtrail.protocol.control import Beacon
from fogtrail.site import Node, Radio

MOST_SENSED = 64
_AROUND = 4


class Coverage:
    """Nodes are filed in a grid, so a look-up costs the same however large the site is."""

    def __init__(self, nodes: Iterable[Node]) -> None:
        self._nodes = [node for node in nodes if node.level == 1]
        self.beacons = [Beacon(node.id, node.lat, node.lon, node.radius_m) for node in self._nodes]
        self.beacon = {beacon.id: beacon for beacon in self.beacons}
        self._around: dict[str, tuple[Beacon, ...]] = {}
        self._radio_maps: dict[tuple[Radio, int], RadioMap] = {}
        # The margin covers the flat projection's error across a large site.
        self._cell_m = 1.25 * max(beacon.range_m for beacon in self.beacons) + 1
        self._cells: dict[tuple[int, int], list[Beacon]] = defaultdict(list)
        for beacon in self.beacons:
            column, row = self._cell(beacon)
            for east, north in itertools.product((-1, 0, 1), repeat=2):
                self._cells[column + east, row + north].append(beacon)

    def under(self, radio: Radio, seed: int) -> RadioMap:
        """The same nodes with signal in place of discs. Walkers share the map, and what it has looked up."""
        if (radio, seed) not in self._radio_maps:
            self._radio_maps[radio, seed] = RadioMap(RadioModel(radio, seed), self._nodes)
        return self._radio_maps[radio, seed]

    def sensed(self, point: Located) -> tuple[Beacon, ...]:
        """Nearest first."""
        near = (
            (distance_m(beacon, point), beacon.id, beacon)
            for beacon in self._cells.get(self._cell(point), ())
        )
        heard = sorted(entry for entry in near if entry[0] <= entry[2].range_m)
        return tuple(beacon for _, _, beacon in heard[:MOST_SENSED])

    def out_of_range(self, point: Located | None) -> tuple[str, ...]:
        """The other nodes, nearest first; or all of them, where the position is not known."""
        if point is None:
            return tuple(beacon.id for beacon in self.beacons)
        far = sorted((distance_m(beacon, point), beacon.id, beacon.range_m) for beacon in self.beacons)
        return tuple(node for away_m, node, range_m in far if away_m > range_m)

    def around(self, node: str) -> tuple[Beacon, ...]:
        """That node and its nearest neighbours, for a device that knows only its access point."""
        if node not in self._around and (centre := self.beacon.get(node)):
            near = heapq.nsmallest(
                _AROUND, self.beacons, key=lambda b: (b is not centre, distance_m(b, centre))
            )
            self._around[node] = tuple(near)
        return self._around.get(node, ())

    def _cell(self, point: Located) -> tuple[int, int]:
        east_m, north_m = offset_m(self.beacons[0], point)
        return math.floor(east_m / self._cell_m), math.floor(north_m / self._cell_m)
