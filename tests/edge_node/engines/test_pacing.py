"""Transfers between two nodes' engines, over one modelled link, with no plan behind them."""

import random

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.link import wire
from edge_node.engines.migration.chunking import is_coded
from edge_node.engines.migration.transfer import StateChannel, TransferReceiver, TransferSender
from fogtrail.protocol.plan import Copy
from fogtrail.protocol.state import Chunk, CodedChunk, Header
from fogtrail.site import Links
from tests.edge_node.engines.stage import node, stage

MIB = 1 << 20


class Kept:
    def __init__(self):
        self.outputs, self.changes, self.finished = [], {}, False

    def begin(self, header):
        return True

    def take(self, header, outputs, changes):
        self.outputs += outputs
        self.changes |= changes

    def finish(self, header):
        self.finished = True


class Pair:
    """`alter` stands on the link, and gives what is to arrive of each message, or None."""

    def __init__(self, mbps, delay_ms=4.0, alter=lambda message: message, **links):
        links = Links(node_mbps=mbps, cluster_ms=(delay_ms,), **links)
        self.rig = rig = stage([node("a"), node("b", 100)], walks={}, links=links)
        self.alter, self.ends, self.done_at, self.epochs = alter, {}, {}, 0
        for engine in rig.engines.values():
            engine.hosting.receive_state = self._receive

    @property
    def sent_bytes(self):
        return self.rig.network.sent_bytes["node/a"]["state"]

    def send(self, changes, outputs=(), purpose="base", device="w", module="m"):
        self.epochs += 2
        rig, sink, mine, theirs = self.rig, Kept(), self.epochs, self.epochs + 1
        rig.nodes["a"].hear(None)
        there = StateChannel(rig.engines["a"].context, device, 1, module, mine, Copy("b", 1, theirs))
        back = StateChannel(rig.engines["b"].context, device, 1, module, theirs, Copy("a", 1, mine))
        began = rig.timeline.now

        def done():
            self.done_at[device, module] = rig.timeline.now - began

        sink.sender = TransferSender(
            there, Header(purpose, None, 1, 1, 0, 0), list(outputs), dict(changes), done
        )
        self.ends |= {mine: sink.sender.got, theirs: TransferReceiver(back, sink).receive}
        rig.nodes["a"].hear(None)
        return sink

    def finish(self, *sinks):
        assert self.rig.run_until(lambda: all(sink.finished for sink in sinks), 300)
        self.rig.run(0.5)

    def _receive(self, message):
        if message := self.alter(message):
            self.ends[message.to_epoch](message)


def noise(size_bytes, keys=16, seed=0):
    chance = random.Random(seed)
    return {f"k{key}": (key, chance.randbytes(size_bytes // keys)) for key in range(keys)}


@pytest.mark.parametrize(("mbps", "delay_ms", "jitter_ms"), [(1, 4, 0), (30, 4, 0), (30, 25, 0), (30, 10, 5)])
def test_a_transfer_fills_its_link_and_measures_it(mbps, delay_ms, jitter_ms):
    pair, size = Pair(mbps, delay_ms, jitter_ms=jitter_ms), mbps * 400_000
    assert pair.rig.engines["a"].context.pacer.rate_mbps("b") is None
    pair.finish(pair.send(noise(size)))
    assert 3.2 < pair.done_at["w", "m"] < 1.25 * 3.2
    assert pair.sent_bytes < 1.04 * size
    assert pair.rig.engines["a"].context.pacer.rate_mbps("b") == pytest.approx(0.95 * mbps, rel=0.1)


def test_many_transfers_keep_the_queue_as_short_as_one_does():
    pair = Pair(30)
    for number in range(10):
        pair.send(noise(MIB, seed=number), device=f"w{number}")
    pair.rig.run(0.3)
    (leg,) = pair.rig.network.model.path("a", "b").legs(0.0)
    leg.link.history = []
    pair.rig.run(2)
    assert max(empty_at - at for at, empty_at in leg.link.history) < 0.015


def test_one_graph_is_finished_before_the_next_and_a_stopped_user_goes_first():
    pair = Pair(10)
    sinks = [pair.send(noise(MIB // 2, seed=ord(d) + ord(m)), device=d, module=m) for m in "xy" for d in "uv"]
    pair.finish(*sinks, pair.send(noise(MIB // 2), purpose="restore", device="z"))
    assert ["".join(key) for key in pair.done_at] == ["zm", "ux", "uy", "vx", "vy"]


def test_after_an_outage_only_what_was_lost_is_sent_again():
    pair = Pair(10)
    sink = pair.send(noise(2 * MIB))
    pair.rig.run(1)
    pair.alter = lambda _: None
    pair.rig.run(20)
    pair.alter = lambda message: message
    pair.finish(sink)
    assert pair.sent_bytes < 1.1 * 2 * MIB


@pytest.mark.parametrize("keys", [1, 16, 1000])
def test_a_new_transfer_goes_on_where_a_cancelled_one_stopped(keys):
    pair, state = Pair(10), noise(4 * MIB, keys)
    first = pair.send(state)
    pair.rig.run(2.5)
    first.sender.cancel()
    pair.finish(second := pair.send(state))
    assert second.changes == state and not first.finished
    assert pair.sent_bytes < 1.12 * 4 * MIB


def test_a_held_block_that_has_changed_is_sent():
    pair, state = Pair(10), noise(4 * MIB, 1)
    first = pair.send(state)
    pair.rig.run(3)
    first.sender.cancel()
    value = bytearray(state["k0"][1])
    value[MIB] ^= 1
    pair.finish(second := pair.send({"k0": (0, bytes(value))}))
    assert second.changes["k0"][1] == value


@pytest.mark.parametrize(("mbps", "is_compressed"), [(10, True), (1000, False)])
def test_state_is_compressed_only_for_a_slow_link(mbps, is_compressed):
    pair, state = Pair(mbps), {"log": (0, b"".join(b"reading %d\n" % n for n in range(200_000)))}
    pair.finish(sink := pair.send(state))
    assert sink.changes == state
    assert (pair.sent_bytes < 0.3 * len(state["log"][1])) == is_compressed


def test_a_node_of_the_first_release_gets_plain_chunks():
    def as_released(message):
        assert not isinstance(message, CodedChunk) and not (isinstance(message, Chunk) and is_coded(message))
        return msgspec.structs.replace(message, attempt=None)

    pair, state = Pair(10, alter=as_released), {"zeros": (0, bytes(MIB))}
    outputs = [(0, (bytes(200_000), 0, 0, False, b""))]
    pair.finish(sink := pair.send(state, outputs))
    assert (sink.outputs, sink.changes) == (outputs, state)


def test_a_large_output_crosses_in_messages_that_a_broker_takes():
    def checked(message):
        assert len(msgspec.msgpack.encode(message)) < wire.MOST_MESSAGE_BYTES
        return message

    pair, outputs = Pair(1000, alter=checked), [(7, (random.randbytes(5 * MIB), 1, 2, True, b"stamp"))]
    pair.finish(sink := pair.send({}, outputs))
    assert sink.outputs == outputs


SIZES = st.sampled_from([0, 1, 300, 4096, 65_536, 70_000, 200_000])


@settings(max_examples=25, deadline=None)
@given(st.lists(st.none() | SIZES, max_size=8), st.lists(SIZES, max_size=3), st.integers(0, 99))
def test_everything_arrives_in_order_whatever_is_lost_or_held(values, outputs, seed):
    chance = random.Random(seed)
    pair = Pair(10, alter=lambda message: message if chance.random() > 0.1 else None)
    fill = lambda size: chance.choice([bytes, chance.randbytes])(size)  # noqa: E731
    state = {f"k{n}": (n, None if size is None else fill(size)) for n, size in enumerate(values)}
    outputs = [(n, (fill(size), n, 0, False, b"%d" % n)) for n, size in enumerate(outputs)]
    first = pair.send(state, outputs)
    pair.rig.run(chance.random())
    first.sender.cancel()
    pair.finish(sink := pair.send(state, outputs))
    assert (sink.outputs, list(sink.changes.items())) == (outputs, list(state.items()))
