"""The sending end of every flow that leaves one module, or the sensor."""

from dataclasses import dataclass

from fogtrail.agenda import Alarm
from fogtrail.application import ACTUATOR
from fogtrail.flows.log import Log
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.tasks import WINDOW, Ack, Data, FlowEnd, Item
from fogtrail.site import Limits

# Large values narrow the window, so that a backlog cannot swamp a connection.
IN_FLIGHT_BYTES = 2 << 20


@dataclass(slots=True)
class _Reader:
    """One copy of one successor. `sent` is None until it has said where it stands."""

    target: str
    node: str
    sent: int | None = None
    received: int = 0
    consumed: int = 0
    sent_lately: bool = False


class Outlet:
    def __init__(self, end: FlowEnd, successors: list[str], limits: Limits) -> None:
        self.log = Log()
        self._end, self._limits = end, limits
        self._durable = dict.fromkeys(successors, 0)
        self._readers: dict[tuple[str, int], _Reader] = {}
        self._speaking = False
        self._alarm = Alarm(end.clock, self._probe)

    @property
    def room(self) -> int:
        """How many more tasks it may keep."""
        if self.log.size_bytes >= self._limits.buffer_mb * 2**20:
            return 0
        return max(0, self._limits.buffer_tasks - len(self.log.items))

    @property
    def is_sending(self) -> bool:
        return self._speaking

    def rewire(self, plan: Plan) -> None:
        known = self._readers
        self._readers = {
            (target, epoch): known.get((target, epoch)) or _Reader(target, node)
            for target in self._durable
            for epoch, node in plan.ends(target).items()
        }
        self._greet()

    def speak(self) -> None:
        """Until this, the log fills but nothing is sent."""
        if not self._speaking:
            self._speaking = True
            self._greet()
            self.flush()

    def close(self) -> None:
        self._speaking = False
        self._alarm.cancel()

    def flush(self) -> None:
        if self._speaking:
            for reader in self._readers.values():
                self._feed(reader)

    def acknowledged(self, ack: Ack) -> None:
        reader = self._readers.get((ack.target, ack.epoch))
        if reader is None:
            return
        is_new = reader.sent is None
        reader.received, reader.consumed = (
            max(reader.received, ack.received),
            max(reader.consumed, ack.consumed),
        )
        reader.sent = reader.received if ack.resend else max(reader.sent or 0, reader.received)
        self._durable[ack.target] = max(self._durable[ack.target], ack.durable)
        self.log.forget_before(min(self._durable.values()))
        if self._speaking and not self._feed(reader) and is_new:
            self._send(reader, reader.sent, 0, [])

    def _feed(self, reader: _Reader) -> bool:
        log, position = self.log, reader.sent
        if position is None or position >= log.end:
            return False
        limit = log.end
        if limit > reader.consumed + WINDOW or log.size_bytes > IN_FLIGHT_BYTES:
            in_flight = max(4, IN_FLIGHT_BYTES * len(log.items) // (log.size_bytes + 1))
            limit = min(limit, reader.consumed + WINDOW, reader.received + in_flight)
        while position < limit:
            gap, items = log.batch(position, limit)
            self._send(reader, position, gap, items)
            position += gap + len(items)
        self._alarm.set(self._end.retry_s)
        fed, reader.sent = position > (reader.sent or 0), position
        reader.sent_lately |= fed
        return fed

    def _greet(self) -> None:
        for reader in self._readers.values():
            if self._speaking and reader.sent is None:
                self._send(reader, 0, 0, [])
                self._alarm.set(self._end.retry_s)

    def _probe(self) -> None:
        """An empty message shows a reader what it has missed, and draws an Ack that may have been lost."""
        for reader in self._readers.values():
            if reader.sent is None or reader.received < self.log.end or self.log.items:
                if not reader.sent_lately:
                    self._send(reader, reader.sent or 0, 0, [])
                self._alarm.set(self._end.retry_s)
            reader.sent_lately = False

    def _send(self, reader: _Reader, first: int, gap: int, items: list[Item]) -> None:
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
        )
        end.send(reader.node, data)
