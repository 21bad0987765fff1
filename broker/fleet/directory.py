"""Where each node of a fleet is, and how to be sure that it is that node."""

import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from broker.fleet.access import UNREADABLE, Member, Roster, Sighting
from broker.mqtt.connection import Endpoint
from broker.mqtt.directory import Directory
from fogtrail.errors import InputError
from fogtrail.site import Site

_sightings = msgspec.json.Decoder(dict[str, Sighting])


@dataclass(frozen=True)
class BrokerAuth:
    """Whom to trust, and what to show: a certificate and its key, or else a device's name and secret."""

    authority_pem: str
    certificate: tuple[Path, Path] | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)


class _IdentityContext(ssl.SSLContext):
    """Checks a broker's certificate against the node's identity, whatever address it was found at."""

    identity = ""

    def wrap_socket(self, sock: Any, *args: Any, **options: Any) -> ssl.SSLSocket:
        return super().wrap_socket(sock, *args, **{**options, "server_hostname": self.identity})


class FleetDirectory(Directory):
    """A directory of a fleet's nodes, from the roster. `home` is the member that runs on this machine, if any."""

    def __init__(self, site: Site, roster: Roster, proof: BrokerAuth, home: Member | None = None) -> None:
        super().__init__(site)
        self.roster = roster
        self.members: dict[str, Member] = {}
        self.sightings: dict[str, Sighting] = {}
        self.on_change: Callable[[], object] = lambda: None
        self._proof, self._home = proof, home
        self._contexts: dict[str, ssl.SSLContext] = {}
        self._rebuild()

    def adopt(self, roster: Roster) -> bool:
        """Says whether it was newer."""
        if roster.serial <= self.roster.serial:
            return False
        before, self.roster = self.roster, roster
        if before.members != roster.members:
            self._rebuild()
        return True

    def hear_positions(self, payload: bytes) -> None:
        try:
            self.sight(_sightings.decode(payload))
        except UNREADABLE:
            return

    def sight(self, sightings: dict[str, Sighting]) -> None:
        """Takes the newer positions of the nodes that have a gpsd."""
        news = {
            node: sighting
            for node, sighting in sightings.items()
            if node in self.members and self.members[node].node.gpsd
            if node not in self.sightings or sighting.t > self.sightings[node].t
        }
        if news:
            self.sightings.update(news)
            self._rebuild()

    def url(self, node_id: str) -> str | None:
        member = self.members.get(node_id)
        if member is None:
            return None
        if self._home and node_id == self._home.node.id:
            member = self._home
        # With the key's mark, so that a replacement never inherits a connection.
        return f"mqtts://{member.address(self._port(member))}/{member.identity[:5]}"

    def endpoint(self, node_id: str) -> Endpoint:
        if self._home and node_id == self._home.node.id:
            return self.endpoint_of(self._home)
        if (member := self.members.get(node_id)) is None:
            fix = "It was revoked or removed; see `fogtrail status`."
            raise InputError(node_id, "is not one of the fleet's nodes", fix)
        return self.endpoint_of(member)

    def dialled_host(self, member: Member) -> str:
        """A node reaches its own broker over loopback, so that it works on with no network."""
        is_home = self._home is not None and member.identity == self._home.identity
        return "127.0.0.1" if is_home and not member.is_on_loopback else member.ip or member.host

    def endpoint_of(self, member: Member) -> Endpoint:
        """May block, to ask for an address by mDNS."""
        host, port = self.dialled_host(member), self._port(member)
        if member.uses_mdns and host == member.host:
            from broker.fleet import mdns

            # The system's resolver may still know the name.
            host = mdns.find(member.identity, port) or host
        return Endpoint(host, port, self._context(member), self._proof.username, self._proof.password)

    def _port(self, member: Member) -> int:
        return member.ports[0 if self._proof.certificate else 1]

    def _context(self, member: Member) -> ssl.SSLContext:
        if member.identity not in self._contexts:
            context = _IdentityContext(ssl.PROTOCOL_TLS_CLIENT)
            context.identity = member.identity
            context.verify_flags |= ssl.VERIFY_X509_STRICT
            context.load_verify_locations(cadata=self._proof.authority_pem)
            if self._proof.certificate:
                context.load_cert_chain(*self._proof.certificate)
            self._contexts[member.identity] = context
        return self._contexts[member.identity]

    def _rebuild(self) -> None:
        members = {member.node.id: member for member in self.roster.members}
        if self._home:
            members.setdefault(self._home.node.id, self._home)
        self.members = members
        # In place, because others hold this dictionary.
        self.nodes.clear()
        for node_id, member in members.items():
            seen = self.sightings.get(node_id) if member.node.gpsd else None
            self.nodes[node_id] = replace(member.node, lat=seen.lat, lon=seen.lon) if seen else member.node
        self.on_change()
