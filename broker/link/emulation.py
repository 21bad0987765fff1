"""Link delay, bandwidth and faults, applied to what arrives. Not every kernel has netem."""

import asyncio
import random
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

from broker.link.orders import Impair
from broker.loop import Waker
from fogtrail.costs import seconds_per_byte
from fogtrail.protocol import topics
from fogtrail.site import Node, Site, share_cluster

# A real link's queue overflows too.
_LONGEST_QUEUE_S = 10.0


class Line(NamedTuple):
    delay_s: float
    seconds_per_byte: float


def line_between(site: Site, sender: Node | None, receiver: Node | None) -> Line:
    """None stands for a device."""
    links = site.links
    if sender is None or receiver is None:
        mbps = links.device_up_mbps if sender is None else links.device_down_mbps
        return Line(links.device_ms / 1000, seconds_per_byte(mbps))
    delay_ms = links.between_ms(
        sender.level, receiver.level, members=share_cluster(sender, receiver, site.clusters)
    )
    return Line(delay_ms / 1000, seconds_per_byte(links.node_mbps))


class _Queue:
    """What is on its way over one line, in order."""

    def __init__(self) -> None:
        self.busy_until = 0.0
        self._waiting: deque[tuple[float, Callable[[], None]]] = deque()
        self._waker, self._time = Waker(self._deliver), asyncio.get_running_loop().time

    def add(self, due: float, deliver: Callable[[], None]) -> None:
        if not self._waiting and due <= self._time():
            deliver()
        else:
            self._waiting.append((due, deliver))
            self._waker.wake_at(self._waiting[0][0])

    def _deliver(self) -> None:
        # One at a time, so that a burst of chunks does not hold up the tasks.
        _, deliver = self._waiting.popleft()
        if self._waiting:
            self._waker.wake_at(self._waiting[0][0])
        deliver()


class Emulation:
    """`everywhere` is for local runs. In the field, only the links that the site names are emulated."""

    def __init__(self, site: Site, nodes: Mapping[str, Node], me: str, *, everywhere: bool) -> None:
        self.shares_clock = everywhere
        self._site, self._nodes, self._me = site, nodes, self._node_at(nodes, me)
        self._lines: dict[str, Line | None] = {}
        self._queues: dict[tuple[str, bool], _Queue] = {}
        self._impairments: dict[str | None, Impair] = {}
        self._random = random.Random(f"{site.seed}/{me}")
        self._time = asyncio.get_running_loop().time

    def impair(self, order: Impair) -> None:
        self._impairments[order.peer] = order
        if not (order.loss or order.delay_ms):
            del self._impairments[order.peer]

    def is_cut(self, peer_id: str) -> bool:
        return any(order.loss >= 1 for order in self._impairments_of(peer_id))

    def carry(
        self, sender: str, is_bulk: bool, size: int, sent: float | None, deliver: Callable[[], None]
    ) -> None:
        """State queues apart from tasks and control, as under fair queueing; each has the full bandwidth."""
        extra_s = 0.0
        for order in self._impairments_of(topics.id_of(sender)) if self._impairments else ():
            if self._random.random() < order.loss:
                return
            extra_s += order.delay_ms / 1000
        if sender not in self._lines:
            self._lines[sender] = self._line_from(sender)
        line = self._lines[sender]
        if line is None:
            deliver()
            return
        now = self._time()
        queue = self._queues.get((sender, is_bulk)) or self._queues.setdefault((sender, is_bulk), _Queue())
        if queue.busy_until - now < _LONGEST_QUEUE_S:
            start = min(now, sent) if sent is not None and self.shares_clock else now
            queue.busy_until = max(start, queue.busy_until) + size * line.seconds_per_byte
            queue.add(queue.busy_until + line.delay_s + extra_s, deliver)

    def _impairments_of(self, peer_id: str) -> list[Impair]:
        return [order for key in (peer_id, None) if (order := self._impairments.get(key))]

    def _line_from(self, sender: str) -> Line | None:
        ends = self._node_at(self._nodes, sender), self._me
        from_level = self._site.links.emulate_from_level
        is_named = from_level is not None and any(end and end.level >= from_level for end in ends)
        return (
            line_between(self._site, *ends)
            if sender != topics.HUB and (self.shares_clock or is_named)
            else None
        )

    @staticmethod
    def _node_at(nodes: Mapping[str, Node], address: str) -> Node | None:
        return nodes.get(topics.id_of(address)) if address.startswith("node/") else None
