"""The sending end of every flow that leaves one module, or the sensor."""

from collections.abc import Sequence
from dataclasses import dataclass

from fogtrail.agenda import Alarm
from fogtrail.application import ACTUATOR
from fogtrail.flows.log import Log
from fogtrail.flows.window import FlowWindow
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.tasks import WINDOW, Ack, Data, FlowEnd, Item, Part
from fogtrail.site import Limits

# What a message and an item take on a link besides their values, roughly.
_MESSAGE_BYTES, _ITEM_BYTES = 200, 32


@dataclass(slots=True)
class _Reader:
    """One copy of one successor. `sent` is None until it has said where it stands."""

    target: str
    node: str
    window: FlowWindow
    sent: int | None = None
    # How much of task `sent` has left in parts.
    offset: int = 0
    attempt: int = 0
    takes_parts: bool = False
    received: int = 0
    consumed: int = 0
    sent_lately: bool = False


class Outlet:
    """The sender of all flows from one module, or from the sensor."""

    def __init__(self, end: FlowEnd, successors: list[str], limits: Limits) -> None:
        self.log = Log()
        self._end, self._limits = end, limits
        self._durable = dict.fromkeys(successors, 0)
        self._readers: dict[tuple[str, int], _Reader] = {}
        self._is_sending = False
        self._alarm = Alarm(end.clock, self._probe)

    @property
    def room(self) -> int:
        """How many more tasks it may keep."""
        if self.log.size_bytes >= self._limits.buffer_mb * 2**20:
            return 0
        return max(0, self._limits.buffer_tasks - len(self.log.items))

    @property
    def is_sending(self) -> bool:
        return self._is_sending

    def rewire(self, plan: Plan) -> None:
        known = self._readers
        windows = {reader.target: reader.window for reader in known.values() if reader.takes_parts}
        self._readers = {
            (target, epoch): known.get((target, epoch))
            or _Reader(target, node, FlowWindow(windows.get(target)))
            for target in self._durable
            for epoch, node in plan.ends(target).items()
        }
        self._greet()

    def start_sending(self) -> None:
        """Until this, the log fills but nothing is sent."""
        if not self._is_sending:
            self._is_sending = True
            self._greet()
            self.flush()

    def close(self) -> None:
        self._is_sending = False
        self._alarm.cancel()

    def flush(self) -> None:
        if self._is_sending:
            for reader in self._readers.values():
                self._feed(reader)

    def acknowledged(self, ack: Ack) -> None:
        reader = self._readers.get((ack.target, ack.epoch))
        if reader is None:
            return
        is_new, window, now = reader.sent is None, reader.window, self._end.clock.now
        reader.takes_parts = ack.part_bytes is not None and reader.node != self._end.here
        # An ack that has been overtaken says nothing of the task that is awaited now.
        place = (
            (ack.received, ack.part_bytes or 0) if ack.received >= reader.received else (reader.received, 0)
        )
        reader.received, reader.consumed = place[0], max(reader.consumed, ack.consumed)
        sent = reader.sent or 0, reader.offset
        window.acknowledged(now, place, is_all=place >= sent)
        # All that was under way shows the same hole, and on a slow link it goes on arriving for seconds.
        if goes_back := ack.resend and ack.attempt in (None, reader.attempt):
            reader.attempt += 1
            window.restart(now)
        if not reader.takes_parts:
            window.hold_open()
        reader.sent, reader.offset = place if goes_back else max(sent, place)
        self._durable[ack.target] = max(self._durable[ack.target], ack.durable)
        self.log.forget_before(min(self._durable.values()))
        if self._is_sending and not self._feed(reader) and is_new:
            self._send(reader, reader.sent)

    def _feed(self, reader: _Reader) -> bool:
        log, window, position = self.log, reader.window, reader.sent
        if position is None or position >= log.end:
            return False
        limit, fed = min(log.end, reader.consumed + WINDOW), False
        while position < limit and window.has_room:
            item = log.items.get(position) if reader.takes_parts else None
            if item and (reader.offset or len(item[0]) > window.message_bytes):
                position = self._send_part(reader, position, item)
            else:
                position = self._send_batch(reader, position, limit)
            fed = reader.sent_lately = True
        self._alarm.set(self._end.retry_s)
        reader.sent = position
        return fed

    def _send_batch(self, reader: _Reader, first: int, limit: int) -> int:
        window, reader.offset = reader.window, 0
        gap, items = self.log.batch(first, limit, window.message_bytes)
        after, wants_ack = first + gap + len(items), False
        if reader.node != self._end.here:
            size = _MESSAGE_BYTES + _ITEM_BYTES * len(items)
            for item in items:
                size += len(item[0])
            wants_ack = window.sent(self._end.clock.now, size, (after, 0), 2 * size > window.message_bytes)
        self._send(reader, first, gap, items, wants_ack)
        return after

    def _send_part(self, reader: _Reader, seq: int, item: Item) -> int:
        part = _part(item, reader.offset, reader.window.message_bytes)
        size = len(part.item[0])
        after, reader.offset = (
            (seq, reader.offset + size) if reader.offset + size < part.size else (seq + 1, 0)
        )
        reader.window.sent(self._end.clock.now, size + _MESSAGE_BYTES, (after, reader.offset), True)
        self._send(reader, seq, wants_ack=True, part=part)
        return after

    def _greet(self) -> None:
        for reader in self._readers.values():
            if self._is_sending and reader.sent is None:
                self._send(reader, 0)
                self._alarm.set(self._end.retry_s)

    def _probe(self) -> None:
        """An empty message shows a reader what it has missed, and draws an Ack that may have been lost."""
        for reader in self._readers.values():
            if reader.sent is None or reader.received < self.log.end or self.log.items:
                if not reader.sent_lately:
                    item = self.log.items.get(reader.sent or 0) if reader.offset else None
                    self._send(reader, reader.sent or 0, part=_part(item, reader.offset, 0) if item else None)
                self._alarm.set(self._end.retry_s)
            reader.sent_lately = False

    def _send(
        self,
        reader: _Reader,
        first: int,
        gap: int = 0,
        items: Sequence[Item] = (),
        wants_ack: bool = False,
        part: Part | None = None,
    ) -> None:
        end, log = self._end, self.log
        forgotten, hello = gap > 0 and first < log.floor, reader.sent is None
        data = Data(
            end.device,
            end.session,
            end.name,
            reader.target,
            end.epoch,
            first,
            gap,
            [item[:4] for item in items],
            log.end,
            forgotten,
            hello,
            [] if reader.target == ACTUATOR else [item[4] for item in items],
            wants_ack,
            part,
            reader.attempt,
        )
        end.send(reader.node, data)


def _part(item: Item, offset: int, most_bytes: int) -> Part:
    return Part(offset, len(item[0]), (item[0][offset : offset + most_bytes], *item[1:4]), item[4])
