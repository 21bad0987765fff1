"""A bundle: the folder that `fogtrail provision` makes for one node, or for the hub."""

from functools import cached_property
from pathlib import Path
from typing import Literal

import msgspec

from broker.fleet.access import AccessList, Member, UntrustedError, roster_of, verified
from broker.fleet.directory import BrokerAuth, FleetDirectory
from fogtrail.errors import InputError
from fogtrail.files.stored import from_json
from fogtrail.site import Site
from fogtrail.site_file import load_site

FORMAT = 1
MANIFEST, ACCESS, SITE = "bundle.json", "access.json", "site/site.toml"
_FIX = "Run `fogtrail provision` again, and copy the bundle anew."


class Manifest(msgspec.Struct, frozen=True):
    format: int
    # None in the hub's bundle.
    member: Member | None
    hub_host: str
    # The RSA modulus of the key that signs access lists.
    signer: bytes
    # When the first of its certificates runs out, in Unix time.
    expires: float


class Bundle:
    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.keys = folder / "keys"
        self.expires = manifest.expires
        self.role: Literal["node", "hub"] = "node" if manifest.member else "hub"
        self.id = manifest.member.node.id if manifest.member else "hub"

    @classmethod
    def open(cls, folder: Path) -> "Bundle":
        if not (folder / MANIFEST).is_file():
            fix = "Give FLEET/nodes/NODE or FLEET/hub, which `fogtrail provision` makes."
            raise InputError(folder, f"is not a bundle: it has no {MANIFEST}", fix)
        manifest = from_json(_read(folder / MANIFEST), Manifest, FORMAT, folder / MANIFEST, _FIX)
        return cls(folder.absolute(), manifest)

    @cached_property
    def site(self) -> Site:
        return load_site(self.folder / SITE)

    def read(self, name: str) -> bytes:
        return _read(self.folder / name)

    def access(self, kept: Path | None = None) -> tuple[AccessList, bytes]:
        """The bundle's list, or the one in the file `kept` if that is newer; and the same as signed."""
        payload = self.read(ACCESS)
        try:
            own = verified(payload, self.manifest.signer, AccessList), payload
        except UntrustedError as error:
            raise InputError(self.folder / ACCESS, f"cannot be used: {error}", _FIX) from None
        try:
            payload = kept.read_bytes() if kept else b""
            later = verified(payload, self.manifest.signer, AccessList)
        except (OSError, UntrustedError):
            # There is none yet, or the machine was in another fleet before.
            return own
        return (later, payload) if self.supersedes(later, own[0]) else own

    def supersedes(self, offered: AccessList, held: AccessList) -> bool:
        member = self.manifest.member
        is_for_us = offered.only_for is None or (member is not None and offered.only_for == member.identity)
        return is_for_us and offered.serial > held.serial

    def directory(self, kept: Path | None = None) -> FleetDirectory:
        certificate = self.keys / "identity.crt", self.keys / "identity.key"
        for path in certificate:
            _read(path)
        proof = BrokerAuth(self.read("keys/authority.crt").decode(errors="replace"), certificate)
        return FleetDirectory(self.site, roster_of(self.access(kept)[0]), proof, self.manifest.member)


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except PermissionError:
        raise InputError(
            path, "cannot be read by this user", "Run this as its owner, or with sudo."
        ) from None
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", _FIX) from None
