"""amqtt on a loopback port, for a machine with no Mosquitto: `python -m broker.server.embedded PORT`."""

import asyncio
import logging
import sys
from typing import Any

from amqtt.broker import Broker


class _Broker(Broker):  # type: ignore[misc]
    async def add_subscription(self, subscription: tuple[str, int], session: Any) -> int:
        """Grants QoS 0, since amqtt delivers at the subscriber's QoS and would have every task acknowledged.

        Nothing is given up: sessions are clean, so no message would be sent again.
        """
        return int(await super().add_subscription((subscription[0], 0), session))


async def _serve(port: int) -> None:
    listeners = {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    await _Broker({"listeners": listeners, "plugins": plugins}).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    logging.basicConfig(level=logging.ERROR)
    asyncio.run(_serve(int(sys.argv[1])))
