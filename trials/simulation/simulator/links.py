"""The simulator's network: state takes the time that its size calls for, and messages are counted."""

import math
from collections import Counter
from typing import NamedTuple

from msgspec.structs import replace

from fogtrail.costs import seconds_per_byte
from fogtrail.protocol import topics
from fogtrail.protocol.control import Packet
from fogtrail.protocol.state import Chunk
from fogtrail.site import Site
from trials.simulation.simulator.measured import Measurements
from trials.simulation.simulator.state import DIRTY, weight_bytes
from trials.simulation.virtual.network import Network
from trials.simulation.virtual.timeline import Timeline


class Line(NamedTuple):
    delay_s: float
    seconds_per_byte: float


class SimulatedNetwork(Network):
    def __init__(self, site: Site, timeline: Timeline, measured: Measurements) -> None:
        super().__init__(site, timeline)
        # What each address has received, whether for itself or to pass on.
        self.received: Counter[str] = Counter()
        self._measured = measured
        self._lines: dict[tuple[str, str], Line] = {}
        self._checkpoint_lines: set[tuple[str, int, int]] = set()
        self._on_the_wire: dict[tuple[object, ...], float] = {}
        self._wire_free_at: dict[tuple[str, str, bool], float] = {}

    def line(self, sender: str, receiver: str) -> Line:
        line = self._lines.get((sender, receiver))
        if line is None:
            links = self._site.links
            mbps = links.device_down_mbps if receiver.startswith("device/") else links.node_mbps
            mbps = links.device_up_mbps if sender.startswith("device/") else mbps
            line = Line(super().delay_s(sender, receiver), seconds_per_byte(mbps))
            line = self._lines[sender, receiver] = line._replace(
                delay_s=self._delay_s(sender, receiver, line)
            )
        return line

    def send(self, sender: str, hop: str, packet: Packet) -> None:
        delay_s, per_byte_s = self.line(sender, hop)
        for extra_s, loss in self._impairments_between(sender, hop) if self._impairments else ():
            if self.random.random() < loss:
                return
            delay_s += extra_s
        self.deliver_at(self._timeline.now + 500 * per_byte_s + delay_s, sender, hop, packet)

    def task_delay_s(self, sender: str, receiver: str, interval_s: float) -> float:
        """Infinite over a cut link. A task that is lost is missed when the next one comes, and asked for again."""
        delay_s, arriving = self.line(sender, receiver).delay_s, 1.0
        for extra_s, loss in self._impairments_between(sender, receiver) if self._impairments else ():
            delay_s, arriving = delay_s + extra_s, arriving * (1 - loss)
        return delay_s + (1 / arriving - 1) * (interval_s + 2 * delay_s) if arriving else math.inf

    def deliver_at(self, time_s: float, sender: str, hop: str, packet: Packet) -> None:
        chunk = packet.body
        if isinstance(chunk, Chunk) and (size := self._size_bytes(chunk)):
            now, key = (
                self._timeline.now,
                (sender, hop, chunk.device, chunk.to_epoch, chunk.transfer, chunk.index),
            )
            if key in self._on_the_wire:
                # One chunk here stands for thousands, whose arrivals would show that the transfer is alive.
                packet = replace(packet, body=replace(chunk, transfer=0, pieces=[]))
            else:
                sent_at = self._on_the_wire[key] = self._send_bulk(
                    sender, hop, size, chunk.pieces[0].key == DIRTY
                )
                self._timeline.at(sent_at, self._on_the_wire.pop, key)
                time_s += sent_at - now
        self.received[hop] += 1
        self._timeline.at(time_s, self.deliver, sender, hop, packet)

    def _send_bulk(self, sender: str, hop: str, size_bytes: int, is_small: bool) -> float:
        """Real transfers share a link chunk by chunk, so a small one delays a large one, but does not wait for it."""
        takes_s, free_at = size_bytes * self.line(sender, hop).seconds_per_byte, self._wire_free_at
        for queue in {is_small, False}:
            free_at[sender, hop, queue] = (
                max(self._timeline.now, free_at.get((sender, hop, queue), 0.0)) + takes_s
            )
        return free_at[sender, hop, is_small]

    def _size_bytes(self, chunk: Chunk) -> int:
        """Checkpoints go on in the background, a little at a time, and hold nothing up."""
        line = chunk.device, chunk.from_epoch, chunk.to_epoch
        if chunk.header and chunk.header.purpose == "checkpoint":
            self._checkpoint_lines.add(line)
        return 0 if line in self._checkpoint_lines else weight_bytes(chunk)

    def _delay_s(self, sender: str, receiver: str, assumed: Line) -> float:
        measured = self._measured
        for end in (sender, receiver):
            if not end.startswith("node/"):
                return measured.device_s.get(topics.id_of(end), assumed.delay_s)
        one, other = sorted(map(topics.id_of, (sender, receiver)))
        low, high = sorted(self._site.node[node].level for node in (one, other))
        return measured.link_s.get((one, other), measured.level_link_s.get((low, high), assumed.delay_s))
