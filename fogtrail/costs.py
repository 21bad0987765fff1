"""The paper's model of time, device energy and migration cost, and the nodes' own energy and money.

Times are in seconds, and energies in joules.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise, product
from statistics import fmean
from typing import NamedTuple, Protocol

from fogtrail.application import ACTUATOR, SENSOR, Application
from fogtrail.routes import DEVICE, Topology
from fogtrail.site import Links, Model
from fogtrail.tariffs import USUAL_TARIFF, ServerCost, Tariff

# Each module's node, or DEVICE. Modules that are missing are left out of every cost.
Placement = Mapping[str, str]


class Cost(NamedTuple):
    time_s: float
    energy_j: float


class Route(NamedTuple):
    latency_s: float
    # Seconds for each byte: on the device's own radio, and between nodes.
    radio_s: float
    wired_s: float


class CriticalPath(NamedTuple):
    """A task's latency, and how much of it is spent in modules and in their queues."""

    latency_s: float
    module_s: float
    queue_s: float


class CostWeights(Protocol):
    """A site's model, or what a trial has kept of it."""

    @property
    def time_weight(self) -> float: ...

    @property
    def energy_weight(self) -> float: ...


def weighted_cost(weights: CostWeights, time_s: float, energy_j: float) -> float:
    """Seconds and joules, weighted and added as they are."""
    return weights.time_weight * time_s + weights.energy_weight * energy_j


def seconds_per_byte(mbps: float) -> float:
    return 8 / (mbps * 1e6)


class CostModel:
    """Costs for one application, on a device that lies beneath `controller`.

    `standbys` names, for a module, the nodes that hold its state already.
    """

    def __init__(
        self,
        app: Application,
        topology: Topology,
        controller: str,
        links: Links,
        model: Model,
        standbys: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.app, self.topology, self.controller = app, topology, controller
        self.links, self.model, self.standbys = links, model, standbys or {}
        self._routes: dict[tuple[str, str], Route] = {}
        self._prices: dict[tuple[str, str], float] = {}

    def weighted(self, cost: Cost) -> float:
        return weighted_cost(self.model, cost.time_s, cost.energy_j)

    @property
    def counts_servers(self) -> bool:
        """Whether the nodes' energy or money has any weight. The paper gives them none."""
        return bool(self.model.server_energy_weight or self.model.money_weight)

    def weighted_module(self, module: str, node: str, placement: Placement) -> float:
        """`module`, weighted, with what it costs the nodes."""
        return self.weighted(self.module(module, node, placement)) + self.weighted_servers(
            module, node, placement
        )

    def weighted_task(self, placement: Placement) -> float:
        """`task`, weighted, with what it costs the nodes."""
        total = self.weighted(self.task(placement))
        if self.counts_servers:
            where = {**placement, ACTUATOR: DEVICE}
            total += sum(self.weighted_servers(name, node, placement) for name, node in where.items())
        return total

    def weighted_servers(self, module: str, node: str, placement: Placement) -> float:
        if not self.counts_servers:
            return 0.0
        energy_j, money = self.on_servers(module, node, placement)
        return self.model.server_energy_weight * energy_j + self.model.money_weight * money

    def on_servers(self, module: str, node: str, placement: Placement) -> ServerCost:
        """What one task costs the nodes: running the module, and sending its inputs from node to node.

        Unlike time, these add up over the modules of a schedule.
        """
        run = (
            ServerCost()
            if node == DEVICE
            else self._tariff(node).of_work(self.execution(module, node).time_s)
        )
        money = run.money
        for flow in self.app.flows_into[module]:
            if (source := DEVICE if flow.source == SENSOR else placement.get(flow.source)) is not None:
                money += self.sending_price(flow.bytes, source, node)
        return ServerCost(run.energy_j, money)

    def sending_price(self, size_bytes: float, source: str, destination: str) -> float:
        """Each node on the way charges for what it sends on to another."""
        first, last = (self.controller if end == DEVICE else end for end in (source, destination))
        if (per_byte := self._prices.get((first, last))) is None:
            senders = self.topology.path(first, last)[:-1] if first != last else ()
            per_byte = self._prices[first, last] = sum(
                self._tariff(node).of_work(0, 1).money for node in senders
            )
        return size_bytes * per_byte

    def _tariff(self, node: str) -> Tariff:
        return self.topology.places[node].tariff or USUAL_TARIFF

    def route(self, source: str, destination: str) -> Route:
        route = self._routes.get((source, destination))
        if route is None:
            route = self._routes[source, destination] = self._find_route(source, destination)
        return route

    def transmission(self, size_bytes: float, source: str, destination: str) -> Cost:
        """Size over bandwidth, hop by hop. The device transmits on its own hop, and idles on the others."""
        return Cost(*self._sending(size_bytes, self.route(source, destination)))

    def execution(self, module: str, node: str) -> Cost:
        """Instructions over speed. The device computes if the module is its own, and idles otherwise."""
        if node == DEVICE:
            time_s = self.app.mi[module] / self.model.device_mips
            return Cost(time_s, time_s * self.model.cpu_w)
        time_s = self.app.mi[module] / self.topology.places[node].mips
        return Cost(time_s, time_s * self.model.idle_w)

    def module(self, module: str, node: str, placement: Placement) -> Cost:
        """Execution on `node`, plus the longest latency and the longest transmission from a predecessor."""
        latency_s = transmission_s = transmission_j = 0.0
        for flow in self.app.flows_into[module]:
            source = DEVICE if flow.source == SENSOR else placement.get(flow.source)
            if source is None or (source == node and flow.source != SENSOR):
                continue
            route = self.route(source, node)
            sent_s, sent_j = self._sending(flow.bytes, route)
            way_s = (
                route.latency_s + self.links.sensor_ms / 1000 if flow.source == SENSOR else route.latency_s
            )
            # A search spends most of its time here, and `max` takes several times as long.
            latency_s = way_s if way_s > latency_s else latency_s
            transmission_s = sent_s if sent_s > transmission_s else transmission_s
            transmission_j = sent_j if sent_j > transmission_j else transmission_j
        run = self.execution(module, node)
        return Cost(
            run.time_s + latency_s + transmission_s,
            run.energy_j + latency_s * self.model.idle_w + transmission_j,
        )

    def task(self, placement: Placement) -> Cost:
        """The paper's cost of one task: the dearest module of each schedule, summed, and then the actuator."""
        time_s, energy_j = self.module(ACTUATOR, DEVICE, placement)
        for schedule in self.app.schedules:
            costs = [self.module(name, placement[name], placement) for name in schedule if name in placement]
            if costs:
                dearest = costs[0] if len(costs) == 1 else Cost(*map(max, *costs))
                time_s, energy_j = time_s + dearest.time_s, energy_j + dearest.energy_j
        return Cost(time_s, energy_j)

    def along_critical_path(self, placement: Placement, queue_s: float = 0.0) -> CriticalPath:
        """Each module starts once its own inputs are there and, on a node, it has queued for `queue_s`."""
        where = {**placement, SENSOR: DEVICE, ACTUATOR: DEVICE}
        done = {SENSOR: (self.links.sensor_ms / 1000, 0.0, 0.0)}
        for name in (*self.app.order, ACTUATOR):
            node = where[name]
            at_s, running_s, queued_s = max(
                (done[f.source][0] + self._crossing_s(f.bytes, where[f.source], node), *done[f.source][1:])
                for f in self.app.flows_into[name]
            )
            runs_s, waits_s = self.execution(name, node).time_s, 0.0 if node == DEVICE else queue_s
            done[name] = at_s + runs_s + waits_s, running_s + runs_s, queued_s + waits_s
        return CriticalPath(*done[ACTUATOR])

    def critical_path_s(self, placement: Placement) -> float:
        return self.along_critical_path(placement).latency_s

    def migration(self, module: str, source: str, destination: str, *, use_standby: bool = True) -> Cost:
        """Latency, stop and resume, sending the last dirty state, and one task's instructions over again.

        A standby neither stops nor is sent anything.
        """
        dirty_bytes, waiting_s = 0.0, self.route(source, destination).latency_s
        if not use_standby or destination not in self.standbys.get(module, ()):
            dirty_bytes = self.app.modules[module].ram_mb * 1e6 * self.model.dirty_share
            waiting_s += self.model.stop_resume_ms / 1000
        sent, run = self.transmission(dirty_bytes, source, destination), self.execution(module, destination)
        return Cost(
            waiting_s + sent.time_s + run.time_s,
            waiting_s * self.model.idle_w + sent.energy_j + run.energy_j,
        )

    def upward_ranks(self, servers: Sequence[str]) -> dict[str, float]:
        """Each module's mean execution cost, plus the dearest mean transmission and rank of a successor."""
        per_byte = fmean(self.weighted(self.transmission(1, a, b)) for a, b in product(servers, repeat=2))
        ranks: dict[str, float] = {}
        for name in reversed(self.app.order):
            onward = (
                f.bytes * per_byte + ranks[f.target]
                for f in self.app.flows
                if f.source == name and f.target in ranks
            )
            ranks[name] = fmean(self.weighted(self.execution(name, node)) for node in servers) + max(
                onward, default=0.0
            )
        return ranks

    def _sending(self, size_bytes: float, route: Route) -> tuple[float, float]:
        radio_s, wired_s = size_bytes * route.radio_s, size_bytes * route.wired_s
        return radio_s + wired_s, radio_s * self.model.transmit_w + wired_s * self.model.idle_w

    def _crossing_s(self, size_bytes: int, source: str, destination: str) -> float:
        return (
            self.route(source, destination).latency_s
            + self.transmission(size_bytes, source, destination).time_s
        )

    def _find_route(self, source: str, destination: str) -> Route:
        links = self.links
        if source == destination:
            return Route(0.0, 0.0, 0.0)
        if DEVICE in (source, destination):
            up = source == DEVICE
            rest = self.route(self.controller, destination) if up else self.route(source, self.controller)
            radio_s = seconds_per_byte(links.device_up_mbps if up else links.device_down_mbps)
            return Route(links.device_ms / 1000 + rest.latency_s, radio_s, rest.wired_s)
        places, path, latency_ms = self.topology.places, self.topology.path(source, destination), 0.0
        for near, far in pairwise(path):
            place = places[near]
            latency_ms += links.between_ms(place.level, places[far].level, members=far in place.members)
        return Route(latency_ms / 1000, 0.0, (len(path) - 1) * seconds_per_byte(links.node_mbps))
