"""What a task costs, over the routes that the nodes really take at this moment."""

import math
from collections.abc import Mapping
from itertools import pairwise

from fogtrail.application import ACTUATOR, SENSOR, Application
from fogtrail.costs import Cost, CostModel, Placement, Route
from fogtrail.protocol import topics
from fogtrail.routes import DEVICE, Topology, TreePosition
from fogtrail.site import Site
from trials.simulation.simulator.accounts import Price
from trials.simulation.simulator.links import SimulatedNetwork
from trials.simulation.simulator.measured import Measurements
from trials.simulation.simulator.nodes import SimulatedNode

_BLOCKED = Route(math.inf, 0.0, 0.0)
# A node that is asked for all its MIPS still gives each task this share of them.
_LEAST_SHARE = 0.01


class Pricing:
    def __init__(
        self,
        site: Site,
        network: SimulatedNetwork,
        nodes: Mapping[str, SimulatedNode],
        measured: Measurements,
    ) -> None:
        self.site, self.network, self.measured, self._nodes = site, network, measured, nodes
        self.speeds = Topology(TreePosition(node.id, node.level, node.mips) for node in site.nodes)
        # The MIPS that the serving instances ask of each node. It is kept only under `model.contention`.
        self.demand_mips: dict[str, float] = dict.fromkeys(site.node, 0.0)

    def price(self, device: str, app: Application, controller: str, placement: Placement) -> Price | None:
        """None if some flow cannot get through."""
        costs, model = _TrueCosts(self, device, app, controller), self.site.model
        latency_s, module_s, queue_s = costs.along_critical_path(placement, costs.queue_s)
        if latency_s == math.inf:
            return None
        where = {**placement, SENSOR: DEVICE, ACTUATOR: DEVICE}
        steps_s = {name: costs.execution(name, where[name]).time_s for name in (*app.order, ACTUATOR)}
        computing_s = sum(time_s for name, time_s in steps_s.items() if where[name] == DEVICE)
        radio_s = sum(f.bytes * costs.route(where[f.source], where[f.target]).radio_s for f in app.flows)
        idle_s = max(0.0, latency_s - computing_s - radio_s)
        energy_j = computing_s * model.cpu_w + radio_s * model.transmit_w + idle_s * model.idle_w
        pace_s = max(radio_s, computing_s, *steps_s.values())
        return Price(
            controller, latency_s, energy_j, module_s, queue_s, pace_s, latency_s, *costs.task(placement)
        )

    def path(self, source: str, destination: str) -> list[str] | None:
        """Hop by hop, as each node's engine would pass a task on. None if it would not arrive."""
        path = [source]
        while (node := self._nodes[path[-1]]).engine and node.heartbeat is not None:
            if path[-1] == destination:
                return path
            hop = node.engine.clustering.hop_towards(destination)
            if hop in path:
                break
            path.append(hop)
        return None


class _TrueCosts(CostModel):
    def __init__(self, pricing: Pricing, device: str, app: Application, controller: str) -> None:
        super().__init__(app, pricing.speeds, controller, pricing.site.links, pricing.site.model)
        self._pricing, self._address = pricing, topics.device(device)
        # What was measured has it in already.
        self._overhead_s = 0.0 if app.name in pricing.measured.queue_s else self.model.overhead_ms / 1000
        self.queue_s = pricing.measured.queue_s.get(app.name, self._overhead_s)

    def execution(self, module: str, node: str) -> Cost:
        measured, app, model = self._pricing.measured, self.app, self.model
        mips = model.device_mips if node == DEVICE else self.topology.places[node].mips
        mi = measured.module_mi.get((app.name, module), app.mi[module])
        time_s = measured.module_s.get((app.name, module, node), mi / mips)
        if model.contention and node != DEVICE:
            # Processor sharing: a task gets what the other instances leave of the node.
            others_mips = self._pricing.demand_mips[node] - app.demand_mips(module)
            time_s /= min(1.0, max(_LEAST_SHARE, 1 - others_mips / mips))
        return Cost(time_s, time_s * (model.cpu_w if node == DEVICE else model.idle_w))

    def _crossing_s(self, size_bytes: int, source: str, destination: str) -> float:
        return super()._crossing_s(size_bytes, source, destination) + self._overhead_s * (
            source != destination
        )

    def _find_route(self, source: str, destination: str) -> Route:
        if source == destination:
            return Route(0.0, 0.0, 0.0)
        network, interval_s = self._pricing.network, 1 / self.app.rate_hz
        path = self._pricing.path(
            *(self.controller if end == DEVICE else end for end in (source, destination))
        )
        if path is None:
            return _BLOCKED
        stops = [self._address] * (source == DEVICE) + [*map(topics.node, path)]
        stops += [self._address] * (destination == DEVICE)
        latency_s = radio_s = wired_s = 0.0
        for hop in pairwise(stops):
            latency_s += network.task_delay_s(*hop, interval_s)
            if self._address in hop:
                radio_s += network.line(*hop).seconds_per_byte
            else:
                wired_s += network.line(*hop).seconds_per_byte
        return Route(latency_s, radio_s, wired_s)
