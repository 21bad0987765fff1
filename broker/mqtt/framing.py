"""MQTT 3.1.1 packets in a stream of bytes, and a short way for those that carry tasks.

A QoS 0 message is only a topic and a payload, and needs nothing of the session. Through paho, each costs a
lock, a dozen objects and three system calls, which was a fifth of a task's round trip.
"""

import functools

from paho.mqtt import __version__ as paho_version
from paho.mqtt import client as mqtt

# `FedClient` uses paho's private names, so only these versions get it. `make compatibility` tries both.
TESTED_PAHO = ("2.1.0", "2.2.0")

_PUBLISH, _RETAINED = 0x30, 0x01
_MOST_LENGTH_BYTES = 4
_MOST_TOPIC_BYTES = 0xFFFF

# A topic and its payload.
Message = tuple[str, bytes]


class FedClient(mqtt.Client):
    """paho, for the session and every other packet. It reads what it is fed, in place of its socket."""

    _fed = memoryview(b"")

    def feed(self, packet: bytes) -> bool:
        """False if the connection is of no more use."""
        self._fed = memoryview(packet)
        return self.loop_read() == mqtt.MQTT_ERR_SUCCESS

    def note_traffic(self) -> None:
        """Bytes have come, so the broker is there, even if its answer to a ping still waits behind them."""
        self._ping_t = 0.0

    def _sock_recv(self, bufsize: int) -> bytes:
        if not self._fed:
            raise BlockingIOError
        taken, self._fed = self._fed[:bufsize], self._fed[bufsize:]
        return bytes(taken)


def can_feed_paho() -> bool:
    """If not, paho reads and writes every packet itself, through its public API."""
    return paho_version in TESTED_PAHO and hasattr(mqtt.Client, "_sock_recv")


def publication(topic: str, payload: bytes) -> bytes:
    """The packet that publishes at QoS 0."""
    named = _named(topic)
    length, head = len(named) + len(payload), [_PUBLISH]
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    head.append(length)
    return bytes(head) + named + payload


@functools.lru_cache(4096)
def _named(topic: str) -> bytes:
    name = topic.encode()
    # A broker would answer it by closing the connection.
    if not 0 < len(name) <= _MOST_TOPIC_BYTES or any(character in topic for character in "+#\0"):
        raise ValueError(f"nothing can be published to the topic {topic!r:.200}")
    return len(name).to_bytes(2) + name


class Splitter:
    def __init__(self) -> None:
        # How many more bytes the packet in hand needs, at least.
        self.missing = 0
        self._pieces: list[bytes] = []

    def split(self, data: bytes) -> list[Message | bytes]:
        """The packets that `data` completes: a QoS 0 message taken apart, and any other as it came."""
        if self._pieces:
            self._pieces.append(data)
            self.missing -= len(data)
            if self.missing > 0:
                return []
            data, self._pieces, self.missing = b"".join(self._pieces), [], 0
        packets: list[Message | bytes] = []
        start = 0
        while start < len(data):
            body, end = _extent(data, start)
            if end > len(data):
                self._pieces, self.missing = [data[start:]], end - len(data)
                break
            if data[start] & ~_RETAINED != _PUBLISH:
                packets.append(data[start:end])
            elif end - body < 2 or (payload := body + 2 + (data[body] << 8 | data[body + 1])) > end:
                raise ValueError("a topic runs past the end of its packet")
            else:
                packets.append((data[body + 2 : payload].decode(errors="replace"), data[payload:end]))
            start = end
        return packets


def _extent(data: bytes, start: int) -> tuple[int, int]:
    """Where the packet's body begins and ends. Both lie past the data if its length is cut short."""
    length, body = 0, start + 1
    while body < len(data):
        byte = data[body]
        length |= (byte & 0x7F) << 7 * (body - start - 1)
        body += 1
        if byte < 0x80:
            return body, body + length
        if body - start > _MOST_LENGTH_BYTES:
            raise ValueError("a packet's length has too many bytes")
    return body + 1, body + 1
