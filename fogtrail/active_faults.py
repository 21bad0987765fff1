"""The faults that are in force at one time, and what they amount to together."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fogtrail.site import Fault

KILLS = ("kill-node", "restart-node")
_OF_A_NODE = (*KILLS, "pause-node", "kill-broker")
# Sums such as 0.1 + 0.2 must not make two faults that touch overlap.
_ROUNDING_S = 1e-6


@dataclass(eq=False)
class ActiveFault:
    """One occurrence of a fault. A site may list the same fault twice."""

    fault: Fault
    ends_at: float


class ActiveFaults:
    """The set of faults in force. A driver asks it what holds now, so one fault's end never undoes another.

    Delays add up. Losses and failing shares are independent chances.
    """

    def __init__(self) -> None:
        self._active: list[ActiveFault] = []

    def begin(self, fault: Fault, at: float) -> ActiveFault:
        """A fault that ends at `at` gives way to this one, with neither a gap nor an overlap.

        A node that is to start again starts afresh, without its earlier faults that have no end of their own.
        """
        self._active = [each for each in self._active if each.ends_at > at + _ROUNDING_S]
        if fault.kind in KILLS and fault.lasts_s is not None:
            self.discard(
                lambda old: old.kind in _OF_A_NODE and old.target == fault.target and not old.lasts_s
            )
        self._active.append(ActiveFault(fault, at + (fault.lasts_s or math.inf)))
        return self._active[-1]

    def end(self, active: ActiveFault) -> None:
        self._active = [each for each in self._active if each is not active]

    def discard(self, matches: Callable[[Fault], bool]) -> None:
        self._active = [each for each in self._active if not matches(each.fault)]

    def on(self, target: str | None, *kinds: str) -> list[Fault]:
        return [
            each.fault for each in self._active if each.fault.target == target and each.fault.kind in kinds
        ]

    def impairment(self, *links: tuple[str, str | None]) -> tuple[float, float]:
        """The delay in ms and the loss of the faults whose target and peer are among `links`."""
        faults = [
            fault
            for target, peer in set(links)
            for fault in self.on(target, "cut-link", "degrade-link")
            if fault.peer == peer
        ]
        delay_ms = math.fsum(fault.delay_ms for fault in faults if fault.kind == "degrade-link")
        return delay_ms, _any_of([1.0 if fault.kind == "cut-link" else fault.loss for fault in faults])

    def failing_share(self, node: str) -> float:
        faults = self.on(node, "fail-migrations") + self.on(None, "fail-migrations")
        return _any_of([fault.share for fault in faults])


def _any_of(chances: list[float]) -> float:
    return chances[0] if len(chances) == 1 else 1.0 - math.prod(1 - chance for chance in sorted(chances))
