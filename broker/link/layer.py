"""The link layer of a node or a device: packets to and from neighbours, and news of who is up.

A packet is published on its recipient's broker; a device, which has none, uses its node's both ways.
"""

import asyncio
import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import msgspec

from broker.link import wire
from broker.link.emulation import Emulation
from broker.link.failure_detector import FailureDetector
from broker.mqtt.connection import Connection, MessageHandler
from broker.mqtt.directory import Directory
from broker.mqtt.pool import ConnectionPool
from fogtrail.protocol import topics
from fogtrail.protocol.control import Packet, Presence, Report
from fogtrail.protocol.link_events import Reachable, Received, Send, Unreachable, Unwatch, Watch
from fogtrail.protocol.topics import Lane, Topics
from fogtrail.site import Site

log = logging.getLogger(__name__)

News = Received | Reachable | Unreachable
_COMPLAIN_EVERY_S = 10.0


class Link:
    """The link layer of one node or device, over MQTT.

    `me` is an address. `tell` is given the packets of one MQTT message together.
    """

    def __init__(
        self,
        site: Site,
        directory: Directory,
        me: str,
        tell: Callable[[Sequence[News]], None],
        on_telemetry: Callable[[bytes], None],
        *,
        emulate: bool,
    ) -> None:
        self.emulation = Emulation(site, directory.nodes, me, everywhere=emulate)
        # Messages that were malformed, oversized or too frequent.
        self.dropped = 0
        self._sent_bytes: Counter[str] = Counter()
        # Hears the sender and the size of each message from a device.
        self.on_device_message: Callable[[str, int], None] = lambda _sender, _size: None
        self._directory = directory
        self._site, self._topics, self._me, self._tell = site, Topics(site.name), me, tell
        self._loop = asyncio.get_running_loop()
        self._failure_detector = FailureDetector(
            site.timing.silence_s, lambda news: tell([news]), self._suspect_connection
        )
        self._mail: dict[str, MessageHandler] = {
            self._topics.mail(me, "control"): partial(self._received, "control"),
            self._topics.mail(me, "tasks"): partial(self._received, "tasks"),
            self._topics.mail(me, "telemetry", topics.HUB): lambda _, payload: on_telemetry(payload),
        }
        self._home = topics.id_of(me) if me.startswith("node/") else None
        client_id = f"{self._topics.root.rpartition('/')[2]}:{me.replace('/', ':')}"
        self._main = ConnectionPool(
            directory, client_id, {} if self._home else self._mail, self._disconnected, self._part_arrived
        )
        # A chunk of state must never stand in front of a task.
        self._bulk = ConnectionPool(directory, f"{client_id}:state", {}, lambda _: None)
        self._outgoing: dict[tuple[str, Lane], list[Packet]] = defaultdict(list)
        self._allowance: dict[str, tuple[float, float]] = {}
        self._next_complaint_at = 0.0
        self._inbox: Connection | None = None

    @property
    def problems(self) -> dict[str, str]:
        return self._main.problems

    @property
    def is_behind(self) -> bool:
        """Whether a node's mail is piling up at its own broker."""
        return self._inbox is not None and self._inbox.is_behind

    @property
    def has_more(self) -> bool:
        """Whether more of a node's mail is about to be told."""
        return self._inbox is not None and self._inbox.has_more

    def take_sent_bytes(self) -> dict[str, int]:
        """What it has sent to nodes since the last call, on each lane."""
        sent, self._sent_bytes = self._sent_bytes, Counter()
        return dict(sent)

    def take_round_trips_ms(self) -> dict[str, float]:
        """To each watched node that has a broker to itself. They are timed from one call to the next."""
        ports = {node: self._main.port(node) for node in self._failure_detector.nodes}
        own = {node: port for node, port in ports.items() if port and port.holders == {node}}
        return {node: ms for node, port in own.items() if (ms := port.connection.take_round_trip_ms())}

    def address_towards(self, node: str) -> str | None:
        port = self._main.port(node)
        return port.connection.local_address if port else None

    def shed_backlog(self) -> None:
        """Connects to a node's own broker anew, which discards what waits there. Every lane resends."""
        if self._home:
            self._main.reconnect(self._home)

    def open_home(self, incarnation: int) -> Connection:
        """Connects a node to its own broker, which announces it as lost should the connection break."""
        assert self._home is not None
        will = self._topics.presence(self._home), msgspec.json.encode(Presence(incarnation, "lost"))
        main = self._main.port(self._home, self._mail, will)
        bulk = self._bulk.port(
            self._home, {self._topics.mail(self._me, "state"): partial(self._received, "state")}
        )
        assert main is not None and bulk is not None
        main.holders.add(self._home)
        bulk.holders.add(self._home)
        self._inbox = main.connection
        return main.connection

    def announce(self, presence: Presence) -> None:
        if self._home and (port := self._main.port(self._home)):
            port.connection.publish(
                self._topics.presence(self._home), msgspec.json.encode(presence), retain=True
            )

    def send_telemetry(self, node: str | None, payload: bytes) -> bool:
        if self._home and self._inbox is None:
            # It would open the home connection, without the node's subscriptions or its will.
            return False
        port = self._main.port(node) if node else None
        if node is None or port is None or not port.connection.up:
            return False
        topic = self._topics.mail(topics.HUB, "telemetry", self._me)
        if not self.emulation.shares_clock:
            return port.connection.publish(topic, payload)
        self.emulation.carry_telemetry(node, len(payload), partial(port.connection.publish, topic, payload))
        return True

    def carry_out(self, effect: Send | Watch | Unwatch) -> None:
        """Packets wait for `flush`, so that those to one neighbour share a message."""
        if isinstance(effect, Send):
            self._outgoing[effect.hop, wire.lane_of(effect.packet.body)].append(effect.packet)
        elif isinstance(effect, Watch):
            self._watch(effect.node)
        else:
            self._unwatch(effect.node)

    def flush(self) -> None:
        if not self._outgoing:
            return
        outgoing, self._outgoing = self._outgoing, defaultdict(list)
        sent = self._loop.time() if self.emulation.shares_clock else None
        for (hop, lane), packets in outgoing.items():
            for packet in packets:
                packet.sent = sent
            node = topics.id_of(hop) if hop.startswith("node/") else self._home or ""
            board, topic = (
                self._bulk if lane == "state" else self._main,
                self._topics.mail(hop, lane, self._me),
            )
            # A report is superseded in a moment, so it is not worth an acknowledgement.
            qos = int(lane == "control" and not all(isinstance(packet.body, Report) for packet in packets))
            for payload in wire.encode(lane, packets):
                board.publish(node, topic, payload, qos)
                if node != self._home:
                    self._sent_bytes[lane] += len(payload)
        self._main.flush()
        self._bulk.flush()

    def listen(self, topic: str, handler: MessageHandler) -> None:
        """For a device, before its first connection: subscribes on every broker that it connects to."""
        self._mail[topic] = handler

    def keep_in_touch(self, node: str) -> bool:
        """Keeps a connection to the node's broker open for a while, and says whether it is up."""
        port = self._main.port(node)
        if port is not None:
            port.used_at = self._loop.time()
        return port is not None and port.connection.up

    def rediscover(self) -> None:
        """To be called when the directory has changed: nodes may have left it, or moved."""
        self._main.prune()
        self._bulk.prune()
        for node in self._failure_detector.nodes:
            port = self._main.port(node)
            if port is None:
                self._failure_detector.down(node)
            elif node not in port.holders:
                self._watch(node)

    def close(self) -> None:
        self._failure_detector.close()
        self._main.close()
        self._bulk.close()

    def drop(self, sender: str, why: str) -> None:
        self.dropped += 1
        if self._loop.time() >= self._next_complaint_at:
            self._next_complaint_at = self._loop.time() + _COMPLAIN_EVERY_S
            log.warning("dropped a message from %r (%d so far): %.200s", sender, self.dropped, why)

    def _received(self, lane: Lane, topic: str, payload: bytes) -> None:
        sender = Topics.sender(topic)
        if is_device := sender.startswith("device/"):
            self.on_device_message(sender, len(payload))
        if is_device and not self._is_within_rate(sender):
            self.drop(sender, "it sends faster than `limits.device_messages_per_s`")
            return
        try:
            packets = wire.decode(lane, payload)
        except wire.MalformedError as error:
            self.drop(sender, str(error))
            return
        if packets:
            deliver = partial(self._deliver, sender, packets)
            self.emulation.carry(
                sender, "state" if lane == "state" else "main", len(payload), packets[0].sent, deliver
            )

    def _deliver(self, sender: str, packets: list[Packet]) -> None:
        # It may have waited behind a backlog since before the cut.
        if self.emulation.is_cut(topics.id_of(sender)):
            return
        if sender.startswith("node/"):
            self._heard(sender[5:])
        self._tell([Received(sender, packet) for packet in packets])

    def _heard(self, node: str) -> None:
        self._failure_detector.heard(node)
        # A node's mail comes by its own broker, which says nothing of the connection to the sender's.
        if self._home is None and (port := self._main.port(node)):
            port.heard_at = self._loop.time()

    def _part_arrived(self, node: str) -> None:
        """The node's heartbeats wait behind it. Only a device gets mail where it gets heartbeats."""
        if self._home is None and not self.emulation.is_cut(node):
            self._heard(node)

    def _is_within_rate(self, sender: str) -> bool:
        """A token bucket that holds one second's worth."""
        rate, now = self._site.limits.device_messages_per_s, self._loop.time()
        if len(self._allowance) > 100_000:
            self._allowance.clear()
        tokens, at = self._allowance.get(sender, (rate, now))
        tokens = min(rate, tokens + (now - at) * rate)
        self._allowance[sender] = tokens - (tokens >= 1), now
        return tokens >= 1

    def _watch(self, node: str) -> None:
        self._failure_detector.add(node)
        port = self._main.port(node)
        if port is None or port.has_failed:
            self._loop.call_soon(self._failure_detector.down, node)
        if port is not None:
            port.holders.add(node)
            port.connection.subscribe(self._topics.presence(node), partial(self._heartbeat, node))

    def _unwatch(self, node: str) -> None:
        self._failure_detector.remove(node)
        port = self._main.port(node)
        if port is not None and node in port.holders:
            port.holders.remove(node)
            port.used_at = self._loop.time()
            port.connection.unsubscribe(self._topics.presence(node))

    def _disconnected(self, node: str) -> None:
        self.emulation.disconnected(node)
        self._failure_detector.down(node)

    def _heartbeat(self, node: str, _topic: str, payload: bytes) -> None:
        self.emulation.carry_heartbeat(node, len(payload), partial(self._heartbeat_arrived, node, payload))

    def _heartbeat_arrived(self, node: str, payload: bytes) -> None:
        if port := self._main.port(node):
            port.heard_at = self._loop.time()
        presence = wire.decode_presence(payload)
        if presence is None:
            self.drop(topics.node(node), "its presence is malformed")
        elif not self.emulation.is_cut(node):
            self._failure_detector.presence(node, presence)

    def _suspect_connection(self, node: str) -> None:
        """After a partition or a change of network, a new connection is up long before TCP's next retry."""
        port = self._main.port(node)
        if (
            port
            and self._home not in port.holders
            and self._loop.time() - port.heard_at > 1.9 * self._site.timing.silence_s
        ):
            self._main.reconnect(node)
            self._bulk.reconnect(node)
