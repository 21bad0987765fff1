"""The controllers that lie ahead of a user, by walking their likely ways through the nodes in view."""

import cmath
import heapq
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from edge_node.policies.heading import heading_of
from edge_node.policies.view import Mobility, Server
from fogtrail.geo import disc_crossing, offset_m
from fogtrail.protocol.control import Beacon, NodeInfo

# People turn by about this many radians within a cell. The ways tried are at these multiples of it, with these chances.
_TURNING = 0.45
_FAN = ((0.0, 0.34), (-0.8, 0.24), (0.8, 0.24), (-1.7, 0.09), (1.7, 0.09))
# A radio's signal falls by this much with ten times the distance, from about this at 1 m; and is level when near.
_DB_PER_DECADE, _REFERENCE_DBM, _LEVEL_WITHIN_M = 24.0, -27.0, 10.0
# A phone roams below this signal. Its own margin is larger, but shadowing makes up the rest.
_ROAM_DBM, _ROAM_MARGIN_DB = -70.0, 3.0
# A node that should be this much weaker is 1/e as likely to be taken; with discs, one that covers this much less.
_DOUBT_DB, _DOUBT_M = 3.0, 30.0
# How far on a measured signal still says more than the distance does.
_SHADOWING_M = 20.0
_STEP_M, _MOST_STEPS, _MOST_CANDIDATES, _MOST_STAYS = 20.0, 20, 8, 8

Chances = dict[str, float]


class Stay(NamedTuple):
    """Along one way, until so many metres from now, the user is beneath one of these nodes."""

    until_m: float
    chances: Chances


class Forecast:
    """One user's next controllers. Under a radio they follow the signal, and otherwise the discs.

    With `takes_nearest`, a user who leaves a disc goes to the nearest node, not the one that covers them longest.
    """

    def __init__(self, mobility: Mobility, servers: Iterable[Server], *, takes_nearest: bool = False) -> None:
        self._controller, self._takes_nearest = mobility.controller.id, takes_nearest
        nodes: dict[str, NodeInfo | Beacon] = {
            server.id: server.card for server in servers if server.level == 1
        }
        nodes |= {beacon.id: beacon for beacon in (*mobility.sensed, mobility.controller)}
        self._places = {name: complex(*offset_m(mobility.controller, node)) for name, node in nodes.items()}
        self._ranges_m = {name: node.range_m for name, node in nodes.items()}
        heading = heading_of(mobility, self._places)
        self._at, self._error_m = (heading.at, heading.error_m) if heading else (0j, 0.0)
        self.speed_mps = abs(heading.velocity) if heading else 0.0
        self.doubt = heading.doubt if heading else math.pi
        self._roams = mobility.access_point is not None
        self._reference_dbm, self._shadows_db = _REFERENCE_DBM, dict[str, float]()
        if mobility.radio:
            self._calibrate(mobility.radio[-1].heard)
        self._ways: list[tuple[complex, float]] = []
        if heading and self.speed_mps and len(nodes) > 1:
            ahead, spread = heading.velocity / self.speed_mps, math.hypot(_TURNING, heading.doubt)
            fan = _FAN if self._roams or self._error_m else ((0.0, 1.0),)
            self._ways = [(ahead * cmath.exp(1j * turn * spread), chance) for turn, chance in fan]
        elif heading and not mobility.trail and len(nodes) > 1:
            # A signal hides a slow walk, so it may be going any way.
            self._ways = [(cmath.exp(1j * math.tau * sixth / 6), 1 / 6) for sixth in range(6)]

    @property
    def _is_moving(self) -> bool:
        return bool(self._ways and self.speed_mps)

    def next_controllers(self) -> Chances:
        """Empty for someone who stands still, or walks away from every node."""
        chances: Chances = defaultdict(float)
        for way, chance in self._ways:
            for node, share in self._leave(self._controller, way, 0.0)[1].items():
                chances[node] += chance * share
        return dict(chances)

    def stay_s(self) -> float:
        """How much longer the user keeps their controller, if they go straight on."""
        return (
            self._leave(self._controller, self._ways[0][0], 0.0)[0] / self.speed_mps
            if self._is_moving
            else math.inf
        )

    def shares(self, after_s: float, foresight_s: float) -> Chances:
        """Of the time from `after_s` on, beneath each node. What lies `foresight_s` further counts for 1/e as much."""
        shares: Chances = defaultdict(float)
        from_m, scale_m = after_s * self.speed_mps, foresight_s * self.speed_mps
        for way, left in self._ways if self._is_moving else ():
            whole = left
            for until_m, chances in self._stays(way, from_m):
                later = whole * math.exp(-max(0.0, until_m - from_m) / scale_m)
                for node, chance in chances.items() if left > later else ():
                    shares[node] += (left - later) * chance
                left = later
        return dict(shares) or {self._controller: 1.0}

    def _stays(self, way: complex, beyond_m: float) -> Iterator[Stay]:
        """The last is the first that begins beyond that point, and stands for all the rest."""
        from_m, chances = 0.0, {self._controller: 1.0}
        for _ in range(_MOST_STAYS):
            until_m, following = self._leave(max(chances, key=chances.__getitem__), way, from_m)
            if not following:
                break
            yield Stay(until_m, chances)
            from_m, chances = until_m, following
            if from_m > beyond_m:
                break
        yield Stay(math.inf, chances)

    def _leave(self, node: str, way: complex, from_m: float) -> tuple[float, Chances]:
        """Where along the way the user leaves that node, and for which."""
        return self._roam(node, way, from_m) if self._roams else self._leave_disc(node, way, from_m)

    def _roam(self, node: str, way: complex, from_m: float) -> tuple[float, Chances]:
        places, soon = self._places, self._at + way * (from_m + 3 * _STEP_M)
        others = (other for other in places if other != node)
        near = heapq.nsmallest(_MOST_CANDIDATES, others, key=lambda other: abs(soon - places[other]))
        for step in range(1, _MOST_STEPS):
            gone_m = from_m + step * _STEP_M
            at, kept = self._at + way * gone_m, math.exp(-gone_m / _SHADOWING_M)
            own_dbm = self._signal_dbm(node, at, kept)
            if own_dbm < _ROAM_DBM:
                signals = {other: self._signal_dbm(other, at, kept) for other in near}
                if max(signals.values()) >= own_dbm + _ROAM_MARGIN_DB:
                    return gone_m, _favouring_the_most(signals, _DOUBT_DB)
        return math.inf, {}

    def _leave_disc(self, node: str, way: complex, from_m: float) -> tuple[float, Chances]:
        crossings = {}
        for name, place in self._places.items():
            away = self._at - place
            crossings[name] = disc_crossing(
                away.real, away.imag, way.real, way.imag, self._ranges_m[name]
            ) or (0, 0)
        edge_m = max(from_m, crossings.pop(node)[1])
        onward = {name: crossing for name, crossing in crossings.items() if crossing[1] > edge_m}
        if not onward:
            return edge_m, {}
        # After a gap in the coverage, the first node takes the user.
        taken_m = max(edge_m, min(enters_m for enters_m, _ in onward.values()))
        reaches_m = {name: exits_m for name, (enters_m, exits_m) in onward.items() if enters_m <= taken_m}
        nearness_m = {name: -abs(self._at + way * taken_m - self._places[name]) for name in reaches_m}
        worth_m = nearness_m if self._takes_nearest else reaches_m
        if not self._error_m:
            return edge_m, {max(worth_m, key=worth_m.__getitem__): 1.0}
        # With an uncertain position the edge often comes unforeseen, and the device then takes the nearest node.
        return edge_m, _favouring_the_most(
            {name: worth_m[name] + nearness_m[name] for name in worth_m}, _DOUBT_M
        )

    def _calibrate(self, heard: dict[str, float]) -> None:
        """The site's own level of signal, and how far each node is from it here."""
        offsets_db = {
            node: dbm - self._signal_dbm(node, self._at, 0.0)
            for node, dbm in heard.items()
            if node in self._places
        }
        if offsets_db:
            common_db = sum(offsets_db.values()) / len(offsets_db)
            self._reference_dbm += common_db
            self._shadows_db = {node: offset_db - common_db for node, offset_db in offsets_db.items()}

    def _signal_dbm(self, node: str, at: complex, kept: float) -> float:
        away_m = abs(at - self._places[node])
        loss_db = _DB_PER_DECADE * math.log10(away_m if away_m > _LEVEL_WITHIN_M else _LEVEL_WITHIN_M)
        return self._reference_dbm - loss_db + kept * self._shadows_db.get(node, 0.0)


def _favouring_the_most(worths: dict[str, float], doubt: float) -> Chances:
    most = max(worths.values())
    odds = {node: math.exp((worth - most) / doubt) for node, worth in worths.items()}
    total = sum(odds.values())
    return {node: each / total for node, each in odds.items()}
