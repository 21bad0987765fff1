"""A task's way and its cost, over the routes that the nodes really take at this moment."""

from collections.abc import Mapping
from itertools import pairwise

from fogtrail.application import ACTUATOR, SENSOR, Application
from fogtrail.costs import Cost, CostModel, Placement, Route, seconds_per_byte
from fogtrail.network.demand import TASK_ENVELOPE_BYTES
from fogtrail.network.shared_link import wire_bytes
from fogtrail.protocol import topics
from fogtrail.routes import DEVICE, Topology, TreePosition
from fogtrail.site import Site
from trials.simulation.simulator.journey import Crossing, Hop, Journey, Step
from trials.simulation.simulator.links import SimulatedNetwork
from trials.simulation.simulator.measured import Measurements
from trials.simulation.simulator.nodes import SimulatedNode

# A node that is asked for all its MIPS still gives each task this share of them.
_LEAST_SHARE = 0.01


class Pricing:
    """The calculator of a task's route, latency and cost."""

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
        # Users with `max_in_flight` are left out of that. Each takes turns with the others, for this share of the time.
        self.turns: dict[str, dict[str, float]] = {node: {} for node in site.node}

    def journey(self, device: str, app: Application, controller: str, placement: Placement) -> Journey | None:
        """None if some flow cannot get through."""
        costs, where = (
            _TrueCosts(self, device, app, controller),
            {**placement, SENSOR: DEVICE, ACTUATOR: DEVICE},
        )
        # What was measured has the testbed's overhead in it already.
        overhead_s = 0.0 if app.name in self.measured.queue_s else self.site.model.overhead_ms / 1000
        queue_s = self.measured.queue_s.get(app.name, overhead_s)
        steps, index, computing_s = [Step((), 0.0, 0.0)], {SENSOR: 0}, 0.0
        for name in (*app.order, ACTUATOR):
            node, inputs = where[name], []
            for flow in app.flows_into[name]:
                hops, size = costs.hops(where[flow.source], node), flow.bytes + TASK_ENVELOPE_BYTES
                if hops is None:
                    return None
                inputs.append(
                    Crossing(index[flow.source], size, wire_bytes(size), hops, overhead_s * bool(hops))
                )
            index[name], runs_s = len(steps), costs.execution(name, node).time_s
            steps.append(Step(tuple(inputs), runs_s, 0.0 if node == DEVICE else queue_s))
            computing_s += runs_s * (node == DEVICE)
        sensor_s, pace_s = (
            self.site.links.sensor_ms / 1000,
            max(computing_s, *(step.runs_s for step in steps)),
        )
        return Journey(
            topics.device(device),
            controller,
            tuple(steps),
            sensor_s,
            computing_s,
            pace_s,
            *costs.task(placement),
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
        self._pricing, self._device, self._address = pricing, device, topics.device(device)
        self._hops: dict[tuple[str, str], tuple[Hop, ...] | None] = {}

    def execution(self, module: str, node: str) -> Cost:
        measured, app, model = self._pricing.measured, self.app, self.model
        mips = model.device_mips if node == DEVICE else self.topology.places[node].mips
        mi = measured.module_mi.get((app.name, module), app.mi[module])
        time_s = measured.module_s.get((app.name, module, node), mi / mips)
        if model.contention and node != DEVICE:
            # Processor sharing: a task gets what the other instances leave of the node.
            others_mips = self._pricing.demand_mips[node] - app.demand_mips(module) * (
                not app.sensor.max_in_flight
            )
            time_s *= 1 + sum(
                share for user, share in self._pricing.turns[node].items() if user != self._device
            )
            time_s /= min(1.0, max(_LEAST_SHARE, 1 - others_mips / mips))
        return Cost(time_s, time_s * (model.cpu_w if node == DEVICE else model.idle_w))

    def hops(self, source: str, destination: str) -> tuple[Hop, ...] | None:
        if source == destination:
            return ()
        if (source, destination) not in self._hops:
            self._hops[source, destination] = self._find_hops(source, destination)
        return self._hops[source, destination]

    def _find_hops(self, source: str, destination: str) -> tuple[Hop, ...] | None:
        network, hops = self._pricing.network, []
        path = self._pricing.path(
            *(self.controller if end == DEVICE else end for end in (source, destination))
        )
        if path is None:
            return None
        stops = [self._address] * (source == DEVICE) + [*map(topics.node, path)]
        for sender, receiver in pairwise(stops + [self._address] * (destination == DEVICE)):
            extra_s = network.fault_delay_s(sender, receiver, 1 / self.app.rate_hz)
            if extra_s is None:
                return None
            hops.append(Hop(sender, receiver, network.stream(sender, receiver, "main").stream.path, extra_s))
        return tuple(hops)

    def _find_route(self, source: str, destination: str) -> Route:
        """For the paper's cost, which knows no headers, no queues and no radio model."""
        network, links = self._pricing.network, self.links
        latency_s = radio_s = wired_s = 0.0
        for sender, receiver, path, extra_s in self.hops(source, destination) or ():
            latency_s += path.delay_s(network.now) + extra_s
            if self._address in (sender, receiver):
                radio_s += seconds_per_byte(
                    links.device_up_mbps if sender == self._address else links.device_down_mbps
                )
            else:
                wired_s += network.seconds_per_byte(sender, receiver)
        return Route(latency_s, radio_s, wired_s)
