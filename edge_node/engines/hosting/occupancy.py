"""What a node's running copies take of it, kept as they come and go."""

from collections import Counter
from itertools import takewhile

from edge_node.engines.execution.spare_room import Resources
from fogtrail.application import Application


class Occupancy:
    """The admitted copies, each under a token of its own.

    Every decision and every advert asks for the totals, so they must not take longer with more users.
    """

    def __init__(self) -> None:
        # Oldest first: when each was admitted, its "device/module", and what it takes.
        self._copies: dict[object, tuple[float, str, Resources]] = {}
        # Counted by kind and not summed, so that no rounding builds up.
        self._kinds: Counter[Resources] = Counter()

    def admit(self, token: object, device: str, app: Application, module: str, now: float) -> None:
        demand = Resources(1, app.modules[module].ram_mb, app.demand_mips(module))
        self._copies[token] = now, f"{device}/{module}", demand
        self._kinds[demand] += 1

    def release(self, token: object) -> None:
        if (copy := self._copies.pop(token, None)) is not None:
            self._kinds[copy[2]] -= 1

    def __len__(self) -> int:
        return len(self._copies)

    @property
    def ram_mb(self) -> float:
        return sum(demand.ram_mb * count for demand, count in self._kinds.items())

    @property
    def mips(self) -> float:
        return sum(demand.mips * count for demand, count in self._kinds.items())

    def admitted_within(self, seconds: float, now: float) -> tuple[str, ...]:
        recent = takewhile(lambda copy: now - copy[0] <= seconds, reversed(self._copies.values()))
        return tuple(name for _, name, _ in recent)[::-1]
