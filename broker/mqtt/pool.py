"""One party's connections to the nodes' brokers: opened when needed, shared, and closed when idle."""

import asyncio
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from broker.mqtt.connection import ID_IN_USE, Connection, MessageHandler
from broker.mqtt.directory import Directory

_IDLE_S = 30.0
# What is sent while a connection opens waits for it, within these bounds.
_MOST_WAITING = 64
_LONGEST_WAIT_S = 1.0


@dataclass
class PooledConnection:
    connection: Connection
    used_at: float
    heard_at: float
    # The nodes that are watched through it, or that it is home to. It stays open for them.
    holders: set[str] = field(default_factory=set)
    waiting: deque[tuple[float, str, bytes, int]] = field(default_factory=lambda: deque(maxlen=_MOST_WAITING))
    has_failed: bool = False


class ConnectionPool:
    """A pool of shared connections, one to each broker in use.

    Every new connection gets `subscriptions`. `on_down` hears of each holder of one that fails.

    `on_part_of_message` hears of the holder of one on which a long message is arriving.
    """

    def __init__(
        self,
        directory: Directory,
        client_id: str,
        subscriptions: Mapping[str, MessageHandler],
        on_down: Callable[[str], None],
        on_part_of_message: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._directory, self._client_id = directory, client_id
        self._subscriptions, self._on_down = subscriptions, on_down
        self._on_part_of_message = on_part_of_message
        self._ports: dict[str, PooledConnection] = {}
        self._unflushed: set[Connection] = set()
        self._loop = asyncio.get_running_loop()
        self._sweeper = self._loop.call_later(_IDLE_S, self._sweep)

    def port(
        self,
        node: str,
        subscriptions: Mapping[str, MessageHandler] | None = None,
        will: tuple[str, bytes] | None = None,
    ) -> PooledConnection | None:
        """None for a node with no address. `subscriptions` and `will` apply only to a connection not yet open."""
        url = self._directory.url(node)
        if url is None:
            return None
        port = self._ports.get(url)
        if port is None:
            locate, on_change = partial(self._directory.endpoint, node), partial(self._changed, url)
            connection = Connection(
                locate, self._client_id, subscriptions or self._subscriptions, on_change, will
            )
            port = self._ports[url] = PooledConnection(connection, self._loop.time(), self._loop.time())
            connection.on_part_of_message = partial(self._part_arrived, port)
        return port

    def publish(self, node: str, topic: str, payload: bytes, qos: int) -> None:
        """Waits for `flush`, so that messages to one broker share a write."""
        port = self.port(node)
        if port is None:
            return
        port.used_at = self._loop.time()
        if port.connection.up:
            port.connection.publish(topic, payload, qos, more=True)
            self._unflushed.add(port.connection)
        else:
            port.waiting.append((port.used_at, topic, payload, qos))

    def flush(self) -> None:
        while self._unflushed:
            self._unflushed.pop().flush()

    def reconnect(self, node: str) -> None:
        if port := self._ports.get(self._directory.url(node) or ""):
            port.connection.reconnect()

    @property
    def problems(self) -> dict[str, str]:
        """Why each broker that cannot be reached is out of reach."""
        return {
            url: ID_IN_USE if port.connection.is_contested else port.connection.problem
            for url, port in self._ports.items()
            if port.connection.is_contested or (port.has_failed and port.holders)
        }

    def prune(self) -> None:
        """Closes the connections to brokers that have left the directory."""
        for url in self._ports.keys() - set(map(self._directory.url, self._directory.nodes)):
            self._ports.pop(url).connection.close()

    def close(self) -> None:
        self._sweeper.cancel()
        while self._ports:
            self._ports.popitem()[1].connection.close()

    def _changed(self, url: str, up: bool) -> None:
        port, now = self._ports[url], self._loop.time()
        port.has_failed, port.heard_at = not up, now
        while up and port.waiting:
            since, topic, payload, qos = port.waiting.popleft()
            if now - since <= _LONGEST_WAIT_S:
                port.connection.publish(topic, payload, qos)
        for node in [] if up else sorted(port.holders):
            self._on_down(node)

    def _part_arrived(self, port: PooledConnection) -> None:
        # Where nodes share a broker, it could be anyone's.
        if len(port.holders) == 1:
            self._on_part_of_message(*port.holders)

    def _sweep(self) -> None:
        for url, port in list(self._ports.items()):
            if not port.holders and self._loop.time() - port.used_at > _IDLE_S:
                self._ports.pop(url).connection.close()
        self._sweeper = self._loop.call_later(_IDLE_S, self._sweep)
