"""Plays one seed: a storm of faults, then calm, then the devices leave."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterator

from edge_node.policies.loading import BUILT_IN
from fogtrail.protocol import topics
from fogtrail.protocol.control import OPERATOR, Configure, Drain, Packet
from fogtrail.protocol.link_events import Received
from fogtrail.protocol.records import Event
from fogtrail.site import MODES, Fault
from trials.simulation.faults import invariants
from trials.simulation.faults.rig import Rig
from trials.simulation.faults.scenario import FAULTS_S, random_fault, scenario
from trials.simulation.faults.unreliable_network import UnreliableNetwork
from trials.simulation.virtual.node import VirtualNode

_SETTLE_S = 120.0
_CHECK_EVERY_S = 0.25


@dataclasses.dataclass
class SeedOutcome:
    seed: int
    problems: list[str]
    # How often each kind of record came, to show what the seeds exercise.
    happened: Counter[str]


class FaultRun:
    """In one seed of ten, nodes crash regardless. In the rest, a crash waits until every instance has a second
    copy, which is where the guarantee of exact results ends."""

    def __init__(self, seed: int) -> None:
        story = scenario(seed)
        self._seed, self._chance = seed, story.chance
        self.rig = Rig(story.site, story.walks, new_network=UnreliableNetwork)
        assert isinstance(self.rig.network, UnreliableNetwork)
        self.chaos = self.rig.network
        self._is_reckless = seed % 10 == 9
        self._problems: list[str] = []

    def play(self) -> SeedOutcome:
        rig = self.rig
        self._brew()
        self._check_always()
        rig.run(2.0 + FAULTS_S)
        self.chaos.calm()
        rig.run(self.chaos.longest_delay_s + 6.0)
        self._await(invariants.settled)
        has_lost_state = self._is_reckless and rig.events("state-lost")
        self._problems += (invariants.accounted_for if has_lost_state else invariants.exact)(rig)
        if not self._problems:
            rig.leave()
            self._await(invariants.released)
        kinds = (
            record.kind if isinstance(record, Event) else type(record).__name__ for record in rig.records
        )
        return SeedOutcome(self._seed, self._problems, Counter(kinds))

    def _brew(self) -> None:
        rig, chance, chaos, timeline = self.rig, self._chance, self.chaos, self.rig.timeline
        chaos.loss, chaos.repetition = chance.choice((0, 0.02, 0.1)), chance.choice((0, 0.02, 0.1))
        chaos.straggling, chaos.jitter_s = chance.choice((0, 0.02)), chance.choice((0, 0.01, 0.08))
        for node in rig.nodes.values():
            node.may_die = self._can_afford_a_crash
            timeline.at(chance.uniform(0, 0.5), node.start)
        for device in rig.devices.values():
            timeline.at(chance.uniform(0, 1), device.start)
        timeline.at(2.0, rig.begin, FAULTS_S + 2)
        for _ in range(chance.randint(1, 6)):
            timeline.at(chance.uniform(0.5, 2 + FAULTS_S), self._strike, random_fault(chance, rig.site))
        for _ in range(chance.randint(0, 3)):
            watcher, watched = chance.choice(list(chaos.parties)), chance.choice(list(rig.nodes))
            timeline.at(
                chance.uniform(1, 2 + FAULTS_S), chaos.suspect, watcher, watched, chance.choice((0.05, 2.0))
            )
        if chance.random() < 0.2:
            drained, at = chance.choice(list(rig.nodes)), chance.uniform(1, FAULTS_S)
            for delay_s, on in ((0.0, True), (4.0, False)):
                order = Received(topics.HUB, Packet(OPERATOR, drained, Drain(on)))
                timeline.at(at + delay_s, rig.nodes[drained].hear, order)
        if chance.random() < 0.3:
            self._switch(
                Configure(chance.choice(BUILT_IN), chance.choice(MODES)), chance.uniform(1, FAULTS_S)
            )

    def _switch(self, order: Configure, at: float) -> None:
        """The nodes hear of it at different times. Like the dashboard, it repeats itself for those that restart."""
        timeline = self.rig.timeline

        def tell(node: VirtualNode) -> None:
            node.hear(Received(topics.HUB, Packet(OPERATOR, node.node.id, order)))
            timeline.after(2.0, tell, node)

        for node in self.rig.nodes.values():
            timeline.at(at + self._chance.uniform(0, 2), tell, node)

    def _strike(self, fault: Fault) -> None:
        if fault.kind in ("kill-node", "restart-node") and not fault.phase and not self._can_afford_a_crash():
            return
        node = self.rig.nodes.get(fault.target or "")
        self.rig.inflict(fault)
        if node and fault.kind == "kill-node" and not fault.phase and self._chance.random() < 0.5:
            node.kill(is_silent=True)

    def _can_afford_a_crash(self) -> bool:
        rig = self.rig
        if self._is_reckless:
            return True
        if any(node.engine is None for node in rig.nodes.values()):
            return False
        for name, device in rig.devices.items():
            plan = device.session.attachment.plan
            for module, entry in plan.modules.items() if plan else ():
                owner, backup = (rig.engines[copy.node] for copy in (entry.owner, entry.backup))
                hosted = owner.hosting.hosted_devices.get(name)
                replica = hosted.replicas.get(module) if hosted else None
                is_owned = replica and replica.is_owner and replica.epoch == entry.owner.epoch
                if not is_owned or backup is owner or backup.context.incarnation != entry.backup.incarnation:
                    return False
        return True

    def _check_always(self) -> None:
        if not self._problems:
            self._problems += invariants.always(self.rig)
            self.rig.timeline.after(_CHECK_EVERY_S, self._check_always)

    def _await(self, invariant: Callable[[Rig], Iterator[str]]) -> None:
        if not self.rig.run_until(lambda: not any(invariant(self.rig)), _SETTLE_S):
            self._problems += invariant(self.rig)


def play(seed: int) -> SeedOutcome:
    try:
        return FaultRun(seed).play()
    except Exception as error:
        return SeedOutcome(seed, [f"an engine raised {error!r}"], Counter())
