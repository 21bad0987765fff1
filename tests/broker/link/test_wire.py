import contextlib
import json
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from broker.link import wire
from fogtrail.protocol import topics
from fogtrail.protocol.control import Adopt, Packet, Report, Whereabouts
from fogtrail.protocol.plan import Assignment, Copy, Plan
from fogtrail.protocol.state import Chunk, Header, Piece
from fogtrail.protocol.tasks import Data

PLAN = Plan("w", 1, 2, "app", "a", {"m": Assignment(Copy("a", 5, 1), Copy("p", 6, 2))})
BODIES = [
    Adopt(PLAN),
    Report("w", 1, 1, 0.5, 2, Whereabouts(0.5, -37.8, 144.9)),
    Data("w", 1, "sensor", "m", 0, 7, 0, [(b"\x01", 0, 0, False)], 8),
    Chunk("w", 1, "m", 1, 2, 1, 0, Header("base", None, 3, 1, 0, 0), [], [Piece("k", 2, 1, b"v")], True),
]


def encoded(body):
    lane = wire.lane_of(body)
    return lane, next(wire.encode(lane, [Packet("a", "b", body)]))


@pytest.mark.parametrize("body", BODIES)
def test_a_packet_survives_its_own_lane_and_no_other(body):
    lane, payload = encoded(body)
    assert wire.decode(lane, payload) == [Packet("a", "b", body)]
    for other in {"control", "tasks", "state"} - {lane}:
        with pytest.raises(wire.MalformedError):
            wire.decode(other, payload)


def test_control_is_plain_json():
    assert json.loads(encoded(BODIES[0])[1])["body"]["type"] == "adopt"


def test_one_flipped_bit_in_a_chunk_is_caught():
    _, payload = encoded(BODIES[3])
    with pytest.raises(wire.MalformedError, match="checksum"):
        wire.decode("state", payload.replace(b"\x01v", b"\x01w"))


def test_an_oversized_message_is_refused():
    with pytest.raises(wire.MalformedError, match="larger than"):
        wire.decode("control", b" " * (wire.MOST_MESSAGE_BYTES + 1))


def test_a_large_batch_is_split_in_order():
    packets = [
        Packet("a", "b", Data("w", 1, "s", "m", 0, seq, 0, [(bytes(200_000), 0, 0, False)], 9))
        for seq in range(9)
    ]
    assert [
        packet for payload in wire.encode("tasks", packets) for packet in wire.decode("tasks", payload)
    ] == packets


def test_a_site_name_stays_one_level_of_a_topic():
    topic = topics.Topics("a/b + #").mail(topics.node("gate"), "tasks", topics.device("w1"))
    assert topic == "fogtrail/v1/a%2Fb%20%2B%20%23/node/gate/tasks/device/w1"
    assert topics.Topics.sender(topic) == "device/w1"


@pytest.mark.fuzz
@given(st.sampled_from(BODIES), st.integers(0, 300), st.integers(0, 8), st.binary(max_size=8))
def test_a_damaged_message_decodes_or_is_malformed(body, at, cut, extra):
    lane, payload = encoded(body)
    at %= len(payload)
    payload = payload[:at] + extra + payload[at + cut :]
    if lane == "state":
        payload = zlib.crc32(payload[4:]).to_bytes(4) + payload[4:]
    with contextlib.suppress(wire.MalformedError):
        assert all(wire.lane_of(packet.body) == lane for packet in wire.decode(lane, payload))
