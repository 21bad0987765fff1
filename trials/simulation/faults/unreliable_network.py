"""A network that loses, delays, repeats and reorders, and that spoils what a stale owner says."""

from collections.abc import Callable

import msgspec

from fogtrail.modules.values import encode
from fogtrail.protocol.control import Packet
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.tasks import Data
from fogtrail.routes import DEVICE
from fogtrail.site import Site
from trials.simulation.virtual.device import VirtualDevice
from trials.simulation.virtual.network import Network
from trials.simulation.virtual.node import VirtualNode
from trials.simulation.virtual.timeline import Timeline

_SPOILT = encode("from a stale owner")


class UnreliableNetwork(Network):
    def __init__(self, site: Site, timeline: Timeline) -> None:
        super().__init__(site, timeline)
        self.loss = self.repetition = self.straggling = self.jitter_s = 0.0
        self.longest_delay_s = 3.0
        self.on_delivery: Callable[[str, str, Packet], None] | None = None

    def disturb(self, loss: float, repetition: float, straggling: float, jitter_s: float) -> None:
        self.loss, self.repetition, self.straggling, self.jitter_s = loss, repetition, straggling, jitter_s

    def calm(self) -> None:
        self.disturb(0.0, 0.0, 0.0, 0.0)

    def deliver_at(self, time_s: float, sender: str, hop: str, packet: Packet) -> None:
        chance = self.random.random
        if chance() < self.repetition:
            super().deliver_at(time_s + chance() * self.longest_delay_s, sender, hop, packet)
        if chance() >= self.loss:
            late_s = chance() * (self.longest_delay_s if chance() < self.straggling else self.jitter_s)
            super().deliver_at(time_s + late_s, sender, hop, packet)

    def deliver(self, sender: str, hop: str, packet: Packet) -> None:
        # A deterministic stale owner says what the new one will, so listening to it would pass unseen.
        # Its values are therefore spoilt once the receiver's own plan has replaced it.
        data = packet.body
        if isinstance(data, Data) and data.items:
            plan = self._plan_at_destination(hop, packet, data.device)
            if plan and data.epoch not in plan.ends(data.source):
                spoilt = msgspec.structs.replace(data, items=[(_SPOILT, 0, 0, False)] * len(data.items))
                packet = msgspec.structs.replace(packet, body=spoilt)
        if self.on_delivery:
            self.on_delivery(sender, hop, packet)
        super().deliver(sender, hop, packet)

    def _plan_at_destination(self, hop: str, packet: Packet, device: str) -> Plan | None:
        party = self.parties.get(hop)
        if isinstance(party, VirtualDevice) and packet.to == DEVICE:
            return party.session.attachment.plan
        # A paused node may read a later plan before it reads this.
        if isinstance(party, VirtualNode) and party.engine and party.heartbeat and packet.to == party.node.id:
            hosted = party.engine.hosting.hosted_devices.get(device)
            return hosted.plan if hosted else None
        return None
