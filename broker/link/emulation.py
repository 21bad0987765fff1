"""The link model and link faults, applied in real time to what arrives. Not every kernel has netem."""

import asyncio
import math
import random
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Literal

from broker.link.link_table import LinkTable
from broker.link.orders import Impair, ShareLinks
from broker.loop import Waker
from fogtrail.link_traces.of_site import load_trace
from fogtrail.network.model import HUB, LinkModel
from fogtrail.network.shared_link import wire_bytes
from fogtrail.network.stream import Stream
from fogtrail.protocol import topics
from fogtrail.site import Node, Site

# Each stands for a TCP connection of its own. Tasks and control share `main`.
Channel = Literal["main", "state", "presence", "telemetry"]
Deliver = Callable[[], object]
# Another process says when a device has a link again.
_POLL_S = 0.02


class _EmulatedStream:
    """A stream of the model, and the messages that have left its links but not yet arrived."""

    def __init__(self, model: LinkModel, sender: str, receiver: str, chance: random.Random) -> None:
        self._arriving: deque[tuple[float, Deliver]] = deque()
        self._stream: Stream[Deliver] = model.stream(
            sender, receiver, chance, lambda due, deliver: self._arriving.append((due, deliver))
        )
        self._waker, self._time = Waker(self._run), asyncio.get_running_loop().time

    def send(self, sent: float, size: int, deliver: Deliver, extra_s: float = 0.0) -> None:
        was_idle = not self._arriving
        self._stream.send(sent, wire_bytes(size), deliver, extra_s)
        if was_idle:
            self._run()
        elif self._stream.deadline is not None:
            self._waker.wake_at(self._stream.deadline)

    def reset(self) -> None:
        self._stream.reset()
        self._arriving.clear()

    def _run(self) -> None:
        stream, arriving, now = self._stream, self._arriving, self._time()
        if stream.deadline == math.inf:
            stream.advance(now)
        # At the times that it asked for, so that a late wake-up costs the link none of its capacity.
        while stream.deadline is not None and stream.deadline <= now:
            stream.advance(stream.deadline)
        # One at a time, so that a burst of chunks does not hold up the tasks.
        deliver = arriving.popleft()[1] if arriving and arriving[0][0] <= now else None
        if arriving:
            self._waker.wake_at(arriving[0][0])
        if stream.deadline is not None:
            self._waker.wake_at(now + _POLL_S if stream.deadline == math.inf else stream.deadline)
        if deliver:
            deliver()


class Emulation:
    """One party's view of the emulated links. `me` is its address.

    `everywhere` is for local runs. In the field, only the links that the site names are emulated.
    """

    def __init__(self, site: Site, nodes: Mapping[str, Node], me: str, *, everywhere: bool) -> None:
        self.shares_clock = everywhere
        self._site, self._nodes, self._me = site, nodes, me
        self._model = LinkModel(site, nodes=nodes, has_backhauls=everywhere)
        self._streams: dict[tuple[str, str, Channel], _EmulatedStream | None] = {}
        self._impairments: dict[str | None, Impair] = {}
        self._random = random.Random(f"{site.seed}/{me}")
        self._time = asyncio.get_running_loop().time

    def impair(self, order: Impair) -> None:
        self._impairments[order.peer] = order
        if not (order.loss or order.delay_ms):
            del self._impairments[order.peer]

    def share(self, order: ShareLinks) -> None:
        table = LinkTable(Path(order.table), order.nodes, order.devices)
        mine = topics.id_of(self._me) if self._me.startswith("device/") else None
        traces = {
            name: load_trace(Path(file))[0] for name, file in order.traces.items() if mine in (None, name)
        }
        self._model = LinkModel(self._site, traces, nodes=self._nodes, memory=table.cells)
        self._streams = {}

    def associate(self, node: str | None, mbps: float, usable_at: float) -> None:
        """For a device under the radio model."""
        self._model.associate(topics.id_of(self._me), node, mbps, usable_at)

    def begin_trace(self, at: float) -> None:
        """For a device: the time of its first task."""
        self._model.begin_trace(topics.id_of(self._me), at)

    def is_cut(self, peer_id: str) -> bool:
        return bool(self._impairments) and any(order.loss >= 1 for order in self._impairments_of(peer_id))

    def carry(self, sender: str, channel: Channel, size: int, sent: float | None, deliver: Deliver) -> None:
        extra_s = 0.0
        for order in self._impairments_of(topics.id_of(sender)) if self._impairments else ():
            if self._random.random() < order.loss:
                return
            extra_s += order.delay_ms / 1000
        stream = self._stream(sender, self._me, channel)
        if stream is None:
            deliver()
            return
        now = self._time()
        stream.send(min(now, sent) if sent is not None and self.shares_clock else now, size, deliver, extra_s)

    def carry_heartbeat(self, node: str, size: int, deliver: Deliver) -> None:
        """A device has one connection to the node's broker, so there a heartbeat waits behind its results."""
        channel: Channel = "presence" if self._me.startswith("node/") else "main"
        self._pass(topics.node(node), self._me, channel, size, deliver)

    def carry_telemetry(self, node: str, size: int, publish: Deliver) -> None:
        """The sender applies this one, since the recorder emulates nothing. It goes through the node's broker."""
        onward = partial(self._pass, topics.node(node), topics.HUB, "telemetry", size, publish)
        self._pass(self._me, topics.node(node), "telemetry", size, onward)

    def disconnected(self, node: str) -> None:
        """The connection to the node's broker has broken, and what was on its way from there is lost."""
        for (sender, receiver, _), stream in self._streams.items():
            if stream and (sender, receiver) == (topics.node(node), self._me):
                stream.reset()

    def _pass(self, sender: str, receiver: str, channel: Channel, size: int, deliver: Deliver) -> None:
        stream = self._stream(sender, receiver, channel)
        if stream is None:
            deliver()
        else:
            stream.send(self._time(), size, deliver)

    def _impairments_of(self, peer_id: str) -> list[Impair]:
        return [order for key in (peer_id, None) if (order := self._impairments.get(key))]

    def _stream(self, sender: str, receiver: str, channel: Channel) -> _EmulatedStream | None:
        key = sender, receiver, channel
        if key not in self._streams:
            ends = self._end(sender), self._end(receiver)
            from_level = self._site.links.emulate_from_level or math.inf
            is_named = any(end in self._nodes and self._nodes[end].level >= from_level for end in ends)
            is_emulated = self.shares_clock or (is_named and channel != "telemetry")
            is_link = sender not in (receiver, topics.HUB)
            self._streams[key] = (
                _EmulatedStream(self._model, *ends, self._random) if is_emulated and is_link else None
            )
        return self._streams[key]

    def _end(self, address: str) -> str:
        """An id for the model. A stranger's device may bear a node's name, and must not pass for it."""
        name = topics.id_of(address)
        if address == topics.HUB:
            return HUB
        return address if address.startswith("device/") and name in self._nodes else name
