"""Measures the rate from this machine to a node's broker, over TLS, as state would cross."""

import asyncio
import os

from broker.fleet.access import FleetTopics
from broker.loop import until
from broker.mqtt.connection import Connection
from fogtrail.protocol import topics

_MESSAGE_BYTES = 32 << 10
# Each burst is twice the last, until one takes long enough for TCP's start not to matter.
_MOST_MESSAGES, _LONG_ENOUGH_MS = 128, 500.0
_PATIENCE_S = 20.0


async def measure_mbps(connection: Connection, names: FleetTopics, node: str, sender: str) -> float | None:
    """None if the broker stops answering. It fills the link for a second or two."""
    # The sender may write there, and nobody listens.
    topic, filling = f"{names.root}/{topics.node(node)}/filling/{sender}", os.urandom(_MESSAGE_BYTES)

    async def burst_ms(messages: int) -> float | None:
        began_at = asyncio.get_running_loop().time()
        if not all(connection.publish(topic, filling) for _ in range(messages)):
            return None
        # The broker answers in order, so only once it has read all that came before.
        queued_ms = (asyncio.get_running_loop().time() - began_at) * 1000
        connection.take_round_trip_ms()
        await until(lambda: connection.round_trip_ms is not None or not connection.up, _PATIENCE_S)
        return None if connection.round_trip_ms is None else queued_ms + connection.round_trip_ms

    idle_ms, messages = await burst_ms(0), 1
    while idle_ms is not None and (took_ms := await burst_ms(messages)) is not None:
        if took_ms - idle_ms >= _LONG_ENOUGH_MS or messages >= _MOST_MESSAGES:
            return messages * _MESSAGE_BYTES * 8 / max(took_ms - idle_ms, took_ms / 2) / 1000
        messages *= 2
    return None
