"""The fleet folder, on the operator's machine."""

import contextlib
import logging
import time
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from broker.fleet import mosquitto
from broker.fleet.access import AccessList, Member, Roster, UntrustedError, password_hash, verified
from broker.fleet.bundle import ACCESS, MANIFEST, SITE
from fogtrail.errors import InputError
from fogtrail.files.lock import lock
from fogtrail.files.stored import as_json, from_json, store
from fogtrail.files.toml import suggestion
from fogtrail.site import Site
from fogtrail.site_file import load_site
from provisioning.credentials.register import FORMAT, Register

if TYPE_CHECKING:
    from provisioning.credentials.authority import Authority

log = logging.getLogger(__name__)

REGISTER = "fleet.json"
_LOCK_PATIENCE_S = 120.0


class Fleet:
    """A fleet folder: its site, credentials and bundles."""

    def __init__(self, folder: Path, register: Register) -> None:
        self.folder, self.register = folder, register
        self.hub_bundle = folder / "hub"

    @classmethod
    def open(cls, folder: Path) -> "Fleet":
        if not (folder / REGISTER).is_file():
            fix = "Make one with: fogtrail provision SITE --out FLEET"
            if (folder / MANIFEST).is_file():
                fix = "This is a bundle. Give the whole fleet folder, on the machine that provisioned it."
            raise InputError(folder, f"is not a fleet folder: it has no {REGISTER}", fix)
        return cls(folder.absolute(), _read_register(folder))

    @cached_property
    def site(self) -> Site:
        return load_site(self.folder / SITE)

    @cached_property
    def authority(self) -> "Authority":
        from provisioning.credentials.authority import Authority

        return Authority(self.folder / "authority")

    @property
    def members(self) -> dict[str, Member]:
        return self.register.members

    @property
    def hub_host(self) -> str:
        return self.register.hub_host

    def bundle(self, node_id: str) -> Path:
        if node_id in self.members:
            return self.folder / "nodes" / node_id
        if node_id in self.register.nodes and self.register.nodes[node_id].revoked:
            fix = f"Give it a new key: fogtrail provision SITE --out FLEET --rekey {node_id}"
            raise InputError(self.folder, f"the node `{node_id}` is revoked", fix)
        raise InputError(self.folder, f"has no node `{node_id}`", suggestion(node_id, list(self.members)))

    @contextlib.contextmanager
    def changing(self) -> Iterator[Register]:
        """One process at a time. Afterwards every bundle holds the access list that follows from the change."""
        try:
            with self._locked():
                if (self.folder / REGISTER).exists():
                    self.register = _read_register(self.folder)
                before = self.register.listed()
                yield self.register
                self.register.serial += self.register.listed() != before
                self.save()
                self._hand_out()
        except OSError as error:
            fix = "Check that this user may write there and that the disk has room; then run this again."
            raise InputError(error.filename or self.folder, error.strerror or str(error), fix) from None

    def save(self) -> None:
        store(self.folder / REGISTER, as_json(self.register), 0o600)

    def access_list(self, only_for: Member | None = None) -> AccessList:
        """With `only_for`, the list that makes a revoked node turn its devices away."""
        register, authority = self.register, self.authority
        assert register.hub is not None
        roster = authority.sign(Roster(register.serial, tuple(self.members.values())))
        if only_for:
            # Its own certificate stays good there, or its daemon could not confirm.
            crl = authority.revocation_list(register.serial, ())
            return AccessList(register.serial, roster, register.hub.identity, {}, crl, (), only_for.identity)
        devices = {
            name: password_hash(authority.device_secret(name, salt), salt)
            for name, salt in register.admitted.items()
        }
        revoked = (int(number, 16) for numbers in register.revoked.values() for number in numbers)
        crl = authority.revocation_list(register.serial, revoked)
        return AccessList(
            register.serial, roster, register.hub.identity, devices, crl, tuple(register.revoked)
        )

    def _hand_out(self) -> None:
        access, payload = self._issued()
        for node_id, member in self.members.items():
            store(self.bundle(node_id) / ACCESS, payload, 0o600)
            for name, content in mosquitto.rules(self.register.site, member, access).items():
                store(self.bundle(node_id) / mosquitto.FOLDER / name, content, 0o600)

    def _issued(self) -> tuple[AccessList, bytes]:
        """Signed once for each serial, because a revocation list's signature differs every time."""
        path = self.hub_bundle / ACCESS
        with contextlib.suppress(FileNotFoundError, UntrustedError):
            payload = path.read_bytes()
            access = verified(payload, self.authority.signer, AccessList)
            if access.serial == self.register.serial:
                return access, payload
        access = self.access_list()
        payload = as_json(self.authority.sign(access))
        store(path, payload, 0o600)
        return access, payload

    def _locked(self) -> BinaryIO:
        deadline, has_said = time.monotonic() + _LOCK_PATIENCE_S, False
        while (held := lock(self.folder / ".lock")) is None:
            if time.monotonic() > deadline:
                raise InputError(self.folder, "another command is changing it", "Wait for that one to end.")
            if not has_said:
                log.info("waiting for another command that is changing %s", self.folder)
                has_said = True
            time.sleep(0.05)
        return held


def _read_register(folder: Path) -> Register:
    path, fix = folder / REGISTER, "Restore it from a backup."
    try:
        return from_json(path.read_bytes(), Register, FORMAT, path, fix)
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Run this as its owner.") from None
