"""A device in the simulator. It makes no tasks, and can skip the reports that could not lead to anything."""

import math
from bisect import bisect_right
from collections.abc import Callable
from itertools import accumulate, pairwise

from device_client.conditions import Conditions
from device_client.positions.walks import Walk
from device_client.session.events import Moved, SessionEvent
from device_client.walking import Walking
from fogtrail.geo import Point, distance_m
from fogtrail.modules.worker import Worker
from fogtrail.network.roaming import SCAN_S
from fogtrail.protocol.control import Echo, Redirect
from fogtrail.protocol.link_events import Received
from fogtrail.site import Walker
from trials.simulation.virtual.device import VirtualDevice
from trials.simulation.virtual.world import World

# Covers the difference between distances on the sphere and on a plane.
_MARGIN_M = 1.0


class Odometer:
    """How far a walk has come by a time. A jump counts with its length."""

    def __init__(self, walk: Walk, until_s: float) -> None:
        corners = walk.waypoints(until_s)
        legs = [(b[0] - a[0], distance_m(Point(*a[1:]), Point(*b[1:]))) for a, b in pairwise(corners)]
        self.top_speed_mps = max((length_m / time_s for time_s, length_m in legs if time_s), default=0.0)
        self._times_s = [corner[0] for corner in corners]
        self._totals_m = [0.0, *accumulate(length_m for _, length_m in legs)]

    def time_after(self, time_s: float, length_m: float) -> float:
        """When it has gone that much further; infinite if it never does."""
        total_m = _between(time_s, self._times_s, self._totals_m) + length_m
        return math.inf if total_m >= self._totals_m[-1] else _between(total_m, self._totals_m, self._times_s)


def _between(x: float, xs: list[float], ys: list[float]) -> float:
    index = bisect_right(xs, x)
    if not 0 < index < len(xs):
        return ys[-1 if index else 0]
    return ys[index - 1] + (ys[index] - ys[index - 1]) * (x - xs[index - 1]) / (xs[index] - xs[index - 1])


class SimulatedDevice(VirtualDevice):
    """With an `odometer`, it is silent while it is too deep in its controller's range to be about to leave.

    Under a radio its link changes at every step, but it reports only as often as it scans, and when it roams.
    With `only_scans`, it takes no steps between scans.
    """

    def __init__(
        self,
        world: World,
        walker: Walker,
        walking: Walking,
        odometer: Odometer | None,
        touch: Callable[[str], None],
        *,
        only_scans: bool = False,
    ) -> None:
        modules = world.site.applications[walker.app].modules
        pinned = {
            name: Worker(lambda _task, _state: None) for name in modules if modules[name].pin == "device"
        }
        super().__init__(world, walker, walking, pinned)
        self._odometer, self._touch = odometer, touch
        self._first_report_at, self._next_report = 0.0, 0
        self._conditions = Conditions(walker.id)
        self.is_dozing = False
        # What its results would take, had it any.
        self.latency_ms: Callable[[], float | None] = lambda: None
        scan_steps = math.ceil(SCAN_S / world.site.timing.report_s - 1e-6)
        self._stride = scan_steps if only_scans and walking.station else 1

    def begin(self) -> None:
        """The trial begins now, and its own walk and its link's trace at its `start_s`."""
        self.begins_at = self._world.timeline.now + self.walker.start_s
        self._world.network.model.begin_trace(self.walker.id, self.begins_at)

    def start(self) -> None:
        self._first_report_at = self._world.timeline.now
        self._report(0)

    def hear(self, event: SessionEvent) -> None:
        if isinstance(event, Received) and isinstance(event.packet.body, Echo):
            return
        if self.is_dozing and isinstance(event, Received) and isinstance(event.packet.body, Redirect):
            self._wake()
        attachment = self.session.attachment
        controller, plan = attachment.controller, attachment.plan
        super().hear(event)
        if attachment.controller != controller or attachment.plan is not plan:
            self._touch(self.walker.id)

    def last_report(self, by: float) -> Moved:
        report_s = self._world.site.timing.report_s
        return self._step(self._first_report_at + (by - self._first_report_at) // report_s * report_s)

    def _step(self, now: float) -> Moved:
        return self.walking.step(now, self._elapsed_s(now))

    def _elapsed_s(self, now: float) -> float | None:
        return None if self.begins_at is None or now < self.begins_at else now - self.begins_at

    def _wake(self) -> None:
        """It was only known to be deep in the range of the controller that it is now to leave."""
        now = self._world.timeline.now
        self.hear(self.last_report(now))
        self.is_dozing = False
        self._report_at(int((now - self._first_report_at) // self._world.site.timing.report_s) + 1)

    def _report_at(self, number: int) -> None:
        self._next_report, world = number, self._world
        world.timeline.at(self._first_report_at + number * world.site.timing.report_s, self._report, number)

    def _report(self, number: int) -> None:
        if self.session.attachment.is_closed or number != self._next_report:
            return
        timeline, report_s = self._world.timeline, self._world.site.timing.report_s
        if self._only_moves_radio(timeline.now):
            self._report_at(number + 1)
            return
        moved = self._step(timeline.now)
        if (latency_ms := self.latency_ms()) is not None:
            self.session.attachment.latency.add(timeline.now, latency_ms)
        self.hear(moved)
        for event in self._conditions.changes(timeline.now, is_covered=bool(moved.sensed)):
            self._world.record(event)
        skipped = int(min(max(0.0, self._quiet_s(moved) / report_s - 2), 1e9))
        self.is_dozing = skipped > 0
        self._report_at(number + self._stride + skipped)

    def _only_moves_radio(self, now: float) -> bool:
        """Takes a step that the session need not hear of, if this is one."""
        station = self.walking.station
        if station is None or self._stride > 1 or not self.session.is_deployed:
            return False
        before, last_scan = station.association, station.heard
        self.walking.advance(now, self._elapsed_s(now))
        if station.association.node != before.node or station.heard is not last_scan:
            return False
        if station.association is not before:
            self.update_link()
        return True

    def _quiet_s(self, moved: Moved) -> float:
        attachment, site, odometer = self.session.attachment, self._world.site, self._odometer
        elapsed_s = -1.0 if self.begins_at is None else self._world.timeline.now - self.begins_at
        if moved.association or not (
            odometer and moved.whereabouts and attachment.controller and self.session.is_deployed
        ):
            return 0.0
        node = site.node[attachment.controller]
        depth_m = node.radius_m - distance_m(node, moved.whereabouts) - _MARGIN_M
        slack_m = depth_m - odometer.top_speed_mps * site.timing.handover_lead_s
        return odometer.time_after(elapsed_s, slack_m) - elapsed_s if slack_m > 0 and elapsed_s >= 0 else 0.0
