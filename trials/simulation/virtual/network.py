"""The link layer in virtual time: delays, bandwidth, cuts, and the failure detector's verdicts.

Heartbeats are not sent one by one. A watcher is told of a change when the real detector would notice it.
"""

import random
from collections import defaultdict
from typing import Protocol

from broker.link.emulation import Line, line_between
from fogtrail.protocol import topics
from fogtrail.protocol.control import Packet
from fogtrail.protocol.link_events import Reachable, Received, Send, Unreachable, Unwatch, Watch
from fogtrail.protocol.state import Chunk
from fogtrail.site import Site
from trials.simulation.virtual.timeline import Timeline

# What a message other than a chunk of state is taken to weigh.
_MESSAGE_BYTES = 500


class Party(Protocol):
    """A node or a device."""

    @property
    def is_listening(self) -> bool:
        """False while it, or its broker, is dead."""

    @property
    def heartbeat(self) -> int | None:
        """Its incarnation, for as long as it is sending heartbeats."""

    def hear(self, news: Received | Reachable | Unreachable) -> None: ...


class Network:
    def __init__(self, site: Site, timeline: Timeline) -> None:
        self.parties: dict[str, Party] = {}
        self.random = random.Random(f"{site.seed}/network")
        self._site, self._timeline = site, timeline
        self._lines: dict[tuple[str, str], Line] = {}
        self._busy_until: dict[tuple[str, str], float] = {}
        # Extra delay in seconds and loss, for a pair of ids; None stands for every peer.
        self._impairments: dict[tuple[str, str | None], tuple[float, float]] = {}
        # For each node, what each of its watchers was last told.
        self._verdicts: dict[str, dict[str, Reachable | Unreachable | None]] = defaultdict(dict)

    def carry_out(self, me: str, effect: Send | Watch | Unwatch) -> None:
        if isinstance(effect, Send):
            self.send(me, effect.hop, effect.packet)
        elif isinstance(effect, Watch):
            self._verdicts[effect.node][me] = None
            self._reconsider_later(me, effect.node, is_silent=self._is_cut(me, effect.node))
        else:
            self._verdicts[effect.node].pop(me, None)

    def send(self, sender: str, hop: str, packet: Packet) -> None:
        delay_s, per_byte_s = self.line(sender, hop)
        for extra_s, loss in self._impairments_between(sender, hop) if self._impairments else ():
            if self.random.random() < loss:
                return
            delay_s += extra_s
        now = self._timeline.now
        if isinstance(packet.body, Chunk):
            size = sum(len(piece.data) for piece in packet.body.pieces)
            sent_at = max(now, self._busy_until.get((sender, hop), 0.0)) + size * per_byte_s
            self._busy_until[sender, hop] = sent_at
        else:
            sent_at = now + _MESSAGE_BYTES * per_byte_s
        self.deliver_at(sent_at + delay_s, sender, hop, packet)

    def deliver_at(self, time_s: float, sender: str, hop: str, packet: Packet) -> None:
        self._timeline.at(time_s, self.deliver, sender, hop, packet)

    def deliver(self, sender: str, hop: str, packet: Packet) -> None:
        party = self.parties.get(hop)
        # Between a node and a device, both directions go through the node's broker.
        if party and party.is_listening and (hop.startswith("node/") or self.parties[sender].is_listening):
            party.hear(Received(sender, packet))

    def line(self, sender: str, receiver: str) -> Line:
        line = self._lines.get((sender, receiver))
        if line is None:
            ends = (self._site.node.get(topics.id_of(end)) for end in (sender, receiver))
            line = self._lines[sender, receiver] = line_between(self._site, *ends)
        return line

    def impair(self, one: str, other: str | None, delay_s: float = 0.0, loss: float = 0.0) -> None:
        """Takes ids. A loss of 1 cuts the link, in silence; all zeros mend it."""
        self._impairments[one, other] = delay_s, loss
        if not (delay_s or loss):
            del self._impairments[one, other]
        for node, verdicts in self._verdicts.items():
            for watcher in verdicts:
                if one in (node, topics.id_of(watcher)):
                    self._reconsider_later(watcher, node, is_silent=self._is_cut(watcher, node))

    def heartbeat_changed(self, node: str, *, is_silent: bool) -> None:
        """`is_silent` where no connection is reset, so that watchers have to time out."""
        for watcher in self._verdicts[node]:
            self._reconsider_later(watcher, node, is_silent=is_silent)

    def forget_watches_of(self, watcher: str) -> None:
        for verdicts in self._verdicts.values():
            verdicts.pop(watcher, None)

    def suspect(self, watcher: str, node: str, for_s: float) -> None:
        """A false alarm, as when heartbeats come late."""
        self._tell(watcher, node, Unreachable(node))
        self._timeline.after(for_s, self._reconsider, watcher, node)

    def _reconsider_later(self, watcher: str, node: str, *, is_silent: bool) -> None:
        delay_s = self._site.timing.silence_s if is_silent else self.line(topics.node(node), watcher).delay_s
        self._timeline.after(delay_s, self._reconsider, watcher, node)

    def _reconsider(self, watcher: str, node: str) -> None:
        party = self.parties.get(topics.node(node))
        incarnation = party.heartbeat if party and not self._is_cut(watcher, node) else None
        self._tell(watcher, node, Unreachable(node) if incarnation is None else Reachable(node, incarnation))

    def _tell(self, watcher: str, node: str, verdict: Reachable | Unreachable) -> None:
        verdicts = self._verdicts[node]
        if watcher in verdicts and verdicts[watcher] != verdict:
            verdicts[watcher] = verdict
            self.parties[watcher].hear(verdict)

    def _is_cut(self, watcher: str, node: str) -> bool:
        return any(loss >= 1 for _, loss in self._impairments_between(watcher, topics.node(node)))

    def _impairments_between(self, one: str, other: str) -> list[tuple[float, float]]:
        a, b = topics.id_of(one), topics.id_of(other)
        keys = ((a, b), (b, a), (a, None), (b, None))
        return [self._impairments[key] for key in keys if key in self._impairments]
