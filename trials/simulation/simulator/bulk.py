"""State on its way over slow links in the simulator, where one message stands for thousands of chunks."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Protocol

from broker.link.emulation import Channel
from edge_node.engines.pacing.congestion import CHUNK_S
from fogtrail.network.shared_link import wire_bytes
from trials.simulation.virtual.streams import Message, VirtualStream
from trials.simulation.virtual.timeline import Timeline

# A real transfer keeps three chunks waiting on its route. Here that is one slice, which is a third of the work.
_SLICE_S, _SMALLEST_SLICE_BYTES = 3 * CHUNK_S, 12 << 10


class BulkCarrier(Protocol):
    def stream(self, sender: str, hop: str, channel: Channel) -> VirtualStream: ...

    def delay_s(self, sender: str, receiver: str) -> float: ...

    def seconds_per_byte(self, sender: str, receiver: str) -> float: ...

    def fault_delay_s(self, sender: str, receiver: str) -> float | None:
        """None if nothing gets through."""

    def window(self, sender: str, receiver: str) -> "BulkWindow": ...

    def count_state(self, sender: str, size_bytes: int) -> None: ...


class BulkTransfer:
    """Parts of a state, sent in order and in slices, so that all hops of the route work at the same time.

    It stops when a slice is lost or `is_wanted` fails, and `resume` goes on from the last slice that arrived.
    """

    def __init__(self, carrier: BulkCarrier, timeline: Timeline, is_wanted: Callable[[], bool]) -> None:
        self._carrier, self._timeline, self._is_wanted = carrier, timeline, is_wanted
        # The byte after each part, and what to tell when all before it has arrived.
        self._parts: deque[tuple[int, Callable[[], None]]] = deque()
        self._size = self._sent = self._arrived = self._acknowledged = 0
        # Addresses. None while it is stopped; slices that were sent on another no longer count.
        self._route: list[str] | None = None
        self._window: BulkWindow
        self._slice_bytes, self._rate = 0, 1.0

    @property
    def arrived_bytes(self) -> int:
        return self._arrived

    def add(self, size_bytes: int, on_arrived: Callable[[], None]) -> None:
        self._size += size_bytes
        self._parts.append((self._size, on_arrived))

    def resume(self, route: Sequence[str]) -> None:
        if self._route is None:
            self._route, self._window = list(route), self._carrier.window(route[0], route[-1])
            self._sent = self._acknowledged = self._arrived
            self._rate = rate = 1 / max(self._carrier.seconds_per_byte(*hop) for hop in pairwise(route))
            round_trip_s = 2 * sum(map(self._carrier.delay_s, route, route[1:]))
            self._slice_bytes = max(_SMALLEST_SLICE_BYTES, round(rate * _SLICE_S))
            self._window.size_bytes = round(rate * round_trip_s) + (len(route) - 1) * self._slice_bytes
        self._window.join(self)

    @property
    def unacknowledged_bytes(self) -> int:
        return self._sent - self._acknowledged

    @property
    def has_more(self) -> bool:
        return self._sent < self._size

    def send_slice(self, leaves_at: float) -> float:
        """Gives the time at which the next may leave."""
        part_end = next(end for end, _ in self._parts if end > self._sent)
        size = min(self._slice_bytes, part_end - self._sent)
        self._sent += size
        self._timeline.at(leaves_at, self._pass, self._route, 0, size)
        return leaves_at + size / self._rate

    def _pass(self, route: list[str], passed: int, size: int) -> None:
        if route is not self._route:
            return
        if passed == len(route) - 1:
            self._arrive(route, size)
            return
        sender, hop = route[passed : passed + 2]
        extra_s = self._carrier.fault_delay_s(sender, hop)
        if extra_s is None:
            self._stop(route)
            return
        self._carrier.count_state(sender, size)
        onward = partial(self._pass, route, passed + 1, size)
        message = Message(self._timeline, onward, partial(self._stop, route))
        self._carrier.stream(sender, hop, "state").send(wire_bytes(size), message, extra_s)

    def _arrive(self, route: list[str], size: int) -> None:
        self._arrived += size
        back_s = sum(map(self._carrier.delay_s, route[1:], route))
        self._timeline.after(back_s, self._acknowledge, route, self._arrived)
        while self._parts and self._parts[0][0] <= self._arrived:
            self._parts.popleft()[1]()

    def _acknowledge(self, route: list[str], arrived: int) -> None:
        if route is self._route:
            self._acknowledged = arrived
            if not self._is_wanted():
                self._stop(route)
            elif arrived == self._size:
                self._window.leave(self)
            else:
                self._window.fill()

    def _stop(self, route: list[str]) -> None:
        if route is self._route:
            self._route = None
            self._window.leave(self)


class BulkWindow:
    """What may be under way from one node to another. As under the real pacer, all their transfers share it."""

    def __init__(self, timeline: Timeline) -> None:
        self.size_bytes = 0
        self._timeline, self._next_at = timeline, 0.0
        # The next to send comes first.
        self._transfers: deque[BulkTransfer] = deque()

    def join(self, transfer: BulkTransfer) -> None:
        if transfer not in self._transfers:
            self._transfers.append(transfer)
        self.fill()

    def leave(self, transfer: BulkTransfer) -> None:
        if transfer in self._transfers:
            self._transfers.remove(transfer)
        self.fill()

    def fill(self) -> None:
        transfers, passed = self._transfers, 0
        under_way = sum([transfer.unacknowledged_bytes for transfer in transfers])
        while passed < len(transfers) and under_way < self.size_bytes:
            transfer, passed = transfers[0], passed + 1
            transfers.rotate(-1)
            if transfer.has_more:
                under_way, passed = under_way - transfer.unacknowledged_bytes, 0
                self._next_at = transfer.send_slice(max(self._next_at, self._timeline.now))
                under_way += transfer.unacknowledged_bytes
