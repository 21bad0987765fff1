"""The fleet's SSH keys: one with which the operator logs in, and one for each flashed machine.

A machine's host key is made here and put on its card, so that the first `deploy`, which sends private keys
over a shared network, need not take the machine on trust.
"""

import hashlib
import os
from pathlib import Path

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from fogtrail.errors import InputError
from fogtrail.files.stored import store
from provisioning.fleet.folder import Fleet
from provisioning.install.machines import HUB, Machine, hub_machine, node_machine

# The account that `flash` makes. It has no password, and sudo asks for none.
ADMIN = "fogadmin"


class SshKeys:
    """The operator's SSH key, and the host keys of a fleet's machines."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self.folder = fleet.folder / "ssh"
        self.config = self.folder / "config"

    def operator_key(self) -> str:
        """Its public half."""
        return _public_half(self._private(self.folder / "operator"))

    def host_key(self, machine: Machine) -> bytes:
        return self._private(self._host_key_file(machine))

    def is_flashed(self, machine: Machine) -> bool:
        return self._pin_file(machine).is_file()

    def note_flashed(self, machine: Machine) -> None:
        pin = f"{self._host_key_file(machine).name} {_public_half(self.host_key(machine))}\n"
        self.keep(self._pin_file(machine), pin.encode())
        self.write_config()

    def write_config(self) -> None:
        """`ssh -F FLEET/ssh/config NODE` then logs in. It holds absolute paths, so each use writes it anew."""
        fleet = self._fleet
        machines = [*(node_machine(fleet, name) for name in fleet.members), hub_machine(fleet)]
        lines = [
            "# Written by `fogtrail flash` and `fogtrail deploy`. Put your own settings in ~/.ssh/config."
        ]
        for machine in machines:
            alias = "hub" if machine.id == HUB else machine.id
            lines += [f"Host {alias} {machine.host}", f"  HostName {machine.host}"]
            lines += [f"  {line}" for line in self._settings(machine)]
        lines += ["Host *", "  Include ~/.ssh/config", "  Include /etc/ssh/ssh_config"]
        self.keep(self.config, "".join(f"{line}\n" for line in lines).encode())

    def keep(self, path: Path, content: bytes) -> None:
        try:
            store(path, content, 0o600)
            # Writing a card takes sudo, and the operator must be able to read the keys afterwards.
            if os.name == "posix" and os.geteuid() == 0:
                owner = self._fleet.folder.stat()
                for made in (path, self.folder):
                    os.chown(made, owner.st_uid, owner.st_gid)
        except OSError as error:
            fix = "Run this as the fleet folder's owner."
            raise InputError(path, f"cannot be written ({error.strerror})", fix) from None

    def _settings(self, machine: Machine) -> list[str]:
        if not self.is_flashed(machine):
            known = f"{_quoted(self.folder / 'known_hosts')} ~/.ssh/known_hosts"
            return ["StrictHostKeyChecking accept-new", f"UserKnownHostsFile {known}"]
        return [
            f"User {ADMIN}",
            f"IdentityFile {_quoted(self.folder / 'operator')}",
            "IdentitiesOnly yes",
            "StrictHostKeyChecking yes",
            "UpdateHostKeys no",
            f"HostKeyAlias {self._host_key_file(machine).name}",
            f"UserKnownHostsFile {_quoted(self._pin_file(machine))}",
        ]

    def _host_key_file(self, machine: Machine) -> Path:
        # Named after the machine's own key, so that a stolen machine's replacement gets another.
        register = self._fleet.register
        holder = register.hub if machine.id == HUB else register.nodes[machine.id]
        assert holder is not None
        return self.folder / f"host-{hashlib.sha256(holder.identity.encode()).hexdigest()[:16]}"

    def _pin_file(self, machine: Machine) -> Path:
        return self._host_key_file(machine).with_suffix(".known")

    def _private(self, path: Path) -> bytes:
        if not path.exists():
            form = (
                serialization.Encoding.PEM,
                serialization.PrivateFormat.OpenSSH,
                serialization.NoEncryption(),
            )
            self.keep(path, Ed25519PrivateKey.generate().private_bytes(*form))
        try:
            key = path.read_bytes()
            _public_half(key)
        except (OSError, ValueError, TypeError):
            fix = "Restore it from a backup, or remove it and flash the cards again."
            raise InputError(path, "is not an SSH key that this user can read", fix) from None
        return key


def _public_half(private: bytes) -> str:
    key = serialization.load_ssh_private_key(private, None).public_key()
    return key.public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH).decode()


def _quoted(path: Path) -> str:
    return '"{}"'.format(path.as_posix().replace("%", "%%").replace('"', '\\"'))
