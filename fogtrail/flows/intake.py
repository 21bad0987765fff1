"""The receiving end of every flow into one module, or the actuator: it orders, drops repeats, and joins."""

from collections import OrderedDict

import msgspec

from fogtrail.agenda import Alarm
from fogtrail.modules.protocol import STAMP
from fogtrail.modules.task import pack_stamp
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.tasks import BATCH_BYTES, WINDOW, Ack, Data, FlowEnd, Item, Part

_MOST_EARLY = 256


class Joined(msgspec.Struct, gc=False):
    """A task with all its inputs. `last` is the input that completed it, and has the task's stamp."""

    seq: int
    inputs: dict[str, bytes]
    last: Item
    arrived_at: float

    def for_module(self, interval_s: float) -> tuple[int, dict[str, bytes]]:
        """As in a `Run`. A task from an older device has no stamp, and was taken on schedule."""
        self.inputs[STAMP] = self.last[4] or pack_stamp(self.seq * interval_s)
        return self.seq, self.inputs


class _Partial(msgspec.Struct):
    """The beginning of a large value."""

    seq: int
    size: int
    parts: list[bytes] = []
    held_bytes: int = 0


class _Inbox:
    """One flow."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.senders: dict[int, str] = {}
        self.items: OrderedDict[int, tuple[Item, float]] = OrderedDict()
        self.early: dict[int, Data] = {}
        # By the sender's epoch: two copies of a module need not give the same bytes.
        self.partials: dict[int, _Partial] = {}
        self.received = 0
        self.head: int | None = None
        self.unacknowledged_bytes = 0
        self.owes_ack = False
        self.asked_again_at = float("-inf")


class Intake:
    """The receiver of all flows into one module, or into the actuator."""

    def __init__(self, end: FlowEnd, predecessors: list[str]) -> None:
        # The number of the next task to be consumed, and of the first that no checkpoint covers.
        self.position = self.durable = 0
        # Tasks that a sender had forgotten before this intake received them. State was lost if there are any.
        self.forgotten = 0
        # Whether it was never given task 0 although it asked for it.
        self.began_with_gap = False
        self._end = end
        self._inboxes = {source: _Inbox(source) for source in predecessors}
        self._first, *self._others = self._inboxes.values()
        self._listening = False
        # Whether a sender keeps a large value for it, and should hear at once when it may forget that.
        self._is_pressed = False
        self._acknowledged_position = self._acknowledged_durable = 0
        self._alarm = Alarm(end.clock, self._acknowledge_owed)

    @property
    def has_backlog(self) -> bool:
        """Whether a task is waiting, here or at every sender. True until each sender has been heard."""
        return (lag := self.lag) is None or lag > 0

    @property
    def lag(self) -> int | None:
        """How many tasks it is behind its senders, once each has been heard."""
        heads = [inbox.head for inbox in self._inboxes.values() if inbox.head is not None]
        return min(heads) - self.position if len(heads) == len(self._inboxes) else None

    @property
    def is_empty(self) -> bool:
        """If so, `peek` would find nothing to run or to pass over."""
        return self._first.received <= self.position

    def rewire(self, plan: Plan) -> None:
        for inbox in self._inboxes.values():
            known, inbox.senders = inbox.senders, plan.ends(inbox.source)
            if known != inbox.senders:
                inbox.early = {
                    first: data for first, data in inbox.early.items() if data.epoch in inbox.senders
                }
                inbox.partials = {e: each for e, each in inbox.partials.items() if e in inbox.senders}
                self._acknowledge(inbox)

    def listen_from(self, position: int) -> None:
        self._listening = True
        for inbox in self._inboxes.values():
            inbox.received = max(inbox.received, position)
        self._drop_before(position)
        self._acknowledge_all()

    def close(self) -> None:
        self._listening = False
        self._alarm.cancel()

    def receive(self, data: Data) -> None:
        inbox = self._inboxes.get(data.source)
        if inbox is None or not self._listening or self._is_fenced(inbox, data):
            return
        if data.hello:
            self._acknowledge(inbox)
            return
        if inbox.head is None or inbox.head < data.head:
            inbox.head = data.head
        if data.first > inbox.received:
            self._keep_for_later(inbox, data)
            return
        self._take(inbox, data)
        if data.part and data.first == inbox.received and not self._take_part(inbox, data.epoch, data.part):
            self._ask_again(inbox, data)
            return
        while inbox.early and (first := min(inbox.early)) <= inbox.received:
            self._take(inbox, inbox.early.pop(first))
        if data.wants_ack or inbox.unacknowledged_bytes >= BATCH_BYTES:
            self._acknowledge(inbox)
        else:
            inbox.owes_ack = True
            self._alarm.set(self._end.retry_s)

    def peek(self, most: int) -> tuple[list[Joined], int]:
        """The next whole tasks, and the position after them. A task that lacks an input for good is passed over."""
        first, others = self._first, self._others
        ready = first.received
        for inbox in others:
            if inbox.received < ready:
                ready = inbox.received
        tasks: list[Joined] = []
        for seq, (last, arrived_at) in first.items.items():
            if seq >= ready:
                break
            if len(tasks) >= most:
                return tasks, seq
            inputs, interrupted = {first.source: last[0]}, last[3]
            for inbox in others:
                if seq not in inbox.items:
                    break
                item, at = inbox.items[seq]
                inputs[inbox.source] = item[0]
                interrupted |= item[3]
                if at >= arrived_at:
                    last, arrived_at = item, at
            else:
                tasks.append(
                    Joined(
                        seq,
                        inputs,
                        last if last[3] == interrupted else (*last[:3], True, last[4]),
                        arrived_at,
                    )
                )
        return tasks, ready

    def consume(self, position: int) -> None:
        self._drop_before(position)
        if position - self._acknowledged_position >= WINDOW // 8:
            self._acknowledge_all()

    def make_durable(self, position: int, step: int = 1) -> None:
        """Lets the senders forget what lies before `position`; at once, if that is `step` tasks further."""
        self.durable = max(self.durable, position)
        if self.durable - self._acknowledged_durable >= (1 if self._is_pressed else step):
            self._is_pressed = False
            self._acknowledge_all()

    @staticmethod
    def _is_fenced(inbox: _Inbox, data: Data) -> bool:
        return data.epoch not in inbox.senders

    @staticmethod
    def _first_unseen(inbox: _Inbox, data: Data) -> int:
        """The number of the first of its items that is no repeat."""
        return max(inbox.received, data.first + data.gap)

    def _take(self, inbox: _Inbox, data: Data) -> None:
        start, now = data.first + data.gap, self._end.clock.now
        if data.forgotten:
            self.forgotten += max(0, start - inbox.received)
        if data.gap and not inbox.received:
            self.began_with_gap = True
        unseen = self._first_unseen(inbox, data)
        # A sender that ignores the window must not be able to fill our memory.
        stamps = iter(data.stamps[unseen - start :])
        for item in data.items[unseen - start :]:
            if len(inbox.items) >= 2 * WINDOW:
                break
            inbox.items[unseen] = (*item, next(stamps, b"")), now
            inbox.unacknowledged_bytes += len(item[0])
            unseen += 1
        if unseen > inbox.received:
            inbox.received = unseen

    def _take_part(self, inbox: _Inbox, epoch: int, part: Part) -> bool:
        """False if an earlier part is missing."""
        partial = inbox.partials.get(epoch)
        if partial is None or (partial.seq, partial.size) != (inbox.received, part.size):
            partial = inbox.partials[epoch] = _Partial(inbox.received, part.size)
        if part.offset > partial.held_bytes:
            return False
        if fresh := part.item[0][partial.held_bytes - part.offset : part.size - part.offset]:
            partial.parts.append(fresh)
            partial.held_bytes += len(fresh)
        if partial.held_bytes == part.size:
            if len(inbox.items) < 2 * WINDOW:
                item = b"".join(partial.parts), *part.item[1:], part.stamp
                inbox.items[inbox.received] = item, self._end.clock.now
                inbox.received += 1
                self._is_pressed |= part.size >= BATCH_BYTES
            inbox.partials = {}
        return True

    def _keep_for_later(self, inbox: _Inbox, data: Data) -> None:
        if (data.items or data.gap) and len(inbox.early) < _MOST_EARLY:
            inbox.early[data.first] = data
        self._ask_again(inbox, data)

    def _ask_again(self, inbox: _Inbox, data: Data) -> None:
        if self._end.clock.now - inbox.asked_again_at >= self._end.retry_s:
            inbox.asked_again_at = self._end.clock.now
            self._acknowledge(inbox, resend=True, attempt=data.attempt)

    def _drop_before(self, position: int) -> None:
        self.position = position
        for inbox in self._inboxes.values():
            items = inbox.items
            if position >= inbox.received:
                items.clear()
            while items and next(iter(items)) < position:
                items.popitem(last=False)

    def _acknowledge_owed(self) -> None:
        for inbox in self._inboxes.values():
            if inbox.owes_ack:
                self._acknowledge(inbox)

    def _acknowledge_all(self) -> None:
        self._acknowledged_position, self._acknowledged_durable = self.position, self.durable
        for inbox in self._inboxes.values():
            self._acknowledge(inbox)

    def _acknowledge(self, inbox: _Inbox, resend: bool = False, attempt: int | None = None) -> None:
        if not self._listening:
            return
        inbox.owes_ack, inbox.unacknowledged_bytes = False, 0
        end = self._end
        flow = end.device, end.session, inbox.source, end.name, end.epoch
        for epoch, node in inbox.senders.items():
            partial = inbox.partials.get(epoch)
            part_bytes = partial.held_bytes if partial and partial.seq == inbox.received else 0
            end.send(
                node, Ack(*flow, inbox.received, self.position, self.durable, resend, part_bytes, attempt)
            )
