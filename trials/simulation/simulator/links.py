"""The simulator's network: state takes the time that its size calls for, and messages are counted."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise

from msgspec.structs import replace

from fogtrail.network import demand
from fogtrail.network.model import LinkModel
from fogtrail.network.trace import LinkTrace
from fogtrail.protocol import topics
from fogtrail.protocol.control import Packet
from fogtrail.protocol.state import Chunk
from fogtrail.protocol.topics import Lane
from fogtrail.site import Site
from trials.simulation.simulator.bulk import BulkTransfer, BulkWindow
from trials.simulation.simulator.measured import MeasuredLinks, Measurements
from trials.simulation.simulator.state import DIRTY, weight_bytes
from trials.simulation.virtual.network import Network
from trials.simulation.virtual.streams import VirtualStream
from trials.simulation.virtual.timeline import Timeline

# On a link this fast, all the state that a transfer has under way holds a task up for 2 ms at most. The
# simulator neglects that, and sends state there as the paper does: whole, and hop by hop.
FAST_MBPS = 4000.0
# The device, its session, the module, the two copies' epochs, and the transfer's number.
_TransferKey = tuple[str, int, str, int, int, int]
# A chunk's sender on one hop, its transfer, and its index.
_Part = tuple[str, _TransferKey, int]


class SimulatedNetwork(Network):
    """The simulation gives it `route`, `is_wanted` and `on_link_change` before anything is sent."""

    def __init__(self, site: Site, timeline: Timeline, measured: Measurements) -> None:
        self._measured = measured
        super().__init__(site, timeline, measured.traces)
        # What each address has received, whether for itself or to pass on.
        self.received: Counter[str] = Counter()
        # The nodes from one to another, both included, or None if there is no way.
        self.route: Callable[[str, str], list[str] | None] = lambda one, other: [one, other]
        # Whether the device's plan still has both ends of a chunk.
        self.is_wanted: Callable[[Chunk], bool] = lambda _: True
        # Hears the id of a device whose radio has changed its node or its rate.
        self.on_link_change: Callable[[str], None] = lambda _: None
        self._weightless: set[_TransferKey] = set()
        self._first_checkpoints: dict[tuple[str, int, str], int] = {}
        self._transfers: dict[_TransferKey, BulkTransfer] = {}
        self._windows: dict[tuple[str, str], BulkWindow] = {}
        # For each heavy chunk that has been sent, whether it has yet to leave that hop; and those that came in slices.
        self._is_under_way: dict[_Part, bool] = {}
        self._arrived: set[tuple[_TransferKey, int]] = set()
        self._checkpoints: set[_TransferKey] = set()
        # By device, module and node: the snapshots sent to a backup there, and their sizes or their transfers.
        self._snapshots: dict[tuple[str, str, str], list[int | BulkTransfer]] = {}
        self._wire_free_at: dict[tuple[str, str, bool], float] = {}
        self._seconds_per_byte: dict[tuple[str, str], float] = {}

    @property
    def now(self) -> float:
        return self._timeline.now

    def size_bytes(self, lane: Lane, packet: Packet) -> int:
        return demand.ACK_BYTES if lane == "state" else demand.CONTROL_BYTES

    def send(self, sender: str, hop: str, packet: Packet) -> None:
        chunk = packet.body
        if isinstance(chunk, Chunk):
            key = chunk.device, chunk.session, chunk.module, chunk.from_epoch, chunk.to_epoch, chunk.transfer
            if chunk.header:
                self._note_header(key, chunk, packet.to)
            is_heavy = key not in self._weightless and weight_bytes(chunk)
            if is_heavy and not self._send_heavy(sender, hop, packet, key):
                return
        super().send(sender, hop, packet)

    def deliver(self, sender: str, hop: str, packet: Packet) -> None:
        self.received[hop] += 1
        super().deliver(sender, hop, packet)

    def link_changed(self, device: str) -> None:
        super().link_changed(device)
        self.on_link_change(device)

    def fault_delay_s(self, sender: str, receiver: str, interval_s: float = 0.0) -> float | None:
        """None over a cut link, or to a dead node. A loss shows with the next message, and is asked for."""
        if not self.parties[receiver].is_listening:
            return None
        if not self._impairments:
            return 0.0
        extra_s, arriving = 0.0, 1.0
        for delay_s, loss in self._impairments_between(sender, receiver):
            extra_s, arriving = extra_s + delay_s, arriving * (1 - loss)
        if not arriving:
            return None
        return extra_s + (1 / arriving - 1) * (interval_s + 2 * (extra_s + self.delay_s(sender, receiver)))

    def window(self, sender: str, receiver: str) -> BulkWindow:
        return self._windows.get((sender, receiver)) or self._windows.setdefault(
            (sender, receiver), BulkWindow(self._timeline)
        )

    def count_state(self, sender: str, size_bytes: int) -> None:
        self.sent_bytes[sender]["state"] += size_bytes

    def take_snapshot_bytes(self, device: str, module: str, node: str) -> int:
        """What has arrived of the last snapshot for the backup on that node. It is told once."""
        parts = self._snapshots.pop((device, module, node), ())
        return sum(part if isinstance(part, int) else part.arrived_bytes for part in parts)

    def seconds_per_byte(self, sender: str, receiver: str) -> float:
        """Between two nodes' addresses, on the slowest of the links that join them."""
        known = self._seconds_per_byte.get((sender, receiver))
        if known is None:
            legs = self.model.path(topics.id_of(sender), topics.id_of(receiver)).legs(0.0) or ()
            known = self._seconds_per_byte[sender, receiver] = max(leg.seconds_per_byte for leg in legs)
        return known

    def is_fast(self, route: Sequence[str]) -> bool:
        return all(self.seconds_per_byte(*hop) <= 8e-6 / FAST_MBPS for hop in pairwise(route))

    def _new_model(self, site: Site, traces: Mapping[str, LinkTrace]) -> LinkModel:
        return MeasuredLinks(site, traces, self._measured)

    def _new_stream(self, sender: str, hop: str) -> VirtualStream:
        """Tasks and state keep to their windows, and nobody would ask again for what was dropped."""
        stream = super()._new_stream(sender, hop)
        stream.stream.most_waiting_bytes = math.inf
        return stream

    def _note_header(self, key: _TransferKey, chunk: Chunk, node: str) -> None:
        """An instance's first checkpoint is of a state that has yet to grow. `Checkpoints` sends the later changes."""
        assert chunk.header is not None
        if chunk.header.purpose == "checkpoint":
            first = self._first_checkpoints.setdefault(key[:3], chunk.to_epoch)
            if first == chunk.to_epoch or chunk.header.since is not None:
                self._weightless.add(key)
            elif key not in self._checkpoints:
                self._checkpoints.add(key)
                self._snapshots[chunk.device, chunk.module, node] = []

    def _send_heavy(self, sender: str, hop: str, packet: Packet, key: _TransferKey) -> bool:
        """Says whether the packet may go on as a small one, since its weight has crossed before."""
        chunk = packet.body
        assert isinstance(chunk, Chunk)
        part = sender, key, chunk.index
        if (key, chunk.index) in self._arrived or self._is_under_way.get(part) is False:
            return True
        onward = self.route(topics.id_of(hop), packet.to)
        if onward is None or self.fault_delay_s(sender, hop) is None:
            return False
        route = [sender, *map(topics.node, onward)]
        snapshot = (
            self._snapshots.get((chunk.device, chunk.module, packet.to), [])
            if key in self._checkpoints
            else []
        )
        if part in self._is_under_way:
            # Real chunks would keep arriving, and show that the transfer is alive.
            super().send(sender, hop, replace(packet, body=replace(chunk, transfer=0, pieces=[])))
        elif key not in self._transfers and self.is_fast(route):
            self._send_whole(sender, hop, packet, part)
            if len(route) == 2:
                snapshot.append(weight_bytes(chunk))
        else:
            if key not in self._transfers:
                self._transfers[key] = BulkTransfer(self, self._timeline, partial(self.is_wanted, chunk))
                snapshot.append(self._transfers[key])
            self._transfers[key].add(weight_bytes(chunk), partial(self._slices_arrived, route, packet, part))
        self._is_under_way[part] = True
        if key in self._transfers:
            self._transfers[key].resume(route)
        return False

    def _slices_arrived(self, route: list[str], packet: Packet, part: _Part) -> None:
        self._arrived.add(part[1:])
        self.deliver(route[-2], route[-1], packet)

    def _send_whole(self, sender: str, hop: str, packet: Packet, part: _Part) -> None:
        """Real transfers share a link chunk by chunk, so a small one delays a large one, but does not wait for it."""
        chunk, now = packet.body, self._timeline.now
        assert isinstance(chunk, Chunk)
        size, is_small, free_at = weight_bytes(chunk), chunk.pieces[0].key == DIRTY, self._wire_free_at
        self.count_state(sender, size)
        # A checkpoint goes on in the background, and holds up no move.
        takes_s = 0.0 if part[1] in self._checkpoints else size * self.seconds_per_byte(sender, hop)
        for queue in {is_small, False} if takes_s else ():
            free_at[sender, hop, queue] = max(now, free_at.get((sender, hop, queue), 0.0)) + takes_s
        sent_at = free_at[sender, hop, is_small] if takes_s else now
        self._timeline.at(sent_at, self._whole_sent, sender, hop, packet, part)

    def _whole_sent(self, sender: str, hop: str, packet: Packet, part: _Part) -> None:
        self._is_under_way[part] = False
        super().send(sender, hop, packet)
