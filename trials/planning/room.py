"""The slots, MIPS and memory that a node has, or that modules need."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fogtrail.application import Application
from fogtrail.site import Node


class Room(NamedTuple):
    slots: float
    mips: float
    ram_mb: float

    def lacking(self, capacity: "Room") -> list[str]:
        units = zip(("slots", "MIPS", "MB"), self, capacity, strict=True)
        return [f"{need:g} {unit} (it has {has:g})" for unit, need, has in units if need > has + 1e-6]


def capacity_of(node: Node) -> Room:
    return Room(node.slots, node.mips, node.ram_mb or math.inf)


def demand_of(app: Application, modules: Sequence[str]) -> Room:
    return total_of(Room(1, app.demand_mips(name), app.modules[name].ram_mb) for name in modules)


def total_of(rooms: Iterable[Room]) -> Room:
    return Room(*map(sum, zip(Room(0, 0, 0), *rooms, strict=True)))
