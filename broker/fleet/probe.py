"""A short call on a node's broker: to read what it has retained, and to offer it an access list."""

import secrets
from collections.abc import Callable
from typing import Self

import msgspec

from broker.fleet.access import UNREADABLE, AccessStatus, FleetTopics
from broker.link import wire
from broker.loop import until
from broker.mqtt.connection import Connection, Endpoint
from fogtrail.protocol.control import Presence


class BrokerProbe:
    """A context manager, on a running loop. `heard` has the latest message on each of `wanted`."""

    def __init__(self, names: FleetTopics, locate: Callable[[], Endpoint], wanted: list[str]) -> None:
        self.heard: dict[str, bytes] = {}
        self._names, self._has_answered = names, False
        hear = self.heard.__setitem__
        # An id that nobody can guess, and so nobody can take.
        self.connection = Connection(
            locate, f"visit:{secrets.token_hex(8)}", dict.fromkeys(wanted, hear), self._changed
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.connection.close()

    async def arrive(self, timeout_s: float) -> bool:
        """Gives up at the first refusal, or after `timeout_s`."""
        await until(lambda: self._has_answered, timeout_s)
        return self.connection.up

    def offer(self, signed_list: bytes) -> None:
        self.connection.publish(self._names.offer, signed_list, qos=1)

    @property
    def standing(self) -> AccessStatus | None:
        return _decode_standing(self.heard.get(self._names.standing, b""))

    def presence(self, node_id: str) -> Presence | None:
        return wire.decode_presence(self.heard.get(self._names.presence(node_id), b""))

    def _changed(self, _up: bool) -> None:
        self._has_answered = True


def _decode_standing(payload: bytes) -> AccessStatus | None:
    try:
        return msgspec.json.decode(payload, type=AccessStatus)
    except UNREADABLE:
        return None
