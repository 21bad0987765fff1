"""One MQTT connection that keeps itself up: paho-mqtt, driven by the asyncio loop."""

import asyncio
import contextlib
import logging
import random
import socket
import ssl
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from broker.mqtt.framing import FedClient, Splitter, can_feed_paho, publication
from fogtrail.errors import InputError

log = logging.getLogger(__name__)

KEEPALIVE_S = 10
_CONNECT_TIMEOUT_S = 3.0
_FIRST_RETRY_S, _SLOWEST_RETRY_S = 0.05, 1.0
# paho queues without limit for a peer that has stopped reading. Every lane resends, so we drop instead.
_MOST_UNSENT_BYTES = 8 << 20
_MOST_UNACKNOWLEDGED = 2000
# How much to take from one socket before the others get their turn.
_READ_BYTES, _MOST_READ_BYTES = 16 << 10, 256 << 10
# Publications wait for those that follow them, up to this much.
_GATHER_BYTES = 16 << 10
_PILE_BYTES = 8192
# MQTT 3.1.1 gives no reason for closing a connection. But two clients with one id evict each other as fast as
# they return, so that many short connections in a row are the sign. They then return more slowly.
_EVICTIONS, _SHORT_S, _CONTESTED_RETRY_S = 3, 5.0, 2.0
_CLOSED = "the broker closed the connection"
ID_IN_USE = "another node or walker with the same id keeps taking the connection; stop it, or change one id"
_NOT_NOW = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)

MessageHandler = Callable[[str, bytes], None]


@dataclass(frozen=True)
class Endpoint:
    """Where a broker listens, and how to prove ourselves to it."""

    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, url: str, tls: ssl.SSLContext | None = None) -> "Endpoint":
        """`tls` serves an `mqtts` address; without it, the system's authorities are trusted."""
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname:
                raise ValueError
            if parts.scheme == "mqtt":
                return cls(parts.hostname, parts.port or 1883)
            return cls(parts.hostname, parts.port or 8883, tls or ssl.create_default_context())
        except ValueError:
            fix = "Write it as mqtt://host:port or mqtts://host:port."
            raise InputError(url.rpartition("@")[2], "is not a broker's address", fix) from None

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.host}:{self.port}"


class Connection:
    """An MQTT connection that reconnects by itself.

    Connects in the background, and again after every loss. What is published while down is dropped.

    `locate` is asked before each attempt, off the loop, so it may resolve a name. `subscriptions` maps topic
    filters to handlers, which run on the loop. `on_change` hears True once the subscriptions hold, and
    False when the connection is lost or the very first attempt fails.
    """

    def __init__(
        self,
        locate: Callable[[], Endpoint],
        client_id: str,
        subscriptions: Mapping[str, MessageHandler] | None = None,
        on_change: Callable[[bool], None] | None = None,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        self.up = False
        # Why it is down, for a message to the user.
        self.problem = "not connected yet"
        # While a handler runs: whether another message has come with this one.
        self.has_more = False
        # Hears of bytes that end in the middle of a message. Nothing else can arrive until that one has.
        self.on_part_of_message: Callable[[], None] = lambda: None
        self._locate, self._client_id, self._will = locate, client_id, will
        self._subscriptions = dict(subscriptions or {})
        self._on_change = on_change
        self._loop = asyncio.get_running_loop()
        self._client: mqtt.Client | None = None
        self._socket: Any = None
        self._handlers: dict[str, MessageHandler] = {}
        # What paho has been given since it last had nothing to write.
        self._paho_bytes = 0
        self._splitter, self._unwritten = Splitter(), bytearray()
        self._writing = False
        self._closed = False
        self._retry_s = _FIRST_RETRY_S
        self._up_at, self._evicted_at, self._evictions = 0.0, 0.0, 0
        # The id of the request that is being timed, when it left, and the last one's round trip.
        self._timed: tuple[int | None, float] = None, 0.0
        self.round_trip_ms: float | None = None
        self._timer = self._loop.call_later(0, self._attempt)

    @property
    def is_contested(self) -> bool:
        """Whether another client keeps connecting with our id. It may be up for the moment."""
        return self._evictions >= _EVICTIONS and self._loop.time() - self._evicted_at < 1.5 * _SHORT_S

    def publish(
        self, topic: str, payload: bytes, qos: int = 0, retain: bool = False, *, more: bool = False
    ) -> bool:
        """With `more`, it may wait for `flush`."""
        client = self._client
        if client is None or not self.up or self._paho_bytes + len(self._unwritten) > _MOST_UNSENT_BYTES:
            return False
        if qos or retain or client.want_write() or not isinstance(client, FedClient):
            self._paho_bytes += len(payload)
            accepted = client.publish(topic, payload, qos, retain).rc == mqtt.MQTT_ERR_SUCCESS
        else:
            accepted = True
            self._unwritten += publication(topic, payload)
        if not more or (len(self._unwritten) >= _GATHER_BYTES and not self._writing):
            self.flush()
        return accepted

    def flush(self) -> None:
        client = self._client
        if client is None or not (self._unwritten or client.want_write()):
            return
        if not self._write(client):
            # Not at once: whoever is publishing does not expect to be called back.
            self._loop.call_soon(lambda: self._lost(self.problem) if client is self._client else None)
            return
        blocked = bool(self._unwritten) or client.want_write()
        if not client.want_write():
            self._paho_bytes = 0
        if blocked != self._writing:
            self._writing = blocked
            if blocked:
                self._loop.add_writer(self._socket, self.flush)
            else:
                self._loop.remove_writer(self._socket)

    def subscribe(self, topic: str, handler: MessageHandler) -> None:
        """Subscribing again fetches the topic's retained message again."""
        self._subscriptions[topic] = handler
        if self._client is not None and self._client.is_connected():
            self._client.subscribe(topic, 1)
            self.flush()

    def unsubscribe(self, topic: str) -> None:
        del self._subscriptions[topic]
        self._handlers.clear()
        if self._client is not None and self._client.is_connected():
            self._client.unsubscribe(topic)
            self.flush()

    @property
    def local_address(self) -> str | None:
        try:
            return str(self._socket.getsockname()[0]) if self.up else None
        except OSError:
            return None

    def take_round_trip_ms(self) -> float | None:
        """The round trip that the last call began, if the broker has answered. It begins another."""
        measured_ms, self.round_trip_ms = self.round_trip_ms, None
        if self._client is not None and self.up:
            # Any broker answers this at once, whatever its access rules.
            self._timed = self._client.unsubscribe("fogtrail/round-trip")[1], self._loop.time()
            self.flush()
        return measured_ms

    @property
    def is_behind(self) -> bool:
        """Whether messages are piling up unread."""
        try:
            # Beneath TLS, which cannot peek.
            return len(socket.socket.recv(self._socket, _PILE_BYTES, socket.MSG_PEEK)) == _PILE_BYTES
        except (OSError, TypeError):
            return False

    async def wait_until_up(self, timeout_s: float) -> bool:
        deadline = self._loop.time() + timeout_s
        while not self.up and self._loop.time() < deadline:
            await asyncio.sleep(0.01)
        return self.up

    def reconnect(self) -> None:
        """Gives up on a connection that has gone quiet, without waiting for the keepalive."""
        if self.up:
            self._lost("the broker fell silent")

    def close(self) -> None:
        """Leaves without firing the will."""
        self._closed = True
        if self._client is not None:
            self._client.disconnect()
            self.flush()
        self._lost("closed")

    def _attempt(self) -> None:
        # A thread of its own, not the loop's pool: a few unreachable peers must not hold up the rest.
        threading.Thread(target=self._dial, daemon=True).start()

    def _dial(self) -> None:
        outcome: mqtt.Client | str
        try:
            outcome = self._connect(self._locate())
        except (OSError, ValueError, InputError) as error:
            outcome = str(error) or type(error).__name__
        with contextlib.suppress(RuntimeError):  # The loop has ended meanwhile.
            self._loop.call_soon_threadsafe(self._dialled, outcome)

    def _connect(self, endpoint: Endpoint) -> mqtt.Client:
        kind = FedClient if can_feed_paho() else mqtt.Client
        # A new client each time, because a used one would replay its old QoS 1 messages.
        client = kind(CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False)
        client.connect_timeout = _CONNECT_TIMEOUT_S
        client.max_inflight_messages_set(0)
        client.max_queued_messages_set(_MOST_UNACKNOWLEDGED)
        if endpoint.tls:
            client.tls_set_context(endpoint.tls)
        if endpoint.username:
            client.username_pw_set(endpoint.username, endpoint.password)
        if self._will:
            client.will_set(*self._will, qos=1, retain=True)
        # With this callback set, paho leaves all writing to us.
        client.on_socket_register_write = lambda *_: None
        client.connect(endpoint.host, endpoint.port, KEEPALIVE_S)
        return client

    def _dialled(self, outcome: mqtt.Client | str) -> None:
        if isinstance(outcome, str):
            self._lost(outcome)
            return
        self._client, self._socket = outcome, outcome.socket()
        if self._closed:
            self._lost("closed")
            return
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        outcome.on_connect = self._connected
        outcome.on_subscribe = lambda *_: self._ready()
        outcome.on_unsubscribe = lambda _client, _data, request, *_: self._answered(request)
        outcome.on_message = lambda _client, _data, message: self._received(
            message.topic, bytes(message.payload)
        )
        outcome.on_socket_close = lambda *_: self._unwatch()
        self._loop.add_reader(self._socket, self._read)
        self._timer = self._loop.call_later(KEEPALIVE_S / 2, self._keep_alive)
        self.flush()

    def _connected(self, client: mqtt.Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self.problem = f"the broker refused us: {reason}"
        elif self._subscriptions:
            client.subscribe([(topic, 1) for topic in self._subscriptions])
        else:
            self._ready()

    def _answered(self, request: int) -> None:
        if request == self._timed[0]:
            self.round_trip_ms = (self._loop.time() - self._timed[1]) * 1000

    def _ready(self) -> None:
        if self.up:
            return
        self.up, self._retry_s = True, _FIRST_RETRY_S
        self.problem, self._up_at = _CLOSED, self._loop.time()
        if self._on_change:
            self._on_change(True)

    def _received(self, topic: str, payload: bytes) -> None:
        try:
            handler = self._handlers.get(topic) or self._find_handler(topic)
            if handler:
                handler(topic, payload)
        except Exception:
            # The messages behind it would be lost, and paho left half dead.
            log.exception("a message could not be handled")

    def _find_handler(self, topic: str) -> MessageHandler | None:
        if len(self._handlers) > 10_000:
            self._handlers.clear()
        for pattern, handler in self._subscriptions.items():
            if mqtt.topic_matches_sub(pattern, topic):
                self._handlers[topic] = handler
                return handler
        return None

    def _read(self) -> None:
        client = self._client
        assert client is not None
        if isinstance(client, FedClient):
            self._read_and_split(client)
        else:
            self._let_paho_read(client)
        self.flush()

    def _let_paho_read(self, client: mqtt.Client) -> None:
        while client is self._client:
            if client.loop_read() != mqtt.MQTT_ERR_SUCCESS and client is self._client:
                self._lost(self.problem)
            # TLS may hold decrypted bytes that the selector cannot see.
            if not (isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()):
                break

    def _read_and_split(self, client: FedClient) -> None:
        try:
            packets = self._splitter.split(self._take())
        except (OSError, ValueError):
            self._lost(self.problem)
            return
        client.note_traffic()
        if self._splitter.missing:
            self.on_part_of_message()
        for count, packet in enumerate(packets, 1):
            self.has_more = count < len(packets) and isinstance(packets[count], tuple)
            if isinstance(packet, tuple):
                self._received(*packet)
            elif not client.feed(packet) and client is self._client:
                self._lost(self.problem)
            if client is not self._client:
                break
        self.has_more = False

    def _take(self) -> bytes:
        source, wanted = self._socket, min(max(self._splitter.missing, _READ_BYTES), _MOST_READ_BYTES)
        data = b""
        try:
            if not (data := source.recv(wanted)):
                raise ConnectionResetError
            # TLS gives one record at a time, and may hold decrypted bytes that the selector cannot see.
            while isinstance(source, ssl.SSLSocket) and (len(data) < wanted or source.pending()):
                if not (more := source.recv(wanted)):
                    break
                data += more
        except _NOT_NOW:
            pass
        except OSError:
            # What came before the failure may give its reason. The next read will fail too.
            if not data:
                raise
        return data

    def _write(self, client: mqtt.Client) -> bool:
        """Our own packets first, since they are made only while paho has none waiting."""
        if self._unwritten and self._socket is not None:
            try:
                del self._unwritten[: self._socket.send(self._unwritten)]
            except _NOT_NOW:
                pass
            except OSError:
                return False
        if not self._unwritten and client.want_write() and client.loop_write() != mqtt.MQTT_ERR_SUCCESS:
            return False
        return self._socket is not None

    def _keep_alive(self) -> None:
        if self._client is None or not self.up or self._client.loop_misc() != mqtt.MQTT_ERR_SUCCESS:
            self._lost("the broker does not answer")
            return
        self._timer = self._loop.call_later(KEEPALIVE_S / 2, self._keep_alive)
        self.flush()

    def _unwatch(self) -> None:
        if self._socket is not None:
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
            self._socket = None

    def _lost(self, problem: str) -> None:
        was_up, is_first, source = self.up, self._retry_s == _FIRST_RETRY_S, self._socket
        self._unwatch()
        if source is not None:
            source.close()
        if self._client is not None:
            self._client.on_socket_close = None
        self._timer.cancel()
        self._client, self.up, self.problem = None, False, problem
        self._paho_bytes, self._writing, self._timed = 0, False, (None, 0.0)
        self._splitter, self._unwritten = Splitter(), bytearray()
        if self._closed:
            return
        is_eviction = was_up and problem == _CLOSED and self._loop.time() - self._up_at < _SHORT_S
        self._evictions = self._evictions + 1 if is_eviction else 0
        self._evicted_at = self._loop.time()
        retry_s = _CONTESTED_RETRY_S if self.is_contested else self._retry_s
        self._timer = self._loop.call_later(retry_s * random.uniform(0.7, 1.3), self._attempt)
        self._retry_s = min(2 * self._retry_s, _SLOWEST_RETRY_S)
        if (was_up or is_first) and self._on_change:
            self._on_change(False)
