"""Who belongs to a fleet: the lists that the operator signs, and that anybody may pass on.

The roster names the nodes, and devices may read it. The access list adds the devices' password hashes and the
revoked certificates, for nodes only. Of two lists, the one with the higher serial holds.
"""

import base64
import hashlib
import hmac
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta

from broker.mqtt.directory import is_loopback
from fogtrail.protocol.topics import Topics
from fogtrail.site import Node

FORMAT = 1
# For nodes and the hub, for laptops, and for phones.
Ports = tuple[int, int, int]
PORTS: Ports = (8883, 8884, 8885)
# Names go into Mosquitto's files, which have no quoting.
Name = Annotated[str, Meta(pattern=r"\A\w[\w.-]*\Z")]

RSA_EXPONENT = 65537
_HASH_ROUNDS = 101


class Member(msgspec.Struct, frozen=True):
    node: Node
    # The name in its certificate. It belongs to the key, so a node's replacement has another.
    identity: Name
    host: str
    ports: Ports = PORTS
    # Its address on the site's own network. All but phones dial that, and so need no name server.
    ip: str | None = None

    @property
    def uses_mdns(self) -> bool:
        return self.host.endswith(".local")

    @property
    def is_on_loopback(self) -> bool:
        return is_loopback(self.host)

    def address(self, port: int) -> str:
        return f"[{self.host}]:{port}" if ":" in self.host else f"{self.host}:{port}"


class Signed(msgspec.Struct, frozen=True):
    format: int
    # JSON, kept as text so that the signed bytes survive a reformatting of the file.
    body: str
    # RSASSA-PKCS1-v1_5 with SHA-256, which browsers can check too.
    signature: bytes


class Roster(msgspec.Struct, frozen=True, tag="roster"):
    serial: int
    members: tuple[Member, ...]

    def member(self, node_id: str) -> Member | None:
        return next((member for member in self.members if member.node.id == node_id), None)


class AccessList(msgspec.Struct, frozen=True, tag="access"):
    serial: int
    roster: Signed
    hub: Name
    # Each device's password hash, as Mosquitto stores it.
    devices: dict[Name, str]
    # The revoked certificates, in PEM, and the identities in them.
    crl: str
    revoked: tuple[Name, ...] = ()
    # Set on the list that tells a revoked node to turn its devices away. Nobody else may take that one.
    only_for: str | None = None


class AccessStatus(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a daemon says of its credentials, retained on its own broker."""

    # The list that its broker enforces.
    serial: int
    digest: str
    # When its first certificate runs out, in Unix time.
    expires: float
    problem: str | None = None
    # On a site with its own network: what the node's network service says of itself, as it wrote it.
    network: str | None = None


class Sighting(msgspec.Struct, frozen=True):
    """Where a node's own gpsd last put it. `t` is in Unix time."""

    t: float
    lat: Annotated[float, Meta(ge=-90, le=90)]
    lon: Annotated[float, Meta(ge=-180, le=180)]


class FleetTopics(Topics):
    """All but the offers are retained, each by a daemon on its own broker."""

    def __init__(self, site_name: str) -> None:
        super().__init__(site_name)
        self.roster = f"{self.root}/roster"
        self.positions = f"{self.root}/positions"
        self.held = f"{self.root}/access/held"
        self.standing = f"{self.root}/access/standing"
        self.offer = f"{self.root}/access/offer"


class UntrustedError(ValueError):
    pass


T = TypeVar("T", Roster, AccessList)
UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)


def verified(payload: bytes, signer: bytes, kind: type[T]) -> T:
    """The list in `payload`, if the key whose RSA modulus is `signer` signed it."""
    try:
        signed = msgspec.json.decode(payload, type=Signed)
        if signed.format > FORMAT:
            raise UntrustedError(f"its format {signed.format} is newer than this version reads")
        if not _is_signed_by(signer, signed):
            raise UntrustedError("it does not bear this fleet's signature")
        return msgspec.json.decode(signed.body, type=kind)
    except UNREADABLE as error:
        raise UntrustedError(f"it is malformed ({error})") from None


def roster_of(access: AccessList) -> Roster:
    return msgspec.json.decode(access.roster.body, type=Roster)


def digest(access: AccessList) -> str:
    """Tells apart lists with one serial, which two copies of a fleet folder can make."""
    return hashlib.sha256(msgspec.json.encode(access)).hexdigest()[:16]


def password_hash(secret: str, salt: bytes) -> str:
    """In Mosquitto's own format. A random secret needs no slow hash."""
    hashed = hashlib.pbkdf2_hmac("sha512", secret.encode(errors="replace"), salt, _HASH_ROUNDS)
    return f"$7${_HASH_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(hashed).decode()}"


def admits(access: AccessList, device: str, secret: str) -> bool:
    stored = access.devices.get(device)
    if stored is None:
        return False
    return hmac.compare_digest(password_hash(secret, base64.b64decode(stored.split("$")[3])), stored)


def _is_signed_by(signer: bytes, signed: Signed) -> bool:
    # Not `cryptography`: it would take an idle daemon past its memory budget, and Termux needs Rust to build it.
    from Cryptodome.Hash import SHA256
    from Cryptodome.PublicKey import RSA
    from Cryptodome.Signature import pkcs1_15

    try:
        key = RSA.construct((int.from_bytes(signer), RSA_EXPONENT))
        pkcs1_15.new(key).verify(SHA256.new(signed.body.encode()), signed.signature)
    except ValueError:
        return False
    return True
