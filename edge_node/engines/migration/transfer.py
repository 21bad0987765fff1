"""Moves a snapshot between two copies, in chunks, when the link's pacer gives it a turn."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from msgspec.structs import astuple, replace

from edge_node.engines.context import Context
from edge_node.engines.migration.chunking import (
    Assembler,
    Chunker,
    Outputs,
    carried_bytes,
    entry_bytes,
    is_coded,
)
from edge_node.engines.pacing.pacer import COMPRESSING_PAYS_BELOW, HASHING_PAYS_BELOW, SentChunk, Urgency
from edge_node.engines.state_mirror import Changes
from fogtrail.agenda import Alarm
from fogtrail.protocol.plan import Copy
from fogtrail.protocol.state import Chunk, CodedChunk, Got, Header, Mismatch, Purpose, StateBody

# How many chunks a receiver keeps beyond a missing one; and how many one of the first release does.
_MOST_AHEAD, _MOST_AHEAD_RELEASED = 1024, 32
# A chunk's address, with the headers of MQTT, TCP and IP.
_ENVELOPE_BYTES = 200
_BRIEF_BYTES = 64 << 10
_URGENCIES: dict[Purpose, Urgency] = {
    "restore": Urgency.STOPPED,
    "final": Urgency.STOPPED,
    "keys": Urgency.STOPPED,
    "fill": Urgency.STOPPED,
    "inputs": Urgency.BRIEF,
    "base": Urgency.MOVE,
    "round": Urgency.MOVE,
    "checkpoint": Urgency.BACKGROUND,
}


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
    # Whether the other end, or a node on the way, reads only plain chunks. None until it has answered.
    is_plain: bool | None = None

    @property
    def address(self) -> tuple[str, int, str, int, int]:
        """The first fields of every message on this line."""
        return self.device, self.session, self.module, self.epoch, self.peer.epoch

    def send(self, message: StateBody) -> None:
        self.context.send(self.peer.node, message)


@dataclass(slots=True)
class _Unacknowledged:
    chunk: Chunk
    # Of its latest attempt.
    sent_chunk: SentChunk


class TransferSender:
    """One transfer. It never gives up by itself: the plan says when the other end no longer matters.

    A chunk is sent again when one that left after it has arrived. In silence only the oldest is, as a probe.
    While it waits for its turn it sends empty chunks, so that the receiver knows it to be alive.
    """

    def __init__(
        self,
        channel: StateChannel,
        header: Header,
        outputs: Outputs,
        changes: Changes,
        on_done: Callable[[], None],
    ) -> None:
        channel.transfers += 1
        self.number, self.header = channel.transfers, header
        self.device, self.module = channel.device, channel.module
        self._channel, self._context, self._on_done = channel, channel.context, on_done
        self._chunker = Chunker(outputs, changes)
        self.urgency = _URGENCIES[header.purpose]
        if self._chunker.left_bytes <= _BRIEF_BYTES:
            self.urgency = min(self.urgency, Urgency.BRIEF)
        # By index, in the order of their latest sending; and those that wait to be sent again.
        self._unacknowledged: dict[int, _Unacknowledged] = {}
        self._lost: dict[int, Chunk] = {}
        self._sent = self._complete = self._silences = 0
        self._has_more = self._is_open = True
        self._alarm = Alarm(self._context.agenda, self._heard_nothing)
        self._link = self._context.pacer.link(channel.peer.node)
        self._link.add(self)
        self._wait()
        self._link.fill()

    @property
    def has_chunk(self) -> bool:
        if self._silences or self._lost:
            return not self._silences
        chunker, is_plain, window = self._chunker, self._channel.is_plain, self._link.window
        # A new backup may not have its plan yet, or may refuse.
        needs_answer = self.header.purpose == "checkpoint" or chunker.next_output_bytes > window.chunk_bytes
        if is_plain is None and self._sent and window.is_paced and needs_answer:
            return False
        most_ahead = _MOST_AHEAD if is_plain is False else _MOST_AHEAD_RELEASED
        is_waiting = chunker.awaits_answer and not chunker.may_ask
        return self._has_more and self._sent < self._complete + most_ahead and not is_waiting

    def send_chunk(self) -> None:
        if self._lost:
            self._send_again(self._lost.pop(min(self._lost)))
        else:
            self._send_next(self._link.window.chunk_bytes)

    def hurry(self, key: str) -> None:
        if self._is_open and self._chunker.hurry(key) and self.has_chunk:
            self._send_next(self._link.window.chunk_bytes)

    def got(self, got: Got) -> None:
        if got.transfer != self.number or not self._is_open:
            return
        self._channel.is_plain, self._silences = got.attempt is None, 0
        arrived = self._unacknowledged.get(got.index)
        if arrived and (got.attempt or 0) == arrived.chunk.attempt:
            self._link.acknowledged(arrived.sent_chunk)
        if arrived and got.attempt in (None, arrived.chunk.attempt):
            self._note_losses(before=got.index)
        complete = min(got.complete, self._sent)
        for index in range(self._complete, complete):
            self._settle(index, got.held if index == got.index else [])
        self._complete = max(self._complete, complete)
        # The oldest chunk stays until `complete` passes it, so that there is always one to resend.
        if got.index > self._complete:
            self._settle(got.index, got.held)
        self._wait()
        if self._complete == self._sent and not self._has_more:
            self.cancel()
            self._on_done()
        self._link.fill()

    def cancel(self) -> None:
        if self._is_open:
            self._is_open = self._has_more = False
            self._alarm.cancel()
            self._stop_waiting()
            self._unacknowledged, self._lost, self._chunker = {}, {}, Chunker([], {})
            self._link.remove(self)

    def _settle(self, index: int, held: list[int]) -> None:
        chunk = self._lost.pop(index, None)
        if waiting := self._unacknowledged.pop(index, None):
            chunk = waiting.chunk
            self._link.clear(waiting.sent_chunk)
        if chunk and chunk.asks:
            self._chunker.hear(chunk.asks, held)

    def _note_losses(self, before: int) -> None:
        while (index := next(iter(self._unacknowledged))) != before:
            self._lost[index] = self._unacknowledged.pop(index).chunk

    def _stop_waiting(self) -> None:
        if self._unacknowledged:
            self._link.clear(next(reversed(self._unacknowledged.values())).sent_chunk)

    def _wait(self) -> None:
        patience_s = max(2 * self._context.settings.timing.retry_s, 2 * self._link.window.round_trip_s)
        self._alarm.reset(patience_s * min(3.0, 1.5**self._silences))

    def _heard_nothing(self) -> None:
        if self._complete == self._sent:
            self._send_next(0)
            return
        self._silences = min(self._silences + 1, 3)
        self._stop_waiting()
        waiting = self._unacknowledged.pop(self._complete, None)
        if chunk := waiting.chunk if waiting else self._lost.pop(self._complete, None):
            self._send_again(chunk)
            self._stop_waiting()
        self._wait()
        self._link.fill()

    def _send_next(self, room: int) -> None:
        chunker, window, is_plain = self._chunker, self._link.window, self._channel.is_plain
        header = None if self._sent else self.header
        chunk = Chunk(*self._channel.address, self.number, self._sent, header, [], [], False, attempt=0)
        is_able = is_plain is False and window.is_paced
        # The values of a `fill` are wanted in no fixed order.
        may_ask = is_able and chunker.may_ask and self.header.purpose != "fill"
        is_worth_asking = (
            window.peak_rate < HASHING_PAYS_BELOW and chunker.left_bytes > 2 * window.window_bytes
        )
        if room and may_ask and (is_worth_asking or chunker.has_asked):
            chunker.ask(chunk, room)
        is_slow = window.rate is not None and window.peak_rate < COMPRESSING_PAYS_BELOW
        chunker.cut(chunk, room, is_plain=is_plain if window.is_paced else True, compress=is_able and is_slow)
        self._has_more, chunk.last = chunker.has_more, not chunker.has_more
        self._sent += 1
        self._send(CodedChunk(*astuple(chunk)) if is_coded(chunk) else chunk)

    def _send_again(self, chunk: Chunk) -> None:
        self._send(replace(chunk, attempt=(chunk.attempt or 0) + 1))

    def _send(self, chunk: Chunk) -> None:
        if not self._unacknowledged:
            self._wait()
        size = carried_bytes(chunk) + entry_bytes(chunk) + _ENVELOPE_BYTES
        is_full = bool(chunk.asks) or any(piece.held for piece in chunk.pieces)
        self._unacknowledged[chunk.index] = _Unacknowledged(chunk, self._link.sent(size, is_full=is_full))
        self._channel.send(chunk)


class Sink(Protocol):
    """Takes each transfer in order: `begin`, any number of `take`, and `finish`."""

    def begin(self, header: Header) -> bool:
        """False refuses the transfer."""

    def take(self, header: Header, outputs: Outputs, changes: Changes) -> None: ...

    def finish(self, header: Header) -> None: ...

    def holds(self, header: Header) -> int | None:
        """For a refused transfer: the position from which changes would apply, if any."""


class TransferReceiver:
    """Puts the chunks of one channel in order. A newer transfer replaces an unfinished one."""

    def __init__(self, channel: StateChannel, sink: Sink) -> None:
        self.channel, self._sink = channel, sink
        # As they crossed the link, without repeats.
        self.received_bytes = 0
        self._start(0)

    def _start(self, number: int) -> None:
        channel = self.channel
        self._number, self._complete = number, 0
        self._header: Header | None = None
        self._early: dict[int, Chunk] = {}
        self._assembler = Assembler(channel.context.held_values, channel.device, channel.module)

    def receive(self, chunk: Chunk) -> None:
        channel = self.channel
        if chunk.transfer > self._number:
            self._start(chunk.transfer)
        if chunk.transfer < self._number or chunk.index >= self._complete + _MOST_AHEAD:
            return
        if chunk.header and self._header is None:
            if not self._sink.begin(chunk.header):
                channel.send(Mismatch(*channel.address, chunk.transfer, self._sink.holds(chunk.header)))
                return
            self._header = chunk.header
        if chunk.index >= self._complete:
            self._early[chunk.index] = chunk
        in_order = []
        while self._complete in self._early:
            in_order.append(self._early.pop(self._complete))
            self._complete += 1
        held = self._assembler.answer(chunk.asks)
        channel.send(Got(*channel.address, chunk.transfer, chunk.index, self._complete, chunk.attempt, held))
        for each in in_order:
            assert self._header is not None
            self.received_bytes += carried_bytes(each)
            outputs, changes = self._assembler.take(each, channel.context.now)
            if outputs or changes or each.last:
                self._sink.take(self._header, outputs, changes)
            if each.last:
                self._sink.finish(self._header)
