"""Which access point each of a controller's devices is associated with.

A device knows its own address, but a browser cannot know its access point. An access point knows its stations,
but not whose they are. The controller hears both, and its own address table joins them.
"""

from dataclasses import dataclass

from edge_node.engines.context import Context
from edge_node.engines.events import StationsSeen
from fogtrail.protocol import topics
from fogtrail.protocol.control import AskStations, Associated, Body, Packet, Report, Stations
from fogtrail.protocol.link_events import Send

# An access point tells this many of the nearest of its stations. A controller that is further away asks.
_TOLD = 16
# It does so at each change, and this often besides, which mends a loss and keeps the connections open.
_ANNOUNCE_EVERY_S = 4.0
_FORGET_S = 2.5 * _ANNOUNCE_EVERY_S
# Reports come in steps, so this makes about a second.
_TELL_EVERY_S = 0.9
# An older signal is not passed on as the present one.
_FRESH_S = 1.5
# In a roam, one access point may lose a station before the next has it.
_ROAM_S = 1.5


@dataclass(frozen=True)
class _Sighting:
    """What one access point last said of a station. `since` is on its clock, and `associated_at` on ours."""

    since: float
    associated_at: float
    rssi_dbm: float | None
    heard_at: float


@dataclass
class _Walker:
    """A device that has reported its address, and what it was last told."""

    report: Report
    reported_at: float
    located_at: float
    access_point: str | None = None
    told_at: float = -_TELL_EVERY_S


class StationTracker:
    """A level-1 node's knowledge of the site's stations. It does nothing until its driver has seen a radio.

    Where two access points list one station, the later association holds.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._seen: StationsSeen | None = None
        self._sightings: dict[str, dict[str, _Sighting]] = {}
        self._walkers: dict[str, _Walker] = {}
        self._announce_at = self._ask_at = 0.0

    def see(self, seen: StationsSeen) -> None:
        """From this node's own radio, at each change and about once a second."""
        now, before = self._context.now, self._seen
        self._seen = seen
        if before is None or now >= self._announce_at or _associations(before) != _associations(seen):
            self._announce_at = now + _ANNOUNCE_EVERY_S
            for node in seen.access_points[:_TOLD]:
                self.answer(node)
        self.hear_stations(self._context.id, Stations(now, seen.stations))

    def answer(self, node: str) -> None:
        if self._seen:
            self._send(node, Stations(self._context.now, self._seen.stations))

    def hear_stations(self, node: str, message: Stations) -> None:
        now, before = self._context.now, self._sightings.get(node, {})
        self._sightings[node] = after = {}
        for name, station in message.stations.items():
            associated_at, known = now - (message.t - station.since), before.get(name)
            # A message that was held up would make an old association look new.
            if known and known.since == station.since:
                associated_at = min(associated_at, known.associated_at)
            after[name] = _Sighting(station.since, associated_at, station.rssi_dbm, now)
        self._walkers = {
            device: walker for device, walker in self._walkers.items() if now - walker.reported_at < _FORGET_S
        }
        for walker in self._walkers.values():
            self._tell(walker)

    def hear_report(self, report: Report) -> None:
        if self._seen is None or report.address is None:
            return
        now, walker = self._context.now, self._walkers.get(report.device)
        if walker is None or (walker.report.session, walker.report.term) < (report.session, report.term):
            walker = self._walkers[report.device] = _Walker(report, now, now)
        elif (walker.report.session, walker.report.term) == (report.session, report.term):
            walker.report, walker.reported_at = report, now
        self._tell(walker)

    def _tell(self, walker: _Walker) -> None:
        now, report = self._context.now, walker.report
        node, sighting = self._locate(report.address or "")
        if sighting is None or now - sighting.heard_at > 1.25 * _ANNOUNCE_EVERY_S:
            self._ask_everyone()
        if sighting:
            walker.located_at = now
        elif now - walker.located_at < _ROAM_S:
            return
        # A second apart only in answer to a report, so that a device which has gone elsewhere is left alone.
        if node != walker.access_point or (
            now == walker.reported_at and now - walker.told_at >= _TELL_EVERY_S
        ):
            walker.access_point, walker.told_at = node, now
            rssi_dbm = sighting.rssi_dbm if sighting and now - sighting.heard_at <= _FRESH_S else None
            message = Associated(report.device, report.session, report.term, node, rssi_dbm)
            self._context.send_to_device(self._context.id, message)

    def _locate(self, address: str) -> tuple[str, _Sighting] | tuple[None, None]:
        name = self._seen.station_at.get(address, "") if self._seen else ""
        found = [
            (node, sightings[name])
            for node, sightings in self._sightings.items()
            if name in sightings and self._context.now - sightings[name].heard_at < _FORGET_S
        ]
        return max(found, key=lambda each: each[1].associated_at) if found else (None, None)

    def _ask_everyone(self) -> None:
        now = self._context.now
        if self._seen is None or now < self._ask_at:
            return
        self._ask_at = now + _ANNOUNCE_EVERY_S / 2
        for node in self._seen.access_points:
            self._send(node, AskStations())

    def _send(self, node: str, body: Body) -> None:
        """Straight there: all access points are on one network, and the way through a parent may be far or broken."""
        self._context.agenda.emit(Send(topics.node(node), Packet(self._context.id, node, body)))


def _associations(seen: StationsSeen) -> dict[str, float]:
    return {name: station.since for name, station in seen.stations.items()}
