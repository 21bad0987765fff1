"""Keeps a second daemon from starting under a node's id, where the two would evict each other from its broker."""

import secrets
from functools import partial

from broker.link import wire
from broker.loop import until
from broker.mqtt.connection import Connection
from broker.mqtt.directory import Directory
from fogtrail.errors import InputError
from fogtrail.protocol.topics import Topics
from fogtrail.site import Site

_CONNECT_S = 5.0
# A retained message follows straight after the subscription.
_RETAINED_S = 0.05


async def refuse_duplicate(site: Site, directory: Directory, node: str) -> None:
    """Only a new heartbeat counts: a retained one may be that of a daemon that has lost its power."""
    beats: set[tuple[int, int]] = set()
    answers: list[bool] = []

    def hear(_topic: str, payload: bytes) -> None:
        if (presence := wire.decode_presence(payload)) and presence.state in ("up", "draining"):
            beats.add((presence.incarnation, presence.beat))

    topic, client_id = Topics(site.name).presence(node), f"probe:{secrets.token_hex(8)}"
    connection = Connection(partial(directory.endpoint, node), client_id, {topic: hear}, answers.append)
    try:
        await until(lambda: answers, _CONNECT_S)
        seems_up = connection.up and await until(lambda: beats, _RETAINED_S)
        if seems_up and await until(lambda: len(beats) > 1, site.timing.silence_s):
            cause = (
                f"another daemon is already running as this node of `{site.name}`, at {directory.url(node)}"
            )
            raise InputError(node, cause, "Stop that one, or start this one as another node.")
    finally:
        connection.close()
