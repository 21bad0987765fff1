"""A node's part in its fleet: it holds the newest access list, has its broker enforce it, and passes it on."""

import asyncio
import logging
import random
import secrets
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import msgspec

from broker.fleet.access import (
    AccessList,
    AccessStatus,
    FleetTopics,
    Member,
    Sighting,
    UntrustedError,
    digest,
    roster_of,
    verified,
)
from broker.fleet.bundle import Bundle
from broker.fleet.mosquitto import FleetBroker
from broker.fleet.probe import BrokerProbe
from broker.link.layer import Link
from broker.loop import until
from broker.mqtt.connection import Connection
from edge_node.flood_guard import FloodGuard
from fogtrail.files.stored import store
from fogtrail.meters.probes import text_in
from fogtrail.protocol import topics

log = logging.getLogger(__name__)

_CALL_EVERY_S, _PATIENCE_S = 10.0, 4.0
_CALLS_AT_ONCE = 4
_RETRY_S = _CATCH_UP_S = 2.0


class Membership:
    """One node's membership of a fleet, and its copy of the access list.

    Made on a running loop. `state` is the daemon's folder, and `network_state` the network service's file.
    """

    def __init__(self, bundle: Bundle, state: Path, network_state: Path | None = None) -> None:
        self._network_state = network_state
        self._network: str | None = None
        self._bundle, self._broker = bundle, FleetBroker(bundle, state)
        self._me, self._names = self._broker.member, FleetTopics(bundle.site.name)
        self._access, self._signed = bundle.access(self._broker.kept)
        self.directory = bundle.directory(self._broker.kept)
        self._loop = asyncio.get_running_loop()
        if bundle.expires < time.time():
            log.error(
                "a certificate has run out, or the clock is wrong. Renew: `fogtrail provision`, then `deploy`"
            )
        self._standing = AccessStatus(0, "", bundle.expires)
        self._floods = FloodGuard(bundle.site, self._is_behind, self._bar)
        self._has_confirmed = False
        self._link: Link | None = None
        self._has_news = asyncio.Event()
        self._retry: asyncio.TimerHandle | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self._home = Connection(
            partial(self.directory.endpoint_of, self._me),
            f"membership:{secrets.token_hex(8)}",
            {
                self._names.offer: lambda _, payload: self._consider(payload),
                self._names.mail(topics.HUB, "telemetry", topics.device("+")): self._note_telemetry,
            },
            lambda up: self._enforce() if up else None,
        )

    def serve(self, link: Link, rediscover: Callable[[], None]) -> None:
        """Once the daemon is up. `rediscover` is called whenever the directory has changed."""
        self._link = link
        link.on_device_message = self._floods.note
        self.directory.on_change = lambda: self._loop.call_soon(rediscover)
        self._tasks.append(asyncio.create_task(self._gossip()))
        if self._network_state:
            self._tasks.append(asyncio.create_task(self._pass_on(self._network_state)))
        if self._me.uses_mdns:
            self._tasks.append(asyncio.create_task(self._announce()))

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        self._home.close()

    def sighted(self, lat: float, lon: float) -> None:
        """This node's own gpsd has a new position for it."""
        before = self.directory.sightings.get(self._bundle.id)
        t = max(time.time(), before.t + 1 if before else 0)
        self.directory.sight({self._bundle.id: Sighting(t, lat, lon)})
        self._publish_positions()

    def _bar(self) -> None:
        self._enforce()
        if self._floods.barred:
            self._loop.call_later(_CATCH_UP_S, self._shed_flood)

    def _shed_flood(self) -> None:
        """A slow node would take long to read through what the flooder has left in its queues."""
        if self._home.is_behind:
            self._home.reconnect()
        if self._link is not None and self._link.is_behind:
            self._link.shed_backlog()

    def _is_behind(self) -> bool:
        return self._home.is_behind or (self._link is not None and self._link.is_behind)

    def _note_telemetry(self, topic: str, payload: bytes) -> None:
        """It is the hub's, but the hub cannot shut a device out."""
        self._floods.note(self._names.sender(topic), len(payload))

    def _consider(self, payload: bytes) -> None:
        if not payload or payload == self._signed:
            return
        try:
            offered = verified(payload, self._bundle.manifest.signer, AccessList)
        except UntrustedError as error:
            log.warning("refused an access list: %.200s", error)
            return
        if self._bundle.supersedes(offered, self._access):
            self._access, self._signed = offered, payload
            self._enforce()
            self.directory.adopt(roster_of(offered))
            self._has_news.set()
            log.info(
                "took access list %d%s", offered.serial, "; this node is revoked" if offered.only_for else ""
            )

    def _enforce(self) -> None:
        """The standing confirms a list only once the broker has it and a restart would keep it."""
        if self._retry:
            self._retry.cancel()
        access = self._access
        try:
            try:
                store(self._broker.kept, self._signed, 0o600)
            finally:
                self._broker.enforce(access, self._floods.barred)
            self._standing = AccessStatus(access.serial, digest(access), self._bundle.expires)
        except OSError as error:
            problem = f"it cannot apply access list {access.serial} ({error})"
            if problem != self._standing.problem:
                log.error("%s; trying on. The daemon and its broker need the same user and --state", problem)
            self._standing = msgspec.structs.replace(self._standing, problem=problem)
            self._retry = self._loop.call_later(_RETRY_S, self._enforce)
        self._home.publish(self._names.held, self._signed, 1, retain=True)
        self._home.publish(self._names.roster, msgspec.json.encode(access.roster), 1, retain=True)
        # Mosquitto acts on a signal only at the end of its loop's turn.
        self._has_confirmed = False
        self._loop.call_later(0.05, self._confirm)

    def _confirm(self) -> None:
        self._has_confirmed = True
        standing = msgspec.structs.replace(self._standing, network=self._network)
        self._home.publish(self._names.standing, msgspec.json.encode(standing), 1, retain=True)
        self._publish_positions()

    async def _pass_on(self, network_state: Path) -> None:
        """For `fogtrail status`."""
        while True:
            before, self._network = self._network, text_in(network_state)
            if self._network != before and self._has_confirmed:
                self._confirm()
            await asyncio.sleep(_RETRY_S)

    def _publish_positions(self) -> None:
        self._home.publish(
            self._names.positions, msgspec.json.encode(self.directory.sightings), 1, retain=True
        )

    async def _gossip(self) -> None:
        """Calls on every peer at the start, on a few when there is news, and otherwise on one after another."""
        await self._call_on(self._peers())
        waiting: list[Member] = []
        while True:
            try:
                await asyncio.wait_for(self._has_news.wait(), _CALL_EVERY_S)
                self._has_news.clear()
                waiting, count = self._peers(), _CALLS_AT_ONCE
            except TimeoutError:
                waiting, count = waiting or self._peers(), 1
            await self._call_on(waiting[:count])
            del waiting[:count]

    def _peers(self) -> list[Member]:
        if self._access.only_for:
            return []
        peers = [member for name, member in self.directory.members.items() if name != self._bundle.id]
        return random.sample(peers, len(peers))

    async def _call_on(self, peers: list[Member]) -> None:
        for start in range(0, len(peers), _CALLS_AT_ONCE):
            await asyncio.gather(*map(self._compare_with, peers[start : start + _CALLS_AT_ONCE]))

    async def _compare_with(self, peer: Member) -> None:
        names = self._names
        with BrokerProbe(
            names, partial(self.directory.endpoint_of, peer), [names.standing, names.positions]
        ) as probe:
            if not await probe.arrive(_PATIENCE_S):
                return
            # A peer that has not heard of us shows us nothing, and needs our list most of all.
            await until(lambda: probe.standing and names.positions in probe.heard, 0.5)
            theirs = probe.standing.serial if probe.standing else 0
            if theirs < self._access.serial:
                probe.offer(self._signed)
                await until(lambda: probe.standing and probe.standing.serial > theirs, 1.0)
            elif theirs > self._access.serial:
                probe.connection.subscribe(names.held, probe.heard.__setitem__)
                await until(lambda: names.held in probe.heard, _PATIENCE_S)
                self._consider(probe.heard.get(names.held, b""))
            before = dict(self.directory.sightings)
            self.directory.hear_positions(probe.heard.get(names.positions, b"{}"))
            if self.directory.sightings != before:
                self._publish_positions()

    async def _announce(self) -> None:
        from broker.fleet import mdns

        known = None
        while True:
            problem = await asyncio.to_thread(mdns.announce, self._me.identity, self._me.ports[0])
            if problem and problem != known:
                log.warning("cannot answer by mDNS (%s); trying on", problem)
            known = problem
            await asyncio.sleep(_RETRY_S)
