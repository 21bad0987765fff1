"""Where a controller's device is, and whether it is about to leave."""

from collections import deque
from collections.abc import Callable, Iterable

from edge_node.engines.context import Context
from edge_node.engines.control.decisions import report_policy_error
from edge_node.policies import Mobility
from fogtrail.protocol.control import Beacon, Report, Whereabouts

TRAIL_FIXES = 64
# All but the latest fix are this far apart, so that a trail outlasts the drift of GPS error.
_TRAIL_STEP_S = 2.0
# How long the policy is left alone after it has answered, and after it has raised an error.
_AFTER_ANSWER_S, _AFTER_ERROR_S = 0.5, 1.0


class Tracking:
    """One device's recent fixes, and the nodes in its range that could be its controller.

    The fixes only ever go forward in time, whatever order the reports come in.
    """

    def __init__(self, context: Context, device: str, trail: Iterable[Whereabouts]) -> None:
        self.sensed: tuple[Beacon, ...] = ()
        self.trail: deque[Whereabouts] = deque(maxlen=TRAIL_FIXES)
        self._context, self._device = context, device
        self._quiet_until = 0.0
        for fix in trail:
            self._extend_trail(fix)

    @property
    def mobility(self) -> Mobility:
        context = self._context
        return Mobility(context.beacon, self.trail, self.sensed, context.settings.timing.handover_lead_s)

    def hear(self, report: Report, can_control: Callable[[str], bool]) -> bool:
        """Returns whether the report says anything new."""
        if report.whereabouts is None or (self.trail and report.whereabouts.t <= self.trail[-1].t):
            return False
        self._extend_trail(report.whereabouts)
        self.sensed = tuple(beacon for beacon in report.sensed if can_control(beacon.id))
        return True

    def is_leaving(self) -> bool:
        """By the policy, which is asked only if there is somewhere to go."""
        context = self._context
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

    def _extend_trail(self, fix: Whereabouts) -> None:
        if len(self.trail) > 1 and self.trail[-1].t - self.trail[-2].t < _TRAIL_STEP_S - 1e-6:
            self.trail.pop()
        self.trail.append(fix)
