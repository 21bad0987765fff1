"""Moves a snapshot between two copies, in chunks, with a small window and resending."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from edge_node.engines.context import Context
from edge_node.engines.state_mirror import Changes
from fogtrail.agenda import Alarm
from fogtrail.protocol.plan import Copy
from fogtrail.protocol.state import Chunk, Got, Header, Mismatch, Piece, StateBody
from fogtrail.protocol.tasks import Item

# In units of `limits.chunk_kb`, so 1 MiB by default: enough to fill a 50 ms round trip at 20 MB/s, and soon
# handled on arrival.
WINDOW = 16
# A chunk costs more to handle than its bytes do. So on a link that carries a whole window in this time, where
# a larger one holds nothing up, it takes several units.
_FAST_S = 0.15
_MOST_UNITS, _MOST_CHUNK_KB = 4, 256
# What a key or an output adds to a chunk besides its own bytes, roughly.
_ENTRY_BYTES = 16


@dataclass
class StateChannel:
    """The line from one copy of an instance's state to another."""

    context: Context
    device: str
    session: int
    module: str
    epoch: int
    peer: Copy
    transfers: int = 0

    @property
    def address(self) -> tuple[str, int, str, int, int]:
        """The first fields of every message on this line."""
        return self.device, self.session, self.module, self.epoch, self.peer.epoch

    def send(self, message: StateBody) -> None:
        self.context.send(self.peer.node, message)


class TransferSender:
    """One transfer. It never gives up by itself: the plan says when the other end no longer matters."""

    def __init__(
        self,
        channel: StateChannel,
        header: Header,
        outputs: list[tuple[int, Item]],
        changes: Changes,
        on_done: Callable[[], None],
    ) -> None:
        channel.transfers += 1
        self.number, self.header, self.window = channel.transfers, header, WINDOW
        self._channel, self._on_done = channel, on_done
        self._outputs, self._changes = deque(outputs), changes
        self._keys = deque(changes)
        self._rest_of_value: deque[Piece] = deque()
        self._unacknowledged: dict[int, Chunk] = {}
        self._sent = self._complete = 0
        # For each chunk from `_complete` on: its units, and when it was first sent.
        self._in_flight: deque[tuple[int, float]] = deque()
        self._units = 1
        self._has_more = True
        self._retry_s = self._patience_s = 2 * channel.context.settings.timing.retry_s
        self._alarm = Alarm(channel.context.agenda, self._resend)
        self._alarm.set(self._patience_s)
        self._fill()

    def hurry(self, key: str) -> None:
        if key in self._changes:
            self._keys.appendleft(key)
            if self._has_more and len(self._in_flight) < 2 * WINDOW:
                self._send_next(1)

    def got(self, got: Got) -> None:
        if got.transfer != self.number or not self._unacknowledged:
            return
        if got.complete > self._complete:
            self._advance(min(got.complete, self._sent))
            self._alarm.reset(self._patience_s)
        # The oldest chunk stays until `complete` passes it, so that there is always one to resend.
        for index in [
            i for i in self._unacknowledged if i < self._complete or i == got.index > self._complete
        ]:
            del self._unacknowledged[index]
        self._fill()
        if self._complete == self._sent:
            self.cancel()
            self._on_done()

    def cancel(self) -> None:
        self._alarm.cancel()
        self._unacknowledged, self._changes, self._has_more = {}, {}, False

    def _resend(self) -> None:
        for chunk in self._unacknowledged.values():
            self._channel.send(chunk)
        self._patience_s = min(1.5 * self._patience_s, 3 * self._retry_s)
        self._alarm.set(self._patience_s)

    def _advance(self, complete: int) -> None:
        context = self._channel.context
        while self._complete < complete:
            _, sent_at = self._in_flight.popleft()
            self._complete += 1
            is_fast = self._complete >= self.window == WINDOW and context.now - sent_at < _FAST_S
            self._units = (
                min(_MOST_UNITS, _MOST_CHUNK_KB // context.settings.limits.chunk_kb) if is_fast else 1
            )

    def _fill(self) -> None:
        while self._has_more and sum(units for units, _ in self._in_flight) + self._units <= self.window:
            self._send_next(self._units)

    def _send_next(self, units: int) -> None:
        outputs, pieces = self._next_content(units)
        self._has_more = bool(self._outputs or self._rest_of_value or self._changes)
        header = None if self._sent else self.header
        items, stamps = [(seq, item[:4]) for seq, item in outputs], [item[4] for _, item in outputs]
        chunk = Chunk(
            *self._channel.address, self.number, self._sent, header, items, pieces, not self._has_more, stamps
        )
        self._unacknowledged[self._sent] = chunk
        self._in_flight.append((units, self._channel.context.now))
        self._sent += 1
        self._channel.send(chunk)

    def _next_content(self, units: int) -> tuple[list[tuple[int, Item]], list[Piece]]:
        chunk_bytes = self._channel.context.settings.limits.chunk_kb * 1024
        room, outputs, pieces = units * chunk_bytes, [], []
        while self._outputs and room > 0:
            outputs.append(self._outputs.popleft())
            room -= len(outputs[-1][1][0]) + _ENTRY_BYTES
        while room > 0 and (self._rest_of_value or self._changes):
            if self._rest_of_value:
                pieces.append(self._rest_of_value.popleft())
                room -= len(pieces[-1].data) + len(pieces[-1].key) + _ENTRY_BYTES
            elif (key := self._keys.popleft()) in self._changes:
                self._rest_of_value.extend(_split(key, *self._changes.pop(key), chunk_bytes))
        return outputs, pieces


def _split(key: str, changed_at: int, value: bytes | None, chunk_bytes: int) -> list[Piece]:
    if value is None:
        return [Piece(key, changed_at, None, b"")]
    # A little over, so that a value of exactly one chunk is not split for the sake of its own header.
    step = chunk_bytes + _ENTRY_BYTES
    return [
        Piece(key, changed_at, len(value), value[at : at + step]) for at in range(0, len(value) or 1, step)
    ]


class Sink(Protocol):
    """Takes each transfer in order: `begin`, any number of `take`, and `finish`."""

    def begin(self, header: Header) -> bool:
        """False refuses the transfer."""

    def take(self, header: Header, outputs: list[tuple[int, Item]], changes: Changes) -> None: ...

    def finish(self, header: Header) -> None: ...

    def holds(self, header: Header) -> int | None:
        """For a refused transfer: the position from which changes would apply, if any."""


class TransferReceiver:
    """Puts the chunks of one channel in order. A newer transfer replaces an unfinished one."""

    def __init__(self, channel: StateChannel, sink: Sink) -> None:
        self.channel, self._sink = channel, sink
        self.received_bytes = 0
        self._start(0)

    def _start(self, number: int) -> None:
        self._number, self._complete = number, 0
        self._header: Header | None = None
        self._early: dict[int, Chunk] = {}
        self._parts: list[bytes] = []
        self._parts_bytes = 0

    def receive(self, chunk: Chunk) -> None:
        if chunk.transfer > self._number:
            self._start(chunk.transfer)
        if chunk.transfer < self._number or chunk.index >= self._complete + 2 * WINDOW:
            return
        if chunk.header and self._header is None:
            if not self._sink.begin(chunk.header):
                self.channel.send(
                    Mismatch(*self.channel.address, chunk.transfer, self._sink.holds(chunk.header))
                )
                return
            self._header = chunk.header
        if chunk.index >= self._complete:
            self._early[chunk.index] = chunk
        in_order = []
        while self._complete in self._early:
            in_order.append(self._early.pop(self._complete))
            self._complete += 1
        self.channel.send(Got(*self.channel.address, chunk.transfer, chunk.index, self._complete))
        for each in in_order:
            assert self._header is not None
            stamps = iter(each.stamps)
            outputs = [(seq, (*item, next(stamps, b""))) for seq, item in each.outputs]
            self._sink.take(self._header, outputs, self._whole_values(each))
            if each.last:
                self._sink.finish(self._header)

    def _whole_values(self, chunk: Chunk) -> Changes:
        changes: Changes = {}
        self.received_bytes += sum(len(item[0]) for _, item in chunk.outputs)
        for piece in chunk.pieces:
            self.received_bytes += len(piece.key) + len(piece.data)
            self._parts.append(piece.data)
            self._parts_bytes += len(piece.data)
            if self._parts_bytes >= (piece.size or 0):
                value = self._parts[0] if len(self._parts) == 1 else b"".join(self._parts)
                changes[piece.key] = piece.changed_at, None if piece.size is None else value
                self._parts, self._parts_bytes = [], 0
        return changes
