"""The operator's side of a running fleet: what the recorder, the dashboard and `status` need."""

import asyncio
import contextlib
import itertools
import ssl
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from broker.fleet.access import (
    AccessList,
    FleetTopics,
    Member,
    UntrustedError,
    admits,
    digest,
    roster_of,
    verified,
)
from broker.fleet.bundle import ACCESS, MANIFEST, Bundle
from broker.fleet.probe import BrokerProbe
from broker.loop import until
from broker.mqtt.connection import Endpoint
from fogtrail.errors import InputError
from fogtrail.files.stored import store
from fogtrail.site import Node
from provisioning.fleet.folder import REGISTER, Fleet

if TYPE_CHECKING:
    from provisioning.fleet.enrolment import Enrolment

_LOOK_EVERY_S, _LOOKS_A_TURN, _PATIENCE_S = 0.25, 8, 4.0


def is_fleet(path: Path) -> bool:
    """Whether `FleetHub.open` is the way to open it, as against a site file."""
    return (path / REGISTER).is_file() or (path / MANIFEST).is_file()


class FleetHub:
    """The operator's access to a running fleet."""

    def __init__(self, bundle: Bundle, fleet: Fleet | None) -> None:
        self.bundle, self.fleet = bundle, fleet
        self.site, self.host = bundle.site, bundle.manifest.hub_host
        self.names = FleetTopics(self.site.name)
        self.access, self.signed_list = bundle.access()
        self.directory = bundle.directory()

    @classmethod
    def open(cls, path: Path) -> "FleetHub":
        """`path` is a fleet folder, or the hub's bundle on a machine of its own."""
        fleet = None if (path / MANIFEST).is_file() else Fleet.open(path)
        bundle = Bundle.open(fleet.hub_bundle if fleet else path)
        if bundle.role != "hub":
            raise InputError(path, f"is the bundle of the node `{bundle.id}`", "Give FLEET, or FLEET/hub.")
        return cls(bundle, fleet)

    def locate(self, node_id: str) -> Endpoint:
        return self.directory.endpoint(node_id)

    @property
    def nodes(self) -> dict[str, Node]:
        """Kept current by `follow`."""
        return self.directory.nodes

    def phone_nodes(self) -> list[dict[str, str | float]]:
        urls = {name: f"wss://{m.address(m.ports[2])}" for name, m in self.directory.members.items()}
        return [
            {"id": node.id, "lat": node.lat, "lon": node.lon, "range_m": node.radius_m, "url": urls[node.id]}
            for node in self.nodes.values()
            if node.level == 1
        ]

    def admits(self, device: str, secret: str) -> bool:
        self._reread()
        return admits(self.access, device, secret)

    def web_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.bundle.keys / "web.crt", self.bundle.keys / "web.key")
        return context

    @property
    def authority_pem(self) -> str:
        return self.bundle.read("keys/authority.crt").decode()

    @property
    def authority_der(self) -> bytes:
        return ssl.PEM_cert_to_DER_cert(self.authority_pem)

    @property
    def can_enrol(self) -> bool:
        """Only the whole fleet folder has the keys for that."""
        return self.fleet is not None

    def enrol(
        self, name: str | None = None, app: str | None = None, *, port: int | None = None
    ) -> "Enrolment":
        """`port` is the one that the phone page is served on, if not the usual. `follow` tells the nodes."""
        from provisioning.fleet.enrolment import HUB_PORT, enrol

        if self.fleet is None:
            fix = "Run `fogtrail enrol FLEET` on the machine that provisioned the fleet."
            raise InputError(self.bundle.folder, "a hub's bundle cannot enrol devices", fix)
        return enrol(Fleet.open(self.fleet.folder), name, app, port=port or HUB_PORT)

    def probe(self, member: Member, *more: str) -> BrokerProbe:
        wanted = [self.names.presence(member.node.id), self.names.standing, *more]
        return BrokerProbe(self.names, partial(self.directory.endpoint_of, member), wanted)

    async def follow(
        self, on_node: Callable[[str], None], on_gone: Callable[[str], None] = lambda _: None
    ) -> None:
        """Until cancelled: passes new access lists on, and tells of each node that joins or is revoked.

        One whose key or host changes goes and then joins.
        """
        known = {node_id: self.directory.url(node_id) for node_id in self.nodes}
        spreading = asyncio.create_task(self._spread())
        try:
            while not spreading.done():
                self._reread()
                now = {node_id: self.directory.url(node_id) for node_id in self.nodes}
                for node_id, _ in sorted(known.items() - now.items()):
                    on_gone(node_id)
                for node_id, _ in sorted(now.items() - known.items()):
                    on_node(node_id)
                known = now
                await asyncio.sleep(_LOOK_EVERY_S)
            spreading.result()
        finally:
            spreading.cancel()

    async def deliver(self, probe: BrokerProbe, timeout_s: float) -> None:
        """Offers our list to a node that is behind, and waits for it to confirm."""

        def is_behind() -> bool:
            return probe.standing is None or probe.standing.serial < self.access.serial

        await until(lambda: probe.standing, min(1.0, timeout_s))
        if is_behind():
            probe.offer(self.signed_list)
            await until(lambda: not is_behind(), timeout_s)

    def has_confirmed(self, probe: BrokerProbe) -> bool:
        return probe.standing is not None and probe.standing.digest == digest(self.access)

    async def _spread(self) -> None:
        """Calls on every node when the list has changed, and otherwise on one after another."""
        calls: dict[str, asyncio.Task[None]] = {}
        told: dict[str, int] = {}
        async with asyncio.TaskGroup() as group:
            for look in itertools.count():
                members = list(self.directory.members.values())
                due = [member for member in members if told.get(member.identity) != self.access.serial]
                turn, is_between_turns = divmod(look, _LOOKS_A_TURN)
                for member in due if is_between_turns else [*due, members[turn % len(members)]]:
                    if member.identity not in calls or calls[member.identity].done():
                        told[member.identity] = self.access.serial
                        calls[member.identity] = group.create_task(self._call_on(member))
                await asyncio.sleep(_LOOK_EVERY_S)

    async def _call_on(self, member: Member) -> None:
        with self.probe(member, self.names.held, self.names.positions) as probe:
            if await probe.arrive(_PATIENCE_S):
                await until(lambda: self.names.positions in probe.heard, 1.0)
                await self.deliver(probe, _PATIENCE_S)
                self.directory.hear_positions(probe.heard.get(self.names.positions, b"{}"))
                # In a fleet folder, only the commands write lists.
                if self._consider(probe.heard.get(self.names.held, b"")) and self.fleet is None:
                    with contextlib.suppress(OSError):
                        store(self.bundle.folder / ACCESS, self.signed_list, 0o600)

    def _reread(self) -> None:
        """`enrol`, `revoke` and `provision` write the list there, from processes of their own."""
        with contextlib.suppress(OSError):
            self._consider((self.bundle.folder / ACCESS).read_bytes())

    def _consider(self, payload: bytes) -> bool:
        if payload == self.signed_list:
            return False
        try:
            offered = verified(payload, self.bundle.manifest.signer, AccessList)
        except UntrustedError:
            return False
        if not self.bundle.supersedes(offered, self.access):
            return False
        self.access, self.signed_list = offered, payload
        self.directory.adopt(roster_of(offered))
        return True
