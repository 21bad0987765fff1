"""A site in virtual time, with real tasks flowing through it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import TypeVar

from device_client.coverage import Coverage
from device_client.positions.walks import Walk
from device_client.session.events import Leave, Sampled
from device_client.walking import Walking
from edge_node.engines.clustering.discovery import discover
from edge_node.engines.node import NodeEngine
from edge_node.policies.loading import load_policy
from fogtrail.modules.values import encode
from fogtrail.modules.worker import Function, Worker
from fogtrail.protocol.records import AnyRecord, Event, TaskDone
from fogtrail.site import Fault, Site, Walker
from trials.simulation.faults.workload import RealModules, entangle, new_worker
from trials.simulation.virtual.device import VirtualDevice
from trials.simulation.virtual.faults import inflict
from trials.simulation.virtual.network import Network
from trials.simulation.virtual.node import VirtualNode
from trials.simulation.virtual.timeline import Timeline
from trials.simulation.virtual.world import World

R = TypeVar("R", bound=AnyRecord)


class Rig:
    """A site's real engines and tasks in virtual time, for injecting faults.

    Nothing is started yet. `walks` replaces the walkers' own sources of position.
    """

    def __init__(
        self,
        site: Site,
        walks: Mapping[str, Walk] | None = None,
        function: Function = entangle,
        new_network: Callable[[Site, Timeline], Network] = Network,
    ) -> None:
        self.site, self.timeline, self.function = site, Timeline(), function
        self._readings = Counter[str]()
        self.records: list[AnyRecord] = []
        self.results: dict[str, list[TaskDone]] = defaultdict(list)
        self.network = new_network(site, self.timeline)
        policy = load_policy(site.policy, site.path.parent)
        self.world = World(site, self.timeline, self.network, RealModules(function), policy, self._record)
        self.nodes = {
            n.id: VirtualNode(self.world, n, discover(n, site.nodes, site.clusters)) for n in site.nodes
        }
        self.devices: dict[str, VirtualDevice] = {}
        for walker in site.walkers:
            walking = Walking(site, walker, Coverage(site.nodes), emulate=True)
            walking.source = (walks or {}).get(walker.id, walking.source)
            self.devices[walker.id] = VirtualDevice(self.world, walker, walking, self._workers(walker))

    @property
    def engines(self) -> dict[str, NodeEngine]:
        return {name: node.engine for name, node in self.nodes.items() if node.engine}

    def of(self, kind: type[R]) -> list[R]:
        return [record for record in self.records if isinstance(record, kind)]

    def events(self, kind: str) -> list[Event]:
        return [event for event in self.of(Event) if event.kind == kind]

    def run(self, seconds: float) -> None:
        self.timeline.run_until(self.timeline.now + seconds)

    def run_until(self, condition: Callable[[], object], most_s: float = 60.0) -> bool:
        deadline = self.timeline.now + most_s
        while not condition():
            if self.timeline.now >= deadline:
                return False
            self.run(0.1)
        return True

    def begin(self, seconds: float) -> None:
        """Starts the walks, the sensors for that long, and the clock of the site's faults."""
        for device in self.devices.values():
            device.begin()
        self.sense(seconds)
        for fault in self.site.faults:
            self.timeline.after(fault.at_s, self.inflict, fault)

    def sense(self, seconds: float) -> None:
        """The sensors count on for that long, from now."""
        for device in self.devices.values():
            interval_s = self.site.applications[device.walker.app].sensor.interval_ms / 1000
            for step in range(round(seconds / interval_s)):
                self.timeline.after(step * interval_s, self._sample, device)

    def restart_client(self, name: str, walk: Walk) -> None:
        """It is killed, and starts again on that walk. Only its new session's results are kept."""
        device = self.devices[name]
        device.restart(self._workers(device.walker))
        device.walking.source, self._readings[name], self.results[name] = walk, 0, []

    def inflict(self, fault: Fault) -> None:
        inflict(self.world, self.nodes, fault)

    def leave(self) -> None:
        for device in self.devices.values():
            device.hear(Leave())

    def _workers(self, walker: Walker) -> dict[str, Worker]:
        modules = self.site.applications[walker.app].modules
        return {name: new_worker(self.function) for name, module in modules.items() if module.pin == "device"}

    def _sample(self, device: VirtualDevice) -> None:
        self._readings[device.walker.id] += 1
        device.hear(Sampled(encode(self._readings[device.walker.id] - 1), self.timeline.now))

    def _record(self, record: AnyRecord) -> None:
        if isinstance(record, TaskDone):
            self.results[record.device].append(record)
        else:
            self.records.append(record)
