"""Which node a walker's radio is associated with, and when it changes to another."""

import math
from collections.abc import Container
from typing import Protocol

import msgspec

from fogtrail.geo import Located
from fogtrail.network.radio import RadioMap

# A phone scans about this often while it looks for a better access point.
SCAN_S = 1.0


class Association(msgspec.Struct, frozen=True):
    """A walker's one link to the site. Every other node is reached through this node's backhaul."""

    # None while there is no link.
    node: str | None = None
    rssi_dbm: float | None = None
    # With the node's airtime to itself, up or down. None where it is not known.
    mbps: float | None = 0.0
    # Nothing passes before this time, when the gap of the last roam ends.
    usable_at: float = -math.inf


class WalkerRadio(Protocol):
    """What tells a walker's association: the model, or a recording."""

    association: Association
    # What the last scan heard, strongest first.
    heard: dict[str, float]

    def step(self, now: float, point: Located, off_air: Container[str] = ()) -> Association: ...


class RoamingStation:
    """A modelled radio. Like a phone, it keeps its node until the signal is poor and another's is much better."""

    def __init__(self, radio_map: RadioMap) -> None:
        self.association = Association()
        self.heard: dict[str, float] = {}
        self._map, self._model = radio_map, radio_map.model
        self._scan_at = -math.inf

    def step(self, now: float, point: Located, off_air: Container[str] = ()) -> Association:
        """Gives the same object for as long as nothing changes. Nodes in `off_air` are switched off."""
        model, before = self._model, self.association
        node, usable_at = before.node, before.usable_at
        rssi_dbm = -math.inf if node is None or node in off_air else self._map.rssi_dbm(node, point)
        is_lost = rssi_dbm < model.edge_dbm
        if now >= self._scan_at or (is_lost and node is not None):
            # A walk begins with the device already on the network.
            gap_s = 0.0 if self._scan_at == -math.inf else model.settings.roam_ms / 1000
            self._scan_at = now + SCAN_S - 1e-6
            self.heard = {other: dbm for other, dbm in self._map.scan(point).items() if other not in off_air}
            best, best_dbm = next(iter(self.heard.items()), (node, rssi_dbm))
            is_poor = rssi_dbm < model.roam_dbm and best_dbm >= rssi_dbm + model.settings.roam_margin_db
            if best != node and (is_lost or is_poor):
                node, rssi_dbm, usable_at, is_lost = best, best_dbm, now + gap_s, False
        if is_lost:
            self.association = before if before.node is None else Association()
        elif node != before.node or rssi_dbm != before.rssi_dbm:
            self.association = Association(node, rssi_dbm, round(model.mbps(rssi_dbm), 3), usable_at)
        return self.association
