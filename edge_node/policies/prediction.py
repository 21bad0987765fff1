"""The default guess at a user's next controller, from their position or else from their radio's signal."""

from collections.abc import Sequence

from edge_node.policies.view import Mobility, View
from fogtrail.geo import Motion, disc_crossing, offset_m
from fogtrail.protocol.control import Beacon, RadioReading, Whereabouts

# The heading is taken over this long, since one fix's is mostly noise.
_HEADING_S = 30.0
# Less than this, in units of the fixes' stated accuracy, may be standing still.
_LEAST_DISPLACEMENT = 2.0
# A signal must have gained this much on the access point's, over the readings at hand.
_LEAST_RISE_DB = 3.0


def predict_next(view: View, mobility: Mobility) -> str | None:
    by_position = _by_position(view, mobility) if mobility.trail else None
    return by_position or _by_signal(mobility.controller.id, mobility.radio)


def _by_position(view: View, mobility: Mobility) -> str | None:
    """The node that takes a straight walk furthest from where it leaves the controller; or the first after a gap."""
    motion = _motion(mobility.trail)
    if not motion.speed_mps:
        return None

    def crossing_s(node: Beacon) -> tuple[float, float]:
        return disc_crossing(*offset_m(node, motion), motion.east_mps, motion.north_mps, node.range_m) or (
            0,
            0,
        )

    nodes = [Beacon(each.id, each.card.lat, each.card.lon, each.card.range_m) for each in view.members]
    leaves_s = max(0.0, crossing_s(mobility.controller)[1])
    ahead = [
        (max(enters_s, leaves_s), -exits_s, node.id)
        for node in (*nodes, *mobility.sensed)
        for enters_s, exits_s in [crossing_s(node)]
        if node.id != mobility.controller.id and exits_s > leaves_s
    ]
    return min(ahead)[2] if ahead else None


def _motion(trail: Sequence[Whereabouts]) -> Motion:
    last = trail[-1]
    if not last.accuracy_m:
        return Motion(last.lat, last.lon, last.east_mps, last.north_mps)
    first = next(fix for fix in trail if last.t - fix.t <= _HEADING_S)
    east_m, north_m = offset_m(first, last)
    if last.t <= first.t or abs(complex(east_m, north_m)) < _LEAST_DISPLACEMENT * last.accuracy_m:
        return Motion(last.lat, last.lon)
    return Motion(last.lat, last.lon, east_m / (last.t - first.t), north_m / (last.t - first.t))


def _by_signal(controller: str, radio: Sequence[RadioReading]) -> str | None:
    """The strongest of the nodes whose signal is gaining on the controller's."""
    gaining = []
    for node, dbm in radio[-1].heard.items() if radio else ():
        pairs = ((reading.signal_dbm(node), reading.signal_dbm(controller)) for reading in radio)
        leads_db = [theirs - ours for theirs, ours in pairs if theirs is not None and ours is not None]
        if node != controller and leads_db and leads_db[-1] - leads_db[0] >= _LEAST_RISE_DB:
            gaining.append((dbm, node))
    return max(gaining)[1] if gaining else None
