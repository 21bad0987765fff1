import asyncio
import contextlib
import itertools
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from broker import loop
from broker.fleet.access import FleetTopics
from broker.fleet.bundle import Bundle
from broker.fleet.mosquitto import FleetBroker
from broker.mqtt import framing
from broker.mqtt.connection import Connection, Endpoint
from broker.mqtt.framing import Splitter, publication
from broker.server.private_broker import PrivateBroker
from tests.needs import program
from tests.provisioning.install.fleets import free_ports, provisioned

PING_RESPONSE, AT_QOS_1 = b"\xd0\x00", b"\x32\x06\x00\x01t\x00\x07x"
# Either side of each step in the size of a packet's length.
SIZES = [0, 1, 124, 125, 16_380, 16_381, 300_000]
MESSAGES = st.tuples(st.sampled_from(["t", "a/é"]), st.sampled_from(SIZES).map(bytes))


def test_a_publication_is_laid_out_as_the_standard_says():
    assert publication("a/b", b"hi") == b"\x30\x07\x00\x03a/bhi"
    assert publication("t", bytes(318))[:3] == b"\x30\xc1\x02"


@pytest.mark.parametrize("topic", ["", "a/+", "#", "a\0", "a" * 70_000], ids=range(5))
def test_a_topic_that_would_end_the_connection_is_refused(topic):
    with pytest.raises(ValueError, match="nothing can be published"):
        publication(topic, b"")


@pytest.mark.fuzz
@given(st.lists(MESSAGES | st.sampled_from([PING_RESPONSE, AT_QOS_1]), max_size=6), st.data())
def test_packets_come_whole_however_the_stream_is_cut(packets, data):
    framed = [publication(*packet) if isinstance(packet, tuple) else packet for packet in packets]
    stream, starts = b"".join(framed), [0, *itertools.accumulate(map(len, framed))]
    near_a_start = st.builds(int.__add__, st.sampled_from(starts), st.integers(0, 6))
    cuts = sorted({0, len(stream), *data.draw(st.lists(near_a_start | st.integers(0, len(stream))))})
    splitter = Splitter()
    assert [each for a, b in itertools.pairwise(cuts) for each in splitter.split(stream[a:b])] == packets
    assert splitter.missing == 0


@pytest.mark.fuzz
@given(st.sampled_from([b"", b"\x30"]), st.binary(max_size=40))
def test_rubbish_is_refused_or_split_without_gaining_a_byte(start, rubbish):
    with contextlib.suppress(ValueError):
        packets = Splitter().split(start + rubbish)
        assert sum(len(each[1] if isinstance(each, tuple) else each) for each in packets) <= len(rubbish) + 1


@pytest.mark.parametrize("stream", [b"\x30\xff\xff\xff\xff\x01", b"\x30\x03\x00\x09t", b"\x30\x01\x00"])
def test_a_broken_packet_is_refused(stream):
    with pytest.raises(ValueError, match="packet"):
        Splitter().split(stream)


@pytest.fixture(params=["installed", "untested"])
def paho(request, monkeypatch):
    if request.param == "untested":
        monkeypatch.setattr(framing, "paho_version", "2.99.0")
        # As if that version had changed what we override.
        monkeypatch.setattr(framing.FedClient, "_sock_recv", None)


def test_a_connection_over_tls_loses_no_small_message_and_comes_back_after_its_broker(tmp_path, paho):
    """Many messages share a TLS record, and the selector sees only the first of them."""
    program("mosquitto")
    port, got = free_ports(), []
    bundle = Bundle.open(provisioned(tmp_path, gate=f"127.0.0.1:{port}") / "nodes/gate")
    topic = FleetTopics("park").positions

    async def echo(broker):
        locate, handlers = partial(bundle.directory().endpoint, "gate"), {topic: lambda _, n: got.append(n)}
        with contextlib.closing(Connection(locate, "test", handlers)) as connection:
            for count in (200, 400):
                broker.start()
                assert await connection.wait_until_up(30)
                for number in range(len(got), count):
                    assert connection.publish(topic, b"%d" % number, more=True)
                connection.flush()
                assert await loop.until(lambda count=count: len(got) == count, 30)
                broker.stop()
                assert await loop.until(lambda: not connection.up, 30)

    with PrivateBroker(tmp_path / "log", port, FleetBroker(bundle, tmp_path / "state").prepare) as broker:
        asyncio.run(echo(broker))
    assert got == [b"%d" % number for number in range(400)]


def test_both_ways_of_publishing_share_a_connection_that_cannot_keep_up(tmp_path, paho):
    """Nothing reads until all is published, so writes stop in mid-packet."""
    program("mosquitto")
    sent = [(f"t/{n % 3 == 2:d}", bytes([n]) * size) for n, size in enumerate([*SIZES, 900_000] * 6)]
    got = []

    async def echo(endpoint):
        connection = Connection(lambda: endpoint, "test", {"t/#": lambda *message: got.append(message)})
        with contextlib.closing(connection):
            assert await connection.wait_until_up(30)
            for number, (topic, payload) in enumerate(sent):
                assert connection.publish(topic, payload, qos=int(topic[-1]), more=number % 2 == 0)
            connection.flush()
            assert await loop.until(lambda: len(got) == len(sent), 60)

    with PrivateBroker(tmp_path / "log") as broker:
        asyncio.run(echo(Endpoint.parse(broker.url)))
    # A broker keeps the order only among messages of one QoS.
    assert sorted(got, key=lambda message: message[0]) == sorted(sent, key=lambda message: message[0])
