"""How fast each fluid may go, where several users ask more of a link than it has."""

import math
from collections.abc import Callable, Iterable, Mapping

from fogtrail.network.shared_link import SharedLink
from trials.simulation.simulator.link_load import Demand, LinkLoad


def water_level(wants: list[float]) -> float:
    """The share of an overfull link that each gets who wants that much or more. The others get what they want."""
    left = level = 1.0
    for served, want in enumerate(sorted(wants)):
        level = left / (len(wants) - served)
        if want >= level:
            break
        left -= want
    return level


class FairShares:
    """The share of each contended link's time that each of its users may take."""

    def __init__(self) -> None:
        # By user and link: that share, and the share that its task rate called for then.
        self._allowed: dict[str, dict[SharedLink, tuple[float, float]]] = {}

    def speed(self, user: str, demands: Mapping[SharedLink, Demand]) -> float:
        """The multiple of its task rate that its links let it send."""
        allowed, speed = self._allowed.get(user, {}), math.inf
        for link, demand in demands.items():
            speed = min(speed, (allowed[link][0] if link in allowed else 1.0) / demand.share)
        return speed

    def divide(self, loads: Iterable[LinkLoad], is_behind: Callable[[str], bool]) -> list[str]:
        """Gives the users concerned. One who is behind wants all that its other links let it send."""
        before, self._allowed = self._allowed, {}
        for load in loads:
            wants = []
            for user, demand in load.demands.items():
                speed = math.inf if is_behind(user) else 1.0
                for link, (share, needed) in before.get(user, {}).items():
                    speed = speed if link is load.link else min(speed, share / needed)
                wants.append(demand.share * speed)
            level, wanted = water_level(wants), sum(wants)
            load.carried_share = min(1.0, wanted)
            for (user, demand), want in zip(load.demands.items(), wants, strict=True):
                share = level if wanted >= 1 else max(1 / len(wants), want + 1 - wanted)
                self._allowed.setdefault(user, {})[load.link] = share, demand.share
        return list(before | self._allowed)
