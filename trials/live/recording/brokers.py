"""The hub's connections: one to each broker, however many nodes share it."""

import functools
import os
import threading
from collections.abc import Callable

from broker.mqtt.connection import Connection, Endpoint

# It hears the node whose broker carried the message, the topic and the payload.
TelemetryHandler = Callable[[str, str, bytes], None]


class Brokers:
    """The hub's connections to the nodes' brokers."""

    def __init__(self, locate: Callable[[str], Endpoint], subscriptions: dict[str, TelemetryHandler]) -> None:
        self._locate, self._subscriptions = locate, subscriptions
        self._connections: dict[str, Connection] = {}
        # Which node's connection serves each address, and where each node was last found.
        self._holders: dict[tuple[str, int], str] = {}
        self._addresses: dict[str, tuple[str, int]] = {}
        self._changed = threading.Condition()
        self._closed = False

    def add(self, node_id: str) -> None:
        if node_id not in self._connections:
            handlers = {
                topic: functools.partial(hear, node_id) for topic, hear in self._subscriptions.items()
            }
            client_id = f"hub-{os.urandom(8).hex()}"
            self._connections[node_id] = Connection(lambda: self._claim(node_id), client_id, handlers)

    def remove(self, node_id: str) -> None:
        """For a node of a fleet that is revoked: nothing more is taken from its broker."""
        if connection := self._connections.pop(node_id, None):
            connection.close()
        with self._changed:
            self._addresses.pop(node_id, None)
            self._holders = {
                address: holder for address, holder in self._holders.items() if holder != node_id
            }
            self._changed.notify_all()

    def subscribe(self, topic: str, handler: TelemetryHandler) -> None:
        """On every broker, now and later."""
        self._subscriptions[topic] = handler
        for node_id, connection in self._connections.items():
            connection.subscribe(topic, functools.partial(handler, node_id))

    def publish(self, node_id: str, topic: str, payload: bytes, qos: int = 0, retain: bool = False) -> bool:
        return node_id in self._connections and self._serving(node_id).publish(topic, payload, qos, retain)

    def unreachable(self) -> dict[str, str]:
        """Why each node's broker is out of reach, for those that are."""
        serving = {node_id: self._serving(node_id) for node_id in self._connections}
        return {node_id: connection.problem for node_id, connection in serving.items() if not connection.up}

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for connection in self._connections.values():
            connection.close()

    def _serving(self, node_id: str) -> Connection:
        return self._connections[self._holders.get(self._addresses.get(node_id, ("", 0)), node_id)]

    def _claim(self, node_id: str) -> Endpoint:
        """Runs on the connection's own thread, and waits there for as long as another serves this node."""
        with self._changed:
            if self._holders.get(address := self._addresses.pop(node_id, ("", 0))) == node_id:
                del self._holders[address]
                self._changed.notify_all()
        while not self._closed and node_id in self._connections:
            endpoint = self._locate(node_id)
            with self._changed:
                # Removed meanwhile, it must not come to serve the others.
                if node_id not in self._connections:
                    break
                address = self._addresses[node_id] = (endpoint.host, endpoint.port)
                if self._holders.setdefault(address, node_id) == node_id:
                    return endpoint
                if not self._closed:
                    # Not for ever: an address from DHCP may only have seemed to be shared.
                    self._changed.wait(30)
        raise OSError("closed")
