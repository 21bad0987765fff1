"""One simulated trial, from switching the nodes on to the last result."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

from msgspec.structs import replace

from device_client.coverage import Coverage
from device_client.positions.selection import open_walk
from device_client.positions.walks import Walk
from device_client.session.engine import longest_wait_s
from device_client.session.events import Leave
from device_client.walking import Walking
from edge_node.engines.clustering.discovery import discover
from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.outlook import Neighbourhood, Outlook, Promises
from edge_node.engines.node import NodeEngine
from edge_node.policies import Policy
from edge_node.policies.loading import BUILT_IN, OPTIMAL, VARIANTS, load_policy
from fogtrail.application import SENSOR
from fogtrail.apps.sensors import open_sensor
from fogtrail.crowds import JOINING_S, taking_part
from fogtrail.errors import InputError
from fogtrail.protocol.control import Question
from fogtrail.protocol.records import AnyRecord, Event, Migration
from fogtrail.protocol.state import Chunk
from fogtrail.site import Fault, Site, Walker
from trials.simulation.simulator import optimal
from trials.simulation.simulator.accounts import Account
from trials.simulation.simulator.checkpoints import Checkpoints
from trials.simulation.simulator.links import SimulatedNetwork
from trials.simulation.simulator.measured import Measurements
from trials.simulation.simulator.measured_links import RecordedStation
from trials.simulation.simulator.nodes import SimulatedNode
from trials.simulation.simulator.pricing import Pricing
from trials.simulation.simulator.service import ServiceTracker
from trials.simulation.simulator.standbys import last_standbys, reckon_standby
from trials.simulation.simulator.state import CHUNK_KB, SizedModules
from trials.simulation.simulator.tails import add_tails
from trials.simulation.simulator.traffic import Traffic, is_large
from trials.simulation.simulator.walkers import Odometer, SimulatedDevice
from trials.simulation.virtual.faults import inflict
from trials.simulation.virtual.timeline import Timeline
from trials.simulation.virtual.world import World

_STEP_S = 0.1


def simulated_policy(site: Site) -> type[Policy]:
    if site.policy != OPTIMAL:
        return load_policy(site.policy, site.path.parent)
    for app in site.catalogue.values():
        if (count := sum(module.pin != "device" for module in app.modules.values())) > optimal.MOST_MODULES:
            cause = f"`{app.name}` has {count} modules to place, and the search would never end"
            raise InputError(OPTIMAL, cause, f"Use `lookahead`, or at most {optimal.MOST_MODULES} modules.")
    return optimal.Optimal


class Simulation:
    """One simulated trial.

    After `run`, `records` and `accounts` hold the outcome, in seconds from the first task.

    `every_report` makes devices send the reports that cannot change the outcome, too.
    """

    def __init__(
        self,
        site: Site,
        seconds: float,
        measured: Measurements | None = None,
        *,
        policy: type[Policy] | None = None,
        every_report: bool = False,
    ) -> None:
        site = taking_part(site, seconds)
        self.site, self.seconds, self.measured = site, seconds, measured or Measurements()
        self.timeline, self.zero_s = Timeline(), math.inf
        self.records: list[AnyRecord] = []
        # No task keeps a tenant fresh here, and a chunk stands for a whole part of the state.
        inner = replace(
            site,
            timing=replace(site.timing, abandon_s=1e12),
            limits=replace(site.limits, chunk_kb=CHUNK_KB),
        )
        self.network = SimulatedNetwork(inner, self.timeline, self.measured)
        self._modules = SizedModules(site.model, self.measured.state_bytes)
        self._policy = policy or simulated_policy(site)
        self._world = World(inner, self.timeline, self.network, self._modules, self._policy, self._record)
        self._shared_promises = Promises()
        self._routes_are_stale = False
        self._recordings: dict[tuple[str, str], int] = {}
        self.nodes = {
            node.id: SimulatedNode(self._world, node, discover(node, site.nodes, site.clusters), self)
            for node in site.nodes
        }
        self.walks = {w.id: self.measured.walks.get(w.id) or open_walk(site, w) for w in site.walkers}
        # Only the built-in policies are known to act at the edge of coverage alone. Faults make reports matter,
        # and so does predicting the next node.
        may_doze = not every_report and site.policy in (*BUILT_IN, *VARIANTS, OPTIMAL)
        may_doze &= site.migration != "standby"
        may_doze &= all(fault.kind == "fail-migrations" for fault in site.faults)
        coverage, self._is_large = Coverage(site.nodes), is_large(site)
        self.devices = {w.id: self._new_device(w, self.walks[w.id], coverage, may_doze) for w in site.walkers}
        pricing = Pricing(site, self.network, self.nodes, self.measured)
        self.network.route, self.network.is_wanted = pricing.path, self._is_wanted
        self.traffic = Traffic(site, self.network, self.timeline)
        self._checkpoints = Checkpoints(site, self.network, self.timeline, self.traffic.is_served)
        self._service = ServiceTracker(pricing, self.traffic, self._checkpoints, self.nodes, self.devices)
        self.accounts = self._service.accounts

    @property
    def engines(self) -> Iterator[NodeEngine]:
        return (node.engine for node in self.nodes.values() if node.engine and node.heartbeat is not None)

    def run(self, on_step: Callable[[float], None] = lambda _: None, step_s: float = 1.0) -> None:
        """`on_step` is told the time every `step_s`. It is negative until the first task."""
        self._deploy(on_step)
        self._begin()
        for step in range(math.ceil(self.seconds / step_s)):
            self.timeline.run_until(self.zero_s + step * step_s)
            on_step(step * step_s)
        self.timeline.run_until(self.zero_s + self.seconds)
        for device in self.devices:
            self._wait_for_results(device, self.timeline.now)
        while not all(account.is_closed for account in self.accounts.values()):
            self.timeline.run_until(self.timeline.now + _STEP_S)
        add_tails(self.site, self.accounts, self.traffic.loads, self.zero_s)
        for record in self.records:
            record.t -= self.zero_s

    def touch(self, device: str) -> None:
        self._service.review(device)

    def routes_changed(self) -> None:
        if not self._routes_are_stale:
            self._routes_are_stale = True
            self.timeline.after(0.0, self._review_all)

    def up_to_date(self, question: Question) -> Question:
        device = self.devices[question.device]
        if not device.is_dozing:
            return question
        delay_s = self.network.delay_s(device.address, self.nodes[question.controller].address)
        moved = device.last_report(self.timeline.now - delay_s)
        return replace(question, trail=(moved.whereabouts,), sensed=moved.sensed)

    def new_outlook(self, context: Context, clustering: Clustering) -> Outlook:
        if issubclass(self._policy, optimal.Optimal):
            return optimal.WholeSite(context, clustering, lambda: self.engines, self._shared_promises)
        return Neighbourhood(context, clustering)

    def _new_device(self, walker: Walker, walk: Walk, coverage: Coverage, may_doze: bool) -> SimulatedDevice:
        walking = Walking(self.site, walker, coverage, emulate=True)
        walking.source = walk
        if signals := self.measured.signals.get(walker.id):
            walking.station = RecordedStation(self.site, signals, lambda now: now - self.zero_s)
        odometer = (
            Odometer(walk, self.seconds + longest_wait_s(self.site.timing))
            if may_doze and not walker.gps_noise_m
            else None
        )
        return SimulatedDevice(self._world, walker, walking, odometer, self.touch, only_scans=self._is_large)

    def _deploy(self, on_step: Callable[[float], None]) -> None:
        """The nodes find each other. Then all devices ask at once, and are waited for unless they cannot start."""
        timeline, site = self.timeline, self.site
        for node in self.nodes.values():
            node.start()
        # News has to climb the hierarchy and come back down, with an acknowledgement at each step.
        timeline.run_until(1.0 + 6 * site.links.between_ms(1, max(node.level for node in site.nodes)) / 1000)
        waiting = [device for name, device in self.devices.items() if self._first_task_s(name) <= JOINING_S]
        for device in waiting:
            device.start()
        deadline = timeline.now + site.timing.start_s
        while waiting and timeline.now < deadline:
            timeline.run_until(timeline.now + _STEP_S)
            on_step(-1.0)
            waiting = [d for d in waiting if not d.session.is_deployed and d.session.attachment.is_covered]
            if (
                all(device.session.attachment.notice for device in waiting)
                and deadline - timeline.now > JOINING_S
            ):
                deadline = timeline.now + JOINING_S

    def _begin(self) -> None:
        timeline = self.timeline
        self.zero_s = timeline.now
        for name, device in self.devices.items():
            device.begin()
            device.latency_ms = partial(self.traffic.latency_ms, name)
            self.accounts[name] = account = self._new_account(device.walker)
            if account.first_s > JOINING_S:
                timeline.after(account.first_s - JOINING_S, device.start)
            if (end_s := account.due_s(account.tasks)) < self.seconds - 1e-6:
                timeline.after(end_s, self._wait_for_results, name, self.zero_s + end_s)
        self.traffic.begin(
            self.accounts, has_varying_delays=bool(self.measured.traces or self.measured.node_traces)
        )
        self._checkpoints.start()
        self._review_all()
        for fault in self.site.faults:
            timeline.after(fault.at_s, self._inflict, fault)

    def _first_task_s(self, device: str) -> float:
        return self.measured.spans.get(device, (self.devices[device].walker.start_s, 0))[0]

    def _new_account(self, walker: Walker) -> Account:
        site, app, first_s = self.site, self.site.applications[walker.app], self._first_task_s(walker.id)
        interval_s = 1 / app.rate_hz
        tasks = max(0, math.ceil(round((walker.until_s(self.seconds) - first_s) / interval_s, 6)))
        if walker.id in self.measured.spans:
            tasks = min(tasks, self.measured.spans[walker.id][1])
        elif walker.input:
            if (walker.app, walker.input) not in self._recordings:
                most = math.ceil(self.seconds / interval_s)
                readings = islice(open_sensor(app, 0, site.resolve(walker.input)), most)
                self._recordings[walker.app, walker.input] = sum(1 for _ in readings)
            tasks = min(tasks, self._recordings[walker.app, walker.input])
        reading_bytes = max(1, *(flow.bytes for flow in app.flows if flow.source == SENSOR))
        capacity = min(site.limits.buffer_tasks, math.ceil(site.limits.buffer_mb * 2**20 / reading_bytes))
        return Account(first_s, interval_s, tasks, capacity)

    def _wait_for_results(self, name: str, since: float) -> None:
        """For as long as a real client would."""
        now, account, device = self.timeline.now, self.accounts[name], self.devices[name]
        if account.is_closed:
            return
        progressed_at = self.traffic.last_progress(name)
        is_behind = progressed_at is not None or account.is_behind(now - self.zero_s)
        if is_behind and now - max(since, progressed_at or since) < device.session.patience_s():
            self.timeline.after(_STEP_S, self._wait_for_results, name, since)
            return
        for event in last_standbys(device.session.attachment.plan, self.nodes):
            self._record(event)
        self.traffic.close(name)
        self.touch(name)
        if now < self.zero_s + self.seconds:
            device.hear(Leave())

    def _is_wanted(self, chunk: Chunk) -> bool:
        plan = self.devices[chunk.device].session.attachment.plan
        return plan is not None and {chunk.from_epoch, chunk.to_epoch} <= {copy.epoch for copy in plan.copies}

    def _inflict(self, fault: Fault) -> None:
        inflict(self._world, self.nodes, fault)
        self.routes_changed()
        if fault.lasts_s:
            self.timeline.after(fault.lasts_s, self.routes_changed)

    def _review_all(self) -> None:
        self._routes_are_stale = False
        for device in self.accounts:
            self._service.review(device, routes_changed=True)

    def _record(self, record: AnyRecord) -> None:
        account = self.accounts.get(getattr(record, "device", None) or "")
        if account and account.is_closed:
            return
        if isinstance(record, Migration):
            app = self.site.applications[self.devices[record.device].walker.app]
            resent = self.site.model.dirty_share if record.mode in ("precopy", "hybrid") else 0.0
            # A standby's bytes went ahead, and are in its own event.
            share = 0.0 if record.mode == "standby" else 1 + resent
            record.bytes = round(self._modules.size_bytes(app, record.module) * share)
        elif isinstance(record, Event) and record.kind == "standby" and record.device and record.node:
            app, module = (
                self.site.applications[self.devices[record.device].walker.app],
                record.data["module"],
            )
            snapshot_bytes = self.network.take_snapshot_bytes(record.device, module, record.node)
            reckon_standby(record, self.site, app, self._modules.size_bytes(app, module), snapshot_bytes)
        self.records.append(record)
