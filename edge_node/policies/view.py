"""What a policy is shown: its node's neighbourhood, and the request to decide."""

import random
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from edge_node.policies.moves import MoveEstimate, MoveModel, link_mbps
from fogtrail.application import Application
from fogtrail.costs import CostModel
from fogtrail.geo import Motion, sojourn_time_s
from fogtrail.protocol.control import Beacon, NodeInfo, RadioReading, Whereabouts


class Server:
    """A node as last heard, less what has been promised on it since."""

    def __init__(self, card: NodeInfo) -> None:
        self.card = card
        self.id, self.level, self.mips = card.place.id, card.place.level, card.place.mips
        self.free_slots, self.free_ram_mb, self.free_mips = card.load.slots, card.load.ram_mb, card.load.mips

    @property
    def busy(self) -> float:
        """Seconds spent in modules each second: as measured, or where no task has run, by the instances' `mi`."""
        measured = self.card.load.busy
        return 1 - self.card.load.mips / self.mips if measured is None else measured

    def has_room(self, app: Application, modules: Sequence[str]) -> bool:
        return (
            not self.card.load.draining
            and self.free_slots >= len(modules)
            and self.free_ram_mb >= sum(app.modules[name].ram_mb for name in modules)
            and self.free_mips >= sum(app.demand_mips(name) for name in modules)
        )

    def take(self, app: Application, module: str) -> None:
        self.free_slots -= 1
        self.free_ram_mb -= app.modules[module].ram_mb
        self.free_mips -= app.demand_mips(module)

    def __repr__(self) -> str:
        return f"Server({self.id})"


@dataclass
class View:
    """All that the deciding node knows. `beneath` is empty unless the policy is `central`."""

    me: Server
    parent: Server | None
    members: list[Server]
    children: list[Server]
    beneath: list[Server]
    random: random.Random
    # This node's clock. Only differences mean anything.
    now_s: float = 0.0

    @property
    def cluster(self) -> list[Server]:
        return [self.me, *self.members]

    @property
    def servers(self) -> list[Server]:
        return [*self.cluster, *([self.parent] if self.parent else []), *(self.beneath or self.children)]


@dataclass
class Mobility:
    """A user's recent fixes, oldest first, and the level-1 nodes that their device can hear now."""

    controller: Beacon
    trail: Sequence[Whereabouts]
    sensed: Sequence[Beacon]
    # How long before the edge of coverage a handover should begin.
    lead_s: float
    # Recent readings of the radio, oldest first. Empty where the network does not tell.
    radio: Sequence[RadioReading] = ()
    # Only in `predict`: the answer that holds, which it wastes state to change; and how long a fill takes.
    predicted: str | None = None
    fill_s: float = 0.0

    @property
    def access_point(self) -> str | None:
        return self.radio[-1].access_point if self.radio else None

    def signal_dbm(self, node: str) -> float | None:
        """None if the node is not heard, or the network does not tell."""
        return self.radio[-1].signal_dbm(node) if self.radio else None

    @property
    def motion(self) -> Motion:
        fix = self.trail[-1]
        return Motion(fix.lat, fix.lon, fix.east_mps, fix.north_mps)

    @property
    def in_range(self) -> bool:
        return any(beacon.id == self.controller.id for beacon in self.sensed)

    @property
    def candidates(self) -> list[Beacon]:
        """The other nodes in range, without those that the user would leave no later than the controller."""
        here_s = self.sojourn_time_s(self.controller) if self.in_range else -1.0
        return [b for b in self.sensed if b.id != self.controller.id and self.sojourn_time_s(b) > here_s]

    def sojourn_time_s(self, beacon: Beacon) -> float:
        return sojourn_time_s(self.motion, beacon, beacon.range_m)


@dataclass
class Request:
    """Modules to decide for one user. Whatever is neither assigned nor kept passes up to the parent."""

    device: str
    app: Application
    modules: list[str]
    # Where each module is, or DEVICE. It follows `assign`.
    placement: dict[str, str]
    # As seen from the user's controller.
    costs: CostModel
    # None while the device has no position.
    mobility: Mobility | None
    # Nodes that have just refused or failed.
    avoid: frozenset[str] = frozenset()
    decided: dict[str, Server | None] = field(default_factory=dict)
    # Set by `hand_over`.
    successor: str | None = None
    # As `Mobility.radio`, and there with no position too.
    radio: Sequence[RadioReading] = ()
    moves: MoveModel = field(default_factory=MoveModel)

    @property
    def time_s(self) -> float:
        """Since the user's session began."""
        return self.moves.observed.time_s

    @property
    def stay_s(self) -> float:
        """Since the user came to their controller."""
        return self.moves.observed.stay_s

    @property
    def latency_ms(self) -> float | None:
        """The mean of the user's last second of results. None while they get none, or if their client does not say."""
        return self.moves.observed.latency_ms

    def state_bytes(self, module: str) -> float:
        """As measured; until then as declared, or else the module's `ram_mb`."""
        return self.moves.state_bytes(self.costs, module)

    def link_mbps(self, a: str, b: str) -> float:
        """The rate for state between two nodes: as measured, or else as the site file gives it."""
        return link_mbps(self.costs.links, self.moves.cards.get(a), self.moves.cards.get(b))

    def move(self, module: str, node: str) -> MoveEstimate:
        """What it would take to move a module there from where it is."""
        return self.moves.estimate(self.costs, module, self.placement[module], node)

    def allows(self, module: str, server: Server) -> bool:
        pin = self.app.modules[module].pin
        return server.id not in self.avoid and (not isinstance(pin, int) or pin == server.level)

    def fits(self, module: str, server: Server) -> bool:
        return self.allows(module, server) and server.has_room(self.app, [module])

    def assign(self, module: str, server: Server) -> None:
        if self.placement.get(module) == server.id:
            self.keep(module)
            return
        server.take(self.app, module)
        self.placement[module] = server.id
        self.decided[module] = server

    def keep(self, module: str) -> None:
        """Leaves a module where it is."""
        self.decided[module] = None

    def settle(self, placement: Mapping[str, str], servers: Iterable[Server]) -> None:
        """Assigns or keeps each module, by its node's id."""
        by_id = {server.id: server for server in servers}
        for module, node in placement.items():
            if self.placement.get(module) == node:
                self.keep(module)
            else:
                self.assign(module, by_id[node])

    def hand_over(self, node: str) -> None:
        """Answers `migrate` by keeping every module, and sending the user to this sensed node instead."""
        self.successor = node
        for module in self.modules:
            self.decided.setdefault(module, None)

    def level_of(self, module: str) -> int:
        return self.costs.topology.places[self.placement[module]].level

    def weighted_cost(self, changes: dict[str, str] | None = None) -> float:
        """The weighted cost of one task, with these modules elsewhere."""
        return self.costs.weighted_task({**self.placement, **(changes or {})})
