"""The page's MessagePack against msgspec, and its MQTT against real Mosquitto."""

import json
import subprocess

import msgspec
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from broker.link import wire
from fogtrail.protocol.control import Packet, Propose
from fogtrail.protocol.plan import Assignment, Copy, Plan
from fogtrail.protocol.tasks import Ack, Data
from tests.device_client.web.field import free_ports, is_listening
from tests.needs import program, until

encode = msgspec.msgpack.encode
EDGES = [
    sign * 2**bits + step for bits in (5, 7, 8, 15, 16, 31, 32, 53) for sign in (1, -1) for step in (-1, 0, 1)
]
# JavaScript has one kind of number, so a whole float comes back as an integer.
_floats = st.floats(allow_nan=False).filter(lambda number: not (number.is_integer() and abs(number) < 2**53))
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | _floats | st.text() | st.binary(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text() | st.integers(0, 999), inner),
)
_PLAN = Plan("ada", 1, 2, "app", "a", {"m": Assignment(Copy("a", 1, 1), Copy("b", 1, 2))})
_BODIES = [
    Data("ada", 1, "m", "actuator", 1, 0, 0, [(b"\x07", 1, 2, False)], 1),
    Ack("ada", 1, "sensor", "m", 1, 3, 2, 1),
    Propose("ada", 1, 1, _PLAN),
]
SOUND = [next(wire.encode(wire.lane_of(body), [Packet("a", "@device", body)])) for body in _BODIES]
SOUND += [encode([1, b"stamp", "stream", 3]), b"\x32\x08\x00\x03a/b\x00\x01!"]


@st.composite
def damaged(draw):
    sound = draw(st.sampled_from(SOUND))
    at = draw(st.integers(0, len(sound)))
    return sound[:at] + draw(st.binary(max_size=3)) + sound[at + draw(st.integers(0, 3)) :]


@pytest.mark.fuzz
@given(value=VALUES)
@example(value=[*EDGES, -(2**63), 2**64 - 1, -0.0, "\ufeffé😀", {"__proto__": [1]}])
@example(
    value=[kind * size for kind in ("a", b"a", [0]) for size in (15, 16, 31, 32, 255, 256, 65535, 65536)]
)
@example(value=[dict.fromkeys(range(size)) for size in (15, 16, 65536)])
def test_messagepack_comes_back_byte_for_byte(bench, value):
    script = "text => bench.hex(bench.msgpack.encode(bench.msgpack.decode(bench.unhex(text))))"
    assert bench.evaluate(script, encode(value).hex()) == encode(value).hex()


def test_messagepack_is_read_as_the_values_that_were_meant(bench):
    values = [*EDGES, 1_800_000_000_123, 0.1, "é", None, True]
    script = "text => bench.msgpack.decode(bench.unhex(text)).map(value => `${value}`)"
    assert bench.evaluate(script, encode(values).hex()) == [
        value if isinstance(value, str) else json.dumps(value) for value in values
    ]
    assert bench.evaluate(script, "91ca3fc00000") == ["1.5"]


@pytest.mark.fuzz
@given(payload=st.binary() | damaged())
@example(payload=b"\x91" * 100_000)
@example(payload=b"\xdd\xff\xff\xff\xff")
@example(payload=b'{"body": {"type": "constructor"}}')
def test_any_bytes_give_a_result_or_a_clean_error(bench, payload):
    script = """text => {
      const { lanes, mqtt, telemetry, unhex, MalformedError } = bench;
      const readers = [
        (bytes) => lanes.decode("tasks", bytes), (bytes) => lanes.decode("control", bytes),
        lanes.decodePresence, telemetry.decodeReceipt, (bytes) => new mqtt.Parser().feed(bytes),
      ];
      return readers.flatMap((read) => {
        try { read(unhex(text)); } catch (error) { if (!(error instanceof MalformedError)) return [error.stack]; }
        return [];
      });
    }"""
    assert bench.evaluate(script, payload.hex()) == []


@pytest.mark.fuzz
@given(sizes=st.lists(st.sampled_from([0, 1, 120, 121, 16_376, 16_377]), max_size=5), data=st.data())
def test_packets_are_found_however_frames_divide_them(bench, sizes, data):
    cuts = sorted(data.draw(st.lists(st.integers(0, 20) | st.integers(0, sum(sizes) + 50))))
    script = """([sizes, cuts]) => {
      const packets = sizes.map((size, at) => bench.mqtt.publish("a/b", new Uint8Array(size).fill(at), at + 1));
      const stream = Uint8Array.from(packets.flatMap((packet) => [...packet]));
      const parser = new bench.mqtt.Parser();
      const found = [0, ...cuts].flatMap((from, at) => parser.feed(stream.slice(from, cuts[at])));
      return found.map(({ topic, id, payload }) => [topic, id, payload.length, payload.every((b) => b === id - 1)]);
    }"""
    assert bench.evaluate(script, [sizes, cuts]) == [
        ["a/b", at + 1, size, True] for at, size in enumerate(sizes)
    ]


@pytest.fixture(scope="module")
def broker_url(tmp_path_factory):
    folder, (tcp, port) = tmp_path_factory.mktemp("broker"), free_ports(2)
    subprocess.run(
        [program("mosquitto_passwd"), "-c", "-b", folder / "passwords", "zoë", "right"], check=True
    )
    # As root, it would change to a user who cannot read the folder. Version 2.0.11 needs a TCP listener too.
    lines = ["user root", f"password_file {folder}/passwords", f"listener {tcp} 127.0.0.1"]
    lines += [f"listener {port} 127.0.0.1", "protocol websockets", "socket_domain ipv4"]
    (folder / "mosquitto.conf").write_text("\n".join([*lines, ""]))
    with subprocess.Popen([program("mosquitto"), "-c", folder / "mosquitto.conf"]) as process:
        until(lambda: is_listening(port))
        yield f"ws://127.0.0.1:{port}"
        process.kill()


@pytest.mark.parametrize(("qos", "sizes"), [(0, [0, 16_384, 1_000_000, 1]), (1, [*range(100, 150)])])
def test_mosquitto_returns_messages_of_every_size_in_order(bench, broker_url, qos, sizes):
    script = """async ([url, sizes, qos]) => {
      const login = { clientId: "sizes", username: "zoë", password: "right", quietS: 0.5 };
      const [connection, heard] = [new bench.Connection(url, login, () => {}), []];
      connection.subscribe("é/+", (_, bytes) => heard.push(bytes.every((b, at) => b === at % 251) && bytes.length));
      await bench.until(() => connection.isUp);
      for (const size of sizes) connection.publish("é/x", new Uint8Array(size).map((_, at) => at % 251), qos);
      await bench.until(() => heard.length === sizes.length);
      connection.close();
      return heard;
    }"""
    assert bench.evaluate(script, [broker_url, sizes, qos]) == sizes


def test_a_wrong_password_is_told_from_an_absent_broker(bench, broker_url):
    script = """url => new Promise((resolve) => {
      const connection = new bench.Connection(url, { clientId: "x", username: "zoë", password: "wrong" }, () => {
        connection.close();
        resolve(connection.problem);
      });
    })"""
    assert bench.evaluate(script, broker_url) == "refused"
    assert bench.evaluate(script, f"ws://127.0.0.1:{free_ports(1)[0]}") == "unreachable"


def test_pings_keep_a_connection_and_their_silence_renews_it(bench, broker_url):
    script = """async (url) => {
      const [send, changes, heard] = [WebSocket.prototype.send, [], []];
      let pings = 0;
      WebSocket.prototype.send = function (bytes) {
        if (bytes[0] !== 0xc0 || ++pings !== 2) send.call(this, bytes);
      };
      const login = { clientId: "pings", username: "zoë", password: "right", keepaliveS: 1 };
      const connection = new bench.Connection(url, login, (isUp) => changes.push([isUp, pings]));
      connection.subscribe("again", (topic) => heard.push(topic));
      await bench.until(() => changes.length >= 3 && connection.publish("again", new Uint8Array()) && heard.length);
      connection.close();
      WebSocket.prototype.send = send;
      return changes.slice(0, 3);
    }"""
    assert bench.evaluate(script, broker_url) == [[True, 0], [False, 2], [True, 2]]
