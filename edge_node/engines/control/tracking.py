"""Where a controller's device is, and whether it is about to leave."""

from collections import deque
from collections.abc import Callable

from edge_node.engines.context import Context
from edge_node.engines.control.decisions import report_policy_error
from edge_node.policies import Mobility
from fogtrail.protocol.control import (
    TRAIL_FIXES,
    Attach,
    Beacon,
    RadioReading,
    Report,
    Whereabouts,
    extend_trail,
)

_RADIO_READINGS = 16
# How long the policy is left alone after it has answered, and after it has raised an error.
_AFTER_ANSWER_S, _AFTER_ERROR_S = 0.5, 1.0


class Tracking:
    """One device's recent fixes and radio readings, and the nodes in its range that could be its controller.

    Both trails only ever go forward in time, whatever order the reports come in.
    """

    def __init__(self, context: Context, attach: Attach) -> None:
        self.sensed: tuple[Beacon, ...] = ()
        self.trail: deque[Whereabouts] = deque(maxlen=TRAIL_FIXES)
        self.radio: deque[RadioReading] = deque(attach.radio, maxlen=_RADIO_READINGS)
        self._context, self._device = context, attach.device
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
    def follows_its_radio(self) -> bool:
        """Such a device turns to its access point by itself, so only a node that is draining sends it on."""
        return bool(self.radio and self.radio[-1].access_point) and not self._context.draining

    def hear(self, report: Report, can_control: Callable[[str], bool]) -> bool:
        """Returns whether the report says anything new."""
        is_news = False
        if report.whereabouts and not (self.trail and report.whereabouts.t <= self.trail[-1].t):
            extend_trail(self.trail, report.whereabouts)
            is_news = True
        if report.radio and not (self.radio and report.radio.t <= self.radio[-1].t):
            extend_trail(self.radio, report.radio)
            is_news = True
        if is_news:
            self.sensed = tuple(beacon for beacon in report.sensed if can_control(beacon.id))
        return is_news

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
