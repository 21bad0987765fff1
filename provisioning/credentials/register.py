"""`fleet.json`: what the operator has issued, and to whom. It holds no secret."""

import msgspec

from broker.fleet.access import Member, Name

FORMAT = 1


class KeyHolder(msgspec.Struct, omit_defaults=True):
    """A key, which a node or the hub holds."""

    identity: Name
    # The serial number of every certificate issued for it, in hexadecimal; a renewal adds one.
    certificates: list[str] = []
    revoked: bool = False
    # Kept for a revoked node, which must still be told.
    member: Member | None = None


class Device(msgspec.Struct, omit_defaults=True):
    salt: bytes
    app: str
    revoked: bool = False


class Register(msgspec.Struct):
    format: int
    site: str
    hub_host: str
    serial: int = 0
    hub: KeyHolder | None = None
    # A node that has left the site file keeps its key, and has no `member`.
    nodes: dict[Name, KeyHolder] = {}
    devices: dict[Name, Device] = {}
    # The serial numbers of the certificates of each identity that is revoked.
    revoked: dict[Name, list[str]] = {}
    # The versions of Python on its machines, where the operator has named them.
    pythons: tuple[str, ...] = ()

    @property
    def members(self) -> dict[str, Member]:
        return {name: held.member for name, held in self.nodes.items() if held.member and not held.revoked}

    @property
    def admitted(self) -> dict[str, bytes]:
        """The salt of each device that may connect."""
        return {name: device.salt for name, device in self.devices.items() if not device.revoked}

    def listed(self) -> bytes:
        """All that the access list is made from. When this changes, the serial must rise."""
        hub = self.hub and self.hub.identity
        return msgspec.json.encode((self.members, hub, self.admitted, self.revoked))

    def withdraw(self, holder: KeyHolder) -> None:
        holder.revoked = True
        self.revoked[holder.identity] = holder.certificates
