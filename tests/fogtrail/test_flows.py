import random

import msgspec
from hypothesis import given
from hypothesis import strategies as st

from fogtrail.agenda import Clock
from fogtrail.flows.intake import Intake
from fogtrail.flows.outlet import Outlet
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.tasks import WINDOW, Ack, Data, FlowEnd
from fogtrail.site import Limits

PLAN = Plan("w", 1, 1, "app", "n")


def item(seq, size_bytes=0):
    return (
        str(seq).encode() + (random.Random(seq).randbytes(size_bytes) if size_bytes else b""),
        0,
        0,
        False,
        b"at %d" % seq,
    )


class Wire:
    """Outlets that all lead to one intake, with their messages in a list that the test controls."""

    def __init__(self, *sources, **limits):
        self.clock, self.waiting, self.got = Clock(), [], []
        self.outlets = {name: Outlet(self.end(name), ["join"], Limits(**limits)) for name in sources}
        self.intake = Intake(self.end("join"), list(sources))
        self.intake.rewire(PLAN)
        self.intake.listen_from(0)
        for outlet in self.outlets.values():
            outlet.rewire(PLAN)
            outlet.start_sending()

    def end(self, name):
        return FlowEnd("w", 1, name, 0, self.clock, 0.3, lambda _, message: self.waiting.append(message))

    def produce(self, source, *seqs, size_bytes=0):
        for seq in seqs:
            self.outlets[source].log.append(seq, item(seq, size_bytes))
        self.outlets[source].flush()

    def deliver(self, message):
        if isinstance(message, Data):
            self.intake.receive(message)
        else:
            self.outlets[message.source].acknowledged(message)

    def consume(self):
        tasks, after = self.intake.peek(10**6)
        self.got += [(task.seq, task.inputs) for task in tasks]
        self.intake.consume(after)

    def settle(self, *, consuming=True):
        for _ in range(10):
            while self.waiting:
                self.deliver(self.waiting.pop(0))
                if consuming:
                    self.consume()
            self.clock.advance(self.clock.now + 0.31)


@given(
    st.lists(
        st.tuples(st.sampled_from(["a", "b", "deliver", "repeat", "lose", "wait"]), st.integers(0, 99)),
        max_size=200,
    ),
    st.lists(st.sampled_from([0, 0, 5000, 40_000, 200_000]), min_size=3, max_size=3),
)
def test_any_loss_repetition_and_order_gives_each_task_once_and_in_order(steps, sizes):
    wire, counts = Wire("a", "b"), {"a": 0, "b": 0}
    for step, pick in steps:
        if step in counts:
            wire.produce(step, counts[step], size_bytes=sizes[counts[step] % 3])
            counts[step] += 1
        elif step == "wait":
            wire.clock.advance(wire.clock.now + 0.2)
        elif wire.waiting:
            index = pick % len(wire.waiting)
            message = wire.waiting[index] if step == "repeat" else wire.waiting.pop(index)
            if step != "lose":
                wire.deliver(message)
                wire.consume()
    wire.settle()
    values = [item(seq, sizes[seq % 3])[0] for seq in range(min(counts.values()))]
    assert wire.got == [(seq, {"a": value, "b": value}) for seq, value in enumerate(values)]


def test_a_large_value_goes_on_from_the_part_that_was_lost():
    wire, sent_bytes = Wire("a"), 0
    wire.settle()
    wire.produce("a", 0, size_bytes=16 << 20)
    while wire.waiting and sent_bytes < 12 << 20:
        message = wire.waiting.pop(0)
        sent_bytes += len(message.part.item[0]) if isinstance(message, Data) else 0
        wire.deliver(message)
    wire.waiting.clear()
    deliver, again = wire.deliver, []
    wire.deliver = lambda message: (again.append(message), deliver(message))
    wire.settle()
    parts = [len(m.part.item[0]) for m in again if isinstance(m, Data) and m.part]
    assert wire.got == [(0, {"a": item(0, 16 << 20)[0]})]
    assert sent_bytes + sum(parts) == len(wire.got[0][1]["a"]) and max(parts) <= 256 << 10


def test_one_hole_makes_the_sender_go_back_once_however_slowly_the_rest_arrives():
    wire = Wire("a")
    wire.settle()
    wire.produce("a", *range(8), size_bytes=10_000)
    stale, wire.waiting = wire.waiting[1:], []
    for message in stale:
        wire.clock.now += 0.31
        wire.deliver(message)
        wire.deliver(wire.waiting.pop())
    assert [(data.first, data.part.offset) for data in wire.waiting].count((0, 0)) == 1


def test_a_receiver_of_the_first_release_gets_whole_values():
    wire = Wire("a")
    deliver = wire.deliver

    def as_released(message):
        assert isinstance(message, Ack) or message.part is None
        deliver(msgspec.structs.replace(message, part_bytes=None) if isinstance(message, Ack) else message)

    wire.waiting.pop(0)
    wire.deliver = as_released
    wire.produce("a", *range(30), size_bytes=200_000)
    wire.settle()
    assert len(wire.got) == 30


def test_a_sender_forgets_only_what_is_durable_and_then_falls_quiet():
    wire = Wire("a")
    wire.produce("a", *range(10))
    wire.settle()
    assert len(wire.outlets["a"].log.items) == 10
    wire.intake.make_durable(7)
    wire.settle()
    assert list(wire.outlets["a"].log.items) == [7, 8, 9]
    wire.intake.make_durable(10)
    wire.settle()
    assert (wire.clock.deadline, wire.waiting) == (None, [])


def test_a_task_lost_on_one_input_is_passed_over_at_the_join():
    wire = Wire("a", "b")
    wire.produce("a", 0, 1, 2, 1_000_000)
    wire.produce("b", 0, 2, 3, 1_000_000)
    wire.settle()
    assert [seq for seq, _ in wire.got] == [0, 2, 1_000_000]
    assert wire.intake.forgotten == 0


def test_a_receiver_that_does_not_consume_holds_its_sender_back():
    wire = Wire("a", buffer_tasks=3 * WINDOW)
    wire.produce("a", *range(3 * WINDOW))
    wire.settle(consuming=False)
    assert len(wire.intake.peek(10**6)[0]) == WINDOW
    assert wire.outlets["a"].room == 0
    wire.settle()
    assert len(wire.got) == 3 * WINDOW


def test_an_epoch_that_the_plan_does_not_name_is_not_heard():
    wire = Wire("a")
    wire.deliver(Data("w", 1, "a", "join", 7, 0, 0, [item(0)[:4]], 1))
    assert wire.intake.peek(1) == ([], 0)
