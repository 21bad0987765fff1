"""The link layer in virtual time: the link model, cuts, and the failure detector's verdicts.

Heartbeats are not sent one by one. A watcher is told of a change when the real detector would notice it.
The exception is a device whose link follows a trace or has a backlog, since its heartbeats may come too late.
"""

import random
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Protocol

from broker.link import wire
from broker.link.emulation import Channel
from fogtrail.link_traces.of_site import site_traces
from fogtrail.network.model import HUB, LinkModel
from fogtrail.network.roaming import Association
from fogtrail.network.shared_link import wire_bytes
from fogtrail.network.trace import LinkTrace
from fogtrail.protocol import topics
from fogtrail.protocol.control import Packet
from fogtrail.protocol.link_events import Reachable, Received, Send, Unreachable, Unwatch, Watch
from fogtrail.protocol.topics import Lane
from fogtrail.site import Site
from trials.simulation.virtual.silence import SilenceWatch
from trials.simulation.virtual.streams import Message, VirtualStream
from trials.simulation.virtual.timeline import Timeline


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
    """The messages under way between the parties. `traces` stand in for those that the site's walkers name."""

    def __init__(self, site: Site, timeline: Timeline, traces: Mapping[str, LinkTrace] | None = None) -> None:
        self.model = self._new_model(site, site_traces(site) | dict(traces or {}))
        # By a node's address and the lane: the bytes of the messages that it has sent to other nodes.
        self.sent_bytes: dict[str, Counter[str]] = defaultdict(Counter)
        self.parties: dict[str, Party] = {}
        self.random = random.Random(f"{site.seed}/network")
        self._site, self._timeline = site, timeline
        self._streams: dict[tuple[str, str, Channel], VirtualStream] = {}
        self._streams_of: dict[str, list[VirtualStream]] = defaultdict(list)
        # By the addresses of the node and the device.
        self._silences: dict[tuple[str, str], SilenceWatch] = {}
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
            if self.model.is_traced(topics.id_of(me)):
                self._watch_silence(me, effect.node)
        else:
            self._verdicts[effect.node].pop(me, None)

    def send(self, sender: str, hop: str, packet: Packet) -> None:
        extra_s = 0.0
        for delay_s, loss in self._impairments_between(sender, hop) if self._impairments else ():
            if self.random.random() < loss:
                return
            extra_s += delay_s
        lane = wire.lane_of(packet.body)
        size = self.size_bytes(lane, packet)
        if sender.startswith("node/") and hop.startswith("node/"):
            self.sent_bytes[sender][lane] += size
        stream = self.stream(sender, hop, "state" if lane == "state" else "main")
        stream.send(wire_bytes(size), lambda time_s: self.deliver_at(time_s, sender, hop, packet), extra_s)
        if stream.stream.deadline is not None and hop.startswith("device/"):
            self._watch_silence(hop, topics.id_of(sender))

    def size_bytes(self, lane: Lane, packet: Packet) -> int:
        return sum(map(len, wire.encode(lane, [packet])))

    def send_telemetry(self, device: str, node: str, size_bytes: int) -> None:
        """Takes addresses. Nobody reads it, but it takes its turn on the links."""
        size, timeline = wire_bytes(size_bytes), self._timeline
        onward = partial(
            self.stream(node, topics.HUB, "telemetry").send, size, Message(timeline, lambda: None)
        )
        self.stream(device, node, "telemetry").send(size, Message(timeline, onward))

    def stream(self, sender: str, hop: str, channel: Channel) -> VirtualStream:
        """Takes addresses. Tasks and control share the `main` connection, as they do in a live run."""
        stream = self._streams.get((sender, hop, channel))
        if stream is None:
            stream = self._streams[sender, hop, channel] = self._new_stream(sender, hop)
            for end in (sender, hop):
                self._streams_of[end].append(stream)
        return stream

    def delay_s(self, sender: str, receiver: str) -> float:
        """Between two addresses, over idle links and for a message of no size."""
        return self.model.path(topics.id_of(sender), topics.id_of(receiver)).delay_s(self._timeline.now)

    def associate(self, device: str, association: Association | None) -> None:
        """Takes an id, and None on a site without a radio."""
        if association and self.model.associate(
            device, association.node, association.mbps or 0.0, association.usable_at
        ):
            self.link_changed(device)

    def link_changed(self, device: str) -> None:
        for stream in self._streams_of[topics.device(device)]:
            stream.resume()

    def deliver_at(self, time_s: float, sender: str, hop: str, packet: Packet) -> None:
        self._timeline.at(time_s, self.deliver, sender, hop, packet)

    def deliver(self, sender: str, hop: str, packet: Packet) -> None:
        if self.is_cut(sender, hop):
            # It has waited behind a backlog, or been under way, since before the cut.
            return
        party = self.parties.get(hop)
        # Between a node and a device, both directions go through the node's broker.
        if party and party.is_listening and (hop.startswith("node/") or self.parties[sender].is_listening):
            if self._silences and (silence := self._silences.get((sender, hop))):
                silence.heard()
            party.hear(Received(sender, packet))

    def is_cut(self, one: str, other: str) -> bool:
        """Takes addresses."""
        return bool(self._impairments) and any(loss >= 1 for _, loss in self._impairments_between(one, other))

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
        """It has died, and what waited in its connections, at either end, is lost."""
        for verdicts in self._verdicts.values():
            verdicts.pop(watcher, None)
        for stream in self._streams_of[watcher]:
            stream.reset()
        for (sender, _), silence in self._silences.items():
            if sender == watcher:
                silence.forget()

    def suspect(self, watcher: str, node: str, for_s: float) -> None:
        """A false alarm, as when heartbeats come late."""
        self._tell(watcher, node, Unreachable(node))
        self._timeline.after(for_s, self._reconsider, watcher, node)

    def _new_model(self, site: Site, traces: Mapping[str, LinkTrace]) -> LinkModel:
        return LinkModel(site, traces)

    def _new_stream(self, sender: str, hop: str) -> VirtualStream:
        receiver = HUB if hop == topics.HUB else topics.id_of(hop)
        return VirtualStream(self.model, self._timeline, topics.id_of(sender), receiver, self.random)

    def _watch_silence(self, device: str, node: str) -> None:
        sender = topics.node(node)
        if (sender, device) not in self._silences:
            stream, is_traced = (
                self.stream(sender, device, "main"),
                self.model.is_traced(topics.id_of(device)),
            )
            self._silences[sender, device] = SilenceWatch(
                self._timeline,
                self._site.timing,
                stream,
                lambda: device in self._verdicts[node] and (is_traced or stream.stream.deadline is not None),
                partial(self._reconsider, device, node),
            )
        self._silences[sender, device].start()

    def _reconsider_later(self, watcher: str, node: str, *, is_silent: bool) -> None:
        delay_s = self._site.timing.silence_s if is_silent else self.delay_s(topics.node(node), watcher)
        self._timeline.after(delay_s, self._reconsider, watcher, node)

    def _reconsider(self, watcher: str, node: str) -> None:
        party = self.parties.get(topics.node(node))
        silence = self._silences.get((topics.node(node), watcher))
        is_heard = not (self._is_cut(watcher, node) or (silence and silence.is_silent))
        incarnation = party.heartbeat if party and is_heard else None
        self._tell(watcher, node, Unreachable(node) if incarnation is None else Reachable(node, incarnation))

    def _tell(self, watcher: str, node: str, verdict: Reachable | Unreachable) -> None:
        verdicts = self._verdicts[node]
        if watcher in verdicts and verdicts[watcher] != verdict:
            verdicts[watcher] = verdict
            self.parties[watcher].hear(verdict)

    def _is_cut(self, watcher: str, node: str) -> bool:
        return self.is_cut(watcher, topics.node(node))

    def _impairments_between(self, one: str, other: str) -> list[tuple[float, float]]:
        a, b = topics.id_of(one), topics.id_of(other)
        keys = ((a, b), (b, a), (a, None), (b, None))
        return [self._impairments[key] for key in keys if key in self._impairments]
