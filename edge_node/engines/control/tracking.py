"""Where a controller's device is, and whether it is about to leave."""

from collections import deque
from collections.abc import Callable, Iterable

from edge_node.engines.context import Context
from edge_node.engines.control.decisions import report_policy_error
from edge_node.policies import Mobility
from fogtrail.geo import distance_m
from fogtrail.protocol.control import (
    TRAIL_FIXES,
    Attach,
    Beacon,
    NodeInfo,
    RadioReading,
    Report,
    Whereabouts,
    extend_trail,
)

# A minute and a half, since it takes that long to tell a walk from shadowing.
_RADIO_READINGS = 48
# How long the policy is left alone after it has answered, and after it has raised an error.
_AFTER_ANSWER_S, _AFTER_ERROR_S = 0.5, 1.0
# Outside every disc, a neighbour must be nearer than the controller by this much, and by the fix's error this often.
_NEARER_M, _NEARER_ERRORS = 10.0, 4.0


class Tracking:
    """One device's recent fixes and radio readings, and the nodes in its range that could be its controller.

    Both trails only ever go forward in time, whatever order the reports come in.
    """

    def __init__(self, context: Context, attach: Attach) -> None:
        self.sensed: tuple[Beacon, ...] = ()
        self.trail: deque[Whereabouts] = deque(maxlen=TRAIL_FIXES)
        self.radio: deque[RadioReading] = deque(attach.radio, maxlen=_RADIO_READINGS)
        self._context, self._device = context, attach.device
        self.latency_ms = attach.latency_ms
        self._came_at, self._came_after_s = context.now, attach.time_s
        self._quiet_until = 0.0
        # A released client sends every fix.
        for fix in attach.trail:
            extend_trail(self.trail, fix)

    @property
    def mobility(self) -> Mobility:
        context = self._context
        lead_s = context.settings.timing.handover_lead_s
        return Mobility(context.beacon, self.trail, self.sensed, lead_s, self.radio)

    @property
    def stay_s(self) -> float:
        return self._context.now - self._came_at

    @property
    def time_s(self) -> float:
        return self._came_after_s + self.stay_s

    @property
    def follows_its_radio(self) -> bool:
        """Such a device turns to its access point by itself, so only a node that is draining sends it on."""
        return bool(self.radio and self.radio[-1].access_point) and not self._context.draining

    def hear(
        self, report: Report, can_control: Callable[[str], bool], neighbours: Iterable[NodeInfo]
    ) -> bool:
        """Returns whether the report says anything new."""
        is_news, self.latency_ms = False, report.latency_ms
        if report.whereabouts and not (self.trail and report.whereabouts.t <= self.trail[-1].t):
            extend_trail(self.trail, report.whereabouts)
            is_news = True
        if report.radio and not (self.radio and report.radio.t <= self.radio[-1].t):
            extend_trail(self.radio, report.radio)
            is_news = True
        if is_news:
            self.sensed = tuple(beacon for beacon in report.sensed if can_control(beacon.id))
            if report.whereabouts and not report.sensed:
                usable = (card for card in neighbours if card.place.level == 1 and can_control(card.place.id))
                self.sensed = self._nearer(report.whereabouts, usable)
        return is_news

    def _nearer(self, fix: Whereabouts, cards: Iterable[NodeInfo]) -> tuple[Beacon, ...]:
        """Real radios reach past the site file's discs, so a device outside them all may go to the nearest node."""
        card = min(cards, key=lambda card: distance_m(card, fix), default=None)
        margin_m = _NEARER_M + _NEARER_ERRORS * (fix.accuracy_m or 0.0)
        if card is None or distance_m(card, fix) + margin_m > distance_m(self._context.node, fix):
            return ()
        return (Beacon(card.place.id, card.lat, card.lon, card.range_m),)

    def is_leaving(self) -> bool:
        """By the policy, which is asked only if there is somewhere to go."""
        context = self._context
        if not self.trail or self.follows_its_radio:
            return False
        if context.now < self._quiet_until or all(beacon.id == context.id for beacon in self.sensed):
            return False
        try:
            return context.policy.is_leaving(self.mobility)
        except Exception:
            report_policy_error(context, self._device)
            self._quiet_until = context.now + _AFTER_ERROR_S
            return False

    def handover_decided(self) -> None:
        self._quiet_until = self._context.now + _AFTER_ANSWER_S
