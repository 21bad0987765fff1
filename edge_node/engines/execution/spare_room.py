"""The room that running instances leave on a node. Backups take it, and give it back to a user who needs it."""

from collections.abc import Callable
from operator import add, sub
from typing import NamedTuple, Protocol

from fogtrail.protocol.control import FreeCapacity

# For the rounding of sums that are kept up over many changes.
_SLACK = 1e-6


class Resources(NamedTuple):
    slots: float = 0
    ram_mb: float = 0.0
    mips: float = 0.0


class Borrower(Protocol):
    def give_way(self, *, memory_too: bool) -> None:
        """Gives back its slot and its MIPS."""


class SpareRoom:
    """What each backup on one node has taken. It is still advertised as free, so no user is turned away for it.

    After `reclaim`, the instances and the backups together are within the node's slots, memory and MIPS.
    """

    def __init__(self, free: Callable[[], FreeCapacity]) -> None:
        self.taken = Resources()
        self._free = free
        # Oldest first.
        self._demands: dict[Borrower, Resources] = {}

    def has(self, demand: Resources, instead_of: Borrower | None = None) -> bool:
        own = self._demands.get(instead_of, Resources()) if instead_of else Resources()
        return not any(self._shortages(Resources(*map(sub, demand, own))))

    def record(self, borrower: Borrower, demand: Resources) -> None:
        before = self._demands.get(borrower, Resources())
        if any(demand):
            self._demands[borrower] = demand
        else:
            self._demands.pop(borrower, None)
        self.taken = (
            Resources(*map(add, self.taken, map(sub, demand, before))) if self._demands else Resources()
        )

    def reclaim(self) -> None:
        """After something has been admitted. Standbys go first, and the newest of each kind, which have cost least."""
        if not self._demands or self.has(Resources()):
            return
        for borrower, own in sorted(self._demands.items(), key=lambda item: item[1].slots)[::-1]:
            slots, ram_mb, mips = self._shortages(Resources())
            if (slots and own.slots) or (ram_mb and own.ram_mb) or (mips and own.mips):
                borrower.give_way(memory_too=ram_mb)

    def _shortages(self, extra: Resources) -> list[bool]:
        free = self._free()
        limits = free.slots, free.ram_mb, free.mips
        return [
            total > limit + _SLACK for total, limit in zip(map(add, self.taken, extra), limits, strict=True)
        ]
