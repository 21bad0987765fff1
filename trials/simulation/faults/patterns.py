"""The faults that a seed's pattern brings."""

import random
from collections import Counter
from collections.abc import Callable
from itertools import product

from edge_node.policies.loading import BUILT_IN
from fogtrail.protocol import topics
from fogtrail.protocol.control import OPERATOR, Configure, Drain, Packet
from fogtrail.protocol.link_events import Received
from fogtrail.protocol.plan import Plan
from fogtrail.site import MODES, Fault, FaultKind
from trials.simulation.faults.rig import Rig
from trials.simulation.faults.scenario import (
    FAULTS_S,
    THIN_OUTAGE_S,
    Pattern,
    Scenario,
    random_fault,
    standing,
)
from trials.simulation.faults.unreliable_network import UnreliableNetwork
from trials.simulation.virtual.node import VirtualNode

# When the first task is due.
BEGINS_S = 2.0
_LONGEST_MIXED_FAULT_S = 6.0
_FLAPS, _FLAPS_TO_SETTLE = 5, 3


class FaultSchedule:
    """One seed's faults, on its rig's timeline.

    Unless the pattern is `early-crashes` or `site-restart`, a crash waits until every instance has a second copy, which
    is where the guarantee of exact results ends.
    """

    def __init__(self, pattern: Pattern, story: Scenario, rig: Rig, network: UnreliableNetwork) -> None:
        self.may_lose_state = pattern in ("early-crashes", "site-restart")
        # When the last fault has ended, and from when on nothing should be moved any more.
        self.ends_s = 0.0
        self.steady_from_s: float | None = None
        self._pattern, self._rig, self._network, self._quiet_s = pattern, rig, network, story.quiet_s
        self._chance: random.Random = story.chance

    def begin(self) -> None:
        if self._pattern in ("flapping", "thin-link"):
            self._start_all()
        else:
            self._mixed_faults()
        more: dict[Pattern, Callable[[], None]] = {
            "slow-links": self._lose_the_busiest_host,
            "long-outage": self._long_outage,
            "flapping": self._flap,
            "site-restart": self._restart_site,
            "thin-link": self._drop_out,
            "client-restart": self._restart_client,
        }
        more.get(self._pattern, lambda: None)()

    def _start_all(self) -> None:
        rig, chance = self._rig, self._chance
        for node in rig.nodes.values():
            node.may_die = self._can_afford_a_crash
            rig.timeline.at(chance.uniform(0, 0.5), node.start)
        for device in rig.devices.values():
            rig.timeline.at(chance.uniform(0, 1), device.start)

    def _mixed_faults(self) -> None:
        """Short faults of every kind, false alarms, the operator's orders, and a network that cannot be trusted."""
        rig, chance, network, timeline = self._rig, self._chance, self._network, self._rig.timeline
        quiet_s, until_s = self._quiet_s, BEGINS_S + FAULTS_S
        rates = chance.choice((0, 0.02, 0.1)), chance.choice((0, 0.02, 0.1))
        timeline.at(
            quiet_s, network.disturb, *rates, chance.choice((0, 0.02)), chance.choice((0, 0.01, 0.08))
        )
        timeline.at(quiet_s + until_s, network.calm)
        self._start_all()
        for _ in range(chance.randint(1, 6)):
            timeline.at(quiet_s + chance.uniform(0.5, until_s), self._strike, random_fault(chance, rig.site))
        for _ in range(chance.randint(0, 3)):
            watcher, watched = chance.choice(list(network.parties)), chance.choice(list(rig.nodes))
            at = quiet_s + chance.uniform(1, until_s)
            timeline.at(at, network.suspect, watcher, watched, chance.choice((0.05, 2.0)))
        # A drain could leave a site short of room, which one with slow links must never claim to be.
        if chance.random() < 0.2 and self._pattern != "slow-links":
            drained, at = chance.choice(list(rig.nodes)), chance.uniform(1, FAULTS_S)
            for delay_s, on in ((0.0, True), (4.0, False)):
                order = Received(topics.HUB, Packet(OPERATOR, drained, Drain(on)))
                timeline.at(at + delay_s, rig.nodes[drained].hear, order)
        if chance.random() < 0.3:
            switch = Configure(chance.choice(BUILT_IN), chance.choice(MODES))
            self._switch(switch, quiet_s + chance.uniform(1, FAULTS_S))
        self.ends_s = quiet_s + until_s + _LONGEST_MIXED_FAULT_S

    def _lose_the_busiest_host(self) -> None:
        """In half of the seeds, a backup's node is then cut off for long enough to make a restore fail."""
        chance, cut_after_s, cut_s = self._chance, self._chance.uniform(0.2, 2), self._chance.uniform(7, 10)

        def strike() -> None:
            entries = [entry for plan in self._plans() for entry in plan.modules.values()]
            for host, _ in Counter(entry.owner.node for entry in entries).most_common(1):
                self._strike(Fault("kill-node", target=host, for_s=cut_after_s + cut_s + 2))
                backup = next(entry.backup.node for entry in entries if entry.owner.node == host)
                if chance.random() < 0.5:
                    cut = Fault("cut-link", target=backup, for_s=cut_s)
                    self._rig.timeline.after(cut_after_s, self._strike, cut)

        self._among_mixed_faults(strike, cut_after_s + cut_s + 2)

    def _long_outage(self) -> None:
        """The nodes fall into two sides that devices still reach, often with a controller alone on one."""
        rig, chance, for_s = self._rig, self._chance, self._chance.uniform(25, 45)

        def strike() -> None:
            nodes, plans = list(rig.nodes), self._plans()
            side = chance.sample(nodes, chance.randint(1, len(nodes) - 1))
            if plans and chance.random() < 0.6:
                side = [plans[0].controller]
            elif chance.random() < 0.4:
                for node in side:
                    rig.inflict(Fault("pause-node", target=node, for_s=for_s))
                return
            for one, other in product(side, [node for node in nodes if node not in side]):
                rig.inflict(Fault("cut-link", target=one, peer=other, for_s=for_s))

        self._among_mixed_faults(strike, for_s)

    def _restart_site(self) -> None:
        rig = self._rig
        faults = [Fault("restart-node", target=node, for_s=self._chance.uniform(1, 8)) for node in rig.nodes]

        def strike() -> None:
            for fault in faults:
                rig.inflict(fault)

        self._among_mixed_faults(strike, 8)

    def _restart_client(self) -> None:
        rig = self._rig
        self._among_mixed_faults(lambda: rig.restart_client("w0", standing(self._chance, rig.site)), 0)

    def _flap(self) -> None:
        """One or two of the nodes that are nearest the first walker drop out in turn."""
        rig, chance = self._rig, self._chance
        kinds: tuple[FaultKind, ...] = ("cut-link", "restart-node", "pause-node", "kill-broker")
        kind, for_s, period_s = chance.choice(kinds), chance.uniform(1.8, 2.5), chance.uniform(8, 11)
        nearest = [beacon.id for beacon in rig.devices["w0"].walking.step(0.0, None).sensed]
        for turn, node in enumerate(nearest[: chance.randint(1, 2)]):
            for flap in range(_FLAPS):
                at = 5 + (flap + turn / 2) * period_s
                rig.timeline.at(at, self._strike, Fault(kind, target=node, for_s=for_s))
                self.ends_s = at + for_s
        self.steady_from_s = 5 + _FLAPS_TO_SETTLE * period_s

    def _drop_out(self) -> None:
        at = self._chance.uniform(4, 6)
        self._rig.timeline.at(at, self._strike, Fault("cut-link", target="w0", for_s=THIN_OUTAGE_S))
        self.ends_s = at + THIN_OUTAGE_S

    def _among_mixed_faults(self, strike: Callable[[], None], lasts_s: float) -> None:
        at = self._quiet_s + self._chance.uniform(BEGINS_S + 2, BEGINS_S + FAULTS_S)
        self._rig.timeline.at(at, strike)
        self.ends_s = max(self.ends_s, at + lasts_s)

    def _plans(self) -> list[Plan]:
        plans = (device.session.attachment.plan for device in self._rig.devices.values())
        return [plan for plan in plans if plan]

    def _switch(self, order: Configure, at: float) -> None:
        """The nodes hear of it at different times. Like the dashboard, it repeats itself for those that restart."""
        timeline = self._rig.timeline

        def tell(node: VirtualNode) -> None:
            node.hear(Received(topics.HUB, Packet(OPERATOR, node.node.id, order)))
            timeline.after(2.0, tell, node)

        for node in self._rig.nodes.values():
            timeline.at(at + self._chance.uniform(0, 2), tell, node)

    def _strike(self, fault: Fault) -> None:
        if fault.kind in ("kill-node", "restart-node") and not fault.phase and not self._can_afford_a_crash():
            return
        node = self._rig.nodes.get(fault.target or "")
        self._rig.inflict(fault)
        if node and fault.kind == "kill-node" and not fault.phase and self._chance.random() < 0.5:
            node.kill(is_silent=True)

    def _can_afford_a_crash(self) -> bool:
        rig = self._rig
        if self.may_lose_state:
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
