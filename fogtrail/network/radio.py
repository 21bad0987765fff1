"""The radio model: a level-1 node's signal at a place, and the rate that a signal gives."""

import hashlib
import itertools
import math
from bisect import bisect_right
from collections.abc import Iterable
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

from fogtrail.geo import Located, moved, offset_m
from fogtrail.node_index import NodeIndex
from fogtrail.site import Node, Radio

# Shadowing is drawn within this many standard deviations.
_MOST_DEVIATIONS = 3.0
# No radio of a site is followed further than this.
_FURTHEST_M = 20_000.0
# A scan measures this many of the nearest nodes, which are looked up once for each square of this side.
_MOST_SCANNED, _SQUARE_M = 16, 25.0
_MOST_SQUARES = 100_000
# A phone looks for a better access point only below this signal, or this near the end of the link.
_ROAM_DBM, _ROAM_ABOVE_EDGE_DB = -70.0, 3.0


class RadioPreset(NamedTuple):
    reference_dbm: float
    exponent: float
    shadowing_db: float
    rates: tuple[tuple[float, float], ...]


# What `fogtrail survey` gives for the FEUP Wi-Fi laps of January 2019. docs/radio.md says what they are not.
PRESETS = {
    "wifi-5": RadioPreset(-27.3, 2.33, 4.7, (
        (-84.0, 0.649), (-80.9, 0.649), (-78.8, 1.93), (-77.3, 2.0), (-73.8, 2.0), (-73.0, 3.12),
        (-70.2, 3.12), (-69.0, 5.45), (-68.0, 5.45), (-66.9, 19.0), (-64.9, 19.0), (-63.6, 20.3),
        (-62.3, 20.3), (-60.9, 24.5), (-59.2, 24.5), (-57.8, 28.9),
    )),
    "wifi-2.4": RadioPreset(-12.4, 2.99, 5.9, (
        (-66.3, 3.65), (-63.7, 3.65), (-62.6, 5.15), (-60.0, 5.15), (-58.2, 7.09), (-56.5, 10.2), (-54.2, 13.3),
    )),
}  # fmt: skip


class RadioModel:
    """A `[radio]` table with its preset filled in. One seed gives one signal at each place, for everybody."""

    def __init__(self, radio: Radio, seed: int = 0) -> None:
        preset = PRESETS[radio.preset]
        self.settings, self._seed = radio, seed
        self.reference_dbm = preset.reference_dbm if radio.reference_dbm is None else radio.reference_dbm
        self.exponent = radio.exponent or preset.exponent
        self.shadowing_db = preset.shadowing_db if radio.shadowing_db is None else radio.shadowing_db
        self.rates = radio.rates or preset.rates
        # The weakest signal that gives a link.
        silent_dbm = max((dbm for dbm, mbps in self.rates if not mbps), default=math.inf)
        self.edge_dbm = min(silent_dbm + 1, next(dbm for dbm, mbps in self.rates if mbps))
        self.top_mbps = self.rates[-1][1]
        self.roam_dbm = (
            max(_ROAM_DBM, self.edge_dbm + _ROAM_ABOVE_EDGE_DB) if radio.roam_dbm is None else radio.roam_dbm
        )
        self._steps_dbm = [dbm for dbm, _ in self.rates]

    @property
    def range_m(self) -> float:
        """The distance at which half of all places have a link."""
        return self.distance_m(self.edge_dbm)

    @property
    def furthest_m(self) -> float:
        """The distance beyond which no node is looked for."""
        return self.distance_m(self.edge_dbm - _MOST_DEVIATIONS * self.shadowing_db)

    def mean_dbm(self, distance_m: float) -> float:
        return self.reference_dbm - 10 * self.exponent * math.log10(distance_m if distance_m > 1 else 1)

    def distance_m(self, mean_dbm: float) -> float:
        """The inverse of `mean_dbm`."""
        return float(
            10 ** min((self.reference_dbm - mean_dbm) / (10 * self.exponent), math.log10(_FURTHEST_M))
        )

    def signal_dbm(self, node: Node, point: Located) -> float:
        east_m, north_m = offset_m(node, point)
        mean_dbm = self.mean_dbm(math.hypot(east_m, north_m))
        if not self.shadowing_db:
            return mean_dbm
        side_m = self.settings.shadowing_m
        (column, x), (row, y) = divmod(east_m / side_m, 1), divmod(north_m / side_m, 1)
        south_west, south_east, north_west, north_east = _corners(self._seed, node.id, column, row)
        u, v = 1 - x, 1 - y
        blend = v * (u * south_west + x * south_east) + y * (u * north_west + x * north_east)
        # A blend of draws varies less than one draw, most of all in the middle of a square.
        return mean_dbm + self.shadowing_db * blend / math.sqrt((u * u + x * x) * (v * v + y * y))

    def mbps(self, signal_dbm: float) -> float:
        """What a walker gets who has the node's airtime to themselves. It is linear between the rows of `rates`."""
        if signal_dbm < self.edge_dbm:
            return 0.0
        index = bisect_right(self._steps_dbm, signal_dbm)
        if index == len(self.rates):
            return self.top_mbps
        (low_dbm, low), (high_dbm, high) = self.rates[index - 1], self.rates[index]
        return low + (high - low) * (signal_dbm - low_dbm) / (high_dbm - low_dbm)


@lru_cache(maxsize=1 << 15)
def _corners(seed: int, node: str, column: float, row: float) -> tuple[float, ...]:
    return tuple(_draw(seed, node, int(column) + x, int(row) + y) for y in (0, 1) for x in (0, 1))


def _draw(seed: int, node: str, column: int, row: int) -> float:
    """A standard normal value that depends on nothing but its arguments."""
    digest = hashlib.blake2b(f"{seed}/{node}/{column}/{row}".encode(), digest_size=6).digest()
    value = NormalDist().inv_cdf((int.from_bytes(digest) + 0.5) / 2**48)
    return max(-_MOST_DEVIATIONS, min(_MOST_DEVIATIONS, value))


class RadioMap:
    """A site's level-1 nodes under a radio model. A scan costs the same however large the site is."""

    def __init__(self, model: RadioModel, nodes: Iterable[Node]) -> None:
        self.model = model
        self.nodes = {node.id: node for node in nodes if node.level == 1}
        self._origin = next(iter(self.nodes.values()))
        self._furthest_m = model.furthest_m + _SQUARE_M
        self._index = NodeIndex(self.nodes.values())
        self._nearest: dict[tuple[int, int], list[Node]] = {}

    def rssi_dbm(self, node: str, point: Located) -> float:
        """In whole dBm, as drivers report it."""
        return float(round(self.model.signal_dbm(self.nodes[node], point)))

    def scan(self, point: Located) -> dict[str, float]:
        """The signal of each node that gives a link there, strongest first."""
        model = self.model
        heard = sorted((-round(model.signal_dbm(node, point)), node.id) for node in self.near(point))
        return {node: float(-loss) for loss, node in heard if -loss >= model.edge_dbm}

    def near(self, point: Located) -> list[Node]:
        """The nodes that a scan measures."""
        square = self._square(point, _SQUARE_M)
        if (nodes := self._nearest.get(square)) is None:
            if len(self._nearest) >= _MOST_SQUARES:
                self._nearest.clear()
            middle = moved(self._origin, (square[0] + 0.5) * _SQUARE_M, (square[1] + 0.5) * _SQUARE_M)
            nodes = list(itertools.islice(self._index.by_distance(middle, self._furthest_m), _MOST_SCANNED))
            self._nearest[square] = nodes
        return nodes

    def _square(self, point: Located, side_m: float) -> tuple[int, int]:
        east_m, north_m = offset_m(self._origin, point)
        return math.floor(east_m / side_m), math.floor(north_m / side_m)
