"""Keeps an enrolled device's knowledge of the fleet current: nodes join, move and are revoked while it walks."""

import asyncio
import random
from pathlib import Path

from broker.fleet.access import FleetTopics
from broker.fleet.credential import Credential
from device_client.client import Client
from device_client.coverage import Coverage
from fogtrail.site import Site

_EVERY_S = 2.0
# Two, so that one of them is not the node that has just been revoked, which might not say so.
_SOURCES = 2


class RosterUpdater:
    def __init__(self, credential: Credential, site: Site, folder: Path) -> None:
        self._credential, self._names, self._kept = credential, FleetTopics(site.name), folder / "roster.json"
        self.directory = credential.directory(site, self._kept)

    def serve(self, client: Client) -> None:
        """On the loop, before the client walks."""

        def hear_roster(_topic: str, payload: bytes) -> None:
            self._credential.hear_roster(self.directory, payload, self._kept)

        def rediscover() -> None:
            client.walking.coverage = Coverage(self.directory.nodes.values())
            client.link.rediscover()

        loop = asyncio.get_running_loop()
        # Not from within a connection's own handler, since it may close that connection.
        self.directory.on_change = lambda: loop.call_soon(rediscover)
        client.link.listen(self._names.roster, hear_roster)
        client.link.listen(self._names.positions, lambda _, payload: self.directory.hear_positions(payload))
        loop.call_soon(self._keep_sources, client, [])

    def _keep_sources(self, client: Client, sources: list[str]) -> None:
        sources = [node for node in sources if client.link.keep_in_touch(node)]
        others = [node for node in self.directory.nodes if node not in sources]
        for node in random.sample(others, min(len(others), _SOURCES - len(sources))):
            client.link.keep_in_touch(node)
            sources.append(node)
        asyncio.get_running_loop().call_later(_EVERY_S, self._keep_sources, client, sources)
