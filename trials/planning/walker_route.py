"""A walker's way through a site, and the nodes that serve it."""

from bisect import bisect_right
from dataclasses import dataclass
from itertools import pairwise

from device_client.positions.walks import Walk, Waypoint
from fogtrail.site import Node, Walker
from trials.planning.coverage import CoverageSpan
from trials.planning.radio_walk import RadioWalk


@dataclass(frozen=True)
class WalkerRoute:
    walker: Walker
    walk: Walk
    waypoints: list[Waypoint]
    stays: list[CoverageSpan]
    radio: RadioWalk | None = None

    def node_at(self, time_s: float) -> Node | None:
        index = bisect_right(self.stays, time_s, key=lambda stay: stay.start_s) - 1
        return self.stays[index].node if index >= 0 and time_s < self.stays[index].end_s else None

    @property
    def gaps(self) -> list[CoverageSpan]:
        return [stay for stay in self.stays if stay.node is None]

    @property
    def handovers(self) -> list[tuple[float, Node, Node]]:
        """When, from which controller and to which. A return to the same one after a gap is none."""
        served = [(stay.start_s, stay.node) for stay in self.stays if stay.node]
        return [(at_s, old, new) for (_, old), (at_s, new) in pairwise(served) if old.id != new.id]
