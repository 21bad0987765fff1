"""A site in virtual time, with real tasks flowing through it."""

from collections import defaultdict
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
from fogtrail.modules.worker import Function
from fogtrail.protocol.records import AnyRecord, Event, TaskDone
from fogtrail.site import Fault, Site
from trials.simulation.faults.workload import RealModules, entangle, new_worker
from trials.simulation.virtual.device import VirtualDevice
from trials.simulation.virtual.faults import inflict
from trials.simulation.virtual.network import Network
from trials.simulation.virtual.node import VirtualNode
from trials.simulation.virtual.timeline import Timeline
from trials.simulation.virtual.world import World

R = TypeVar("R", bound=AnyRecord)


class Rig:
    """Nothing is started yet. `walks` replaces the walkers' own sources of position."""

    def __init__(
        self,
        site: Site,
        walks: Mapping[str, Walk] | None = None,
        function: Function = entangle,
        new_network: Callable[[Site, Timeline], Network] = Network,
    ) -> None:
        self.site, self.timeline = site, Timeline()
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
            modules = site.applications[walker.app].modules
            workers = {
                name: new_worker(function) for name, module in modules.items() if module.pin == "device"
            }
            self.devices[walker.id] = VirtualDevice(self.world, walker, walking, workers)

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
        now = self.timeline.now
        for device in self.devices.values():
            device.begin()
            interval_s = self.site.applications[device.walker.app].sensor.interval_ms / 1000
            for seq in range(round(seconds / interval_s)):
                self.timeline.after(
                    seq * interval_s, device.hear, Sampled(encode(seq), now + seq * interval_s)
                )
        for fault in self.site.faults:
            self.timeline.after(fault.at_s, self.inflict, fault)

    def inflict(self, fault: Fault) -> None:
        inflict(self.world, self.nodes, fault)

    def leave(self) -> None:
        for device in self.devices.values():
            device.hear(Leave())

    def _record(self, record: AnyRecord) -> None:
        if isinstance(record, TaskDone):
            self.results[record.device].append(record)
        else:
            self.records.append(record)
