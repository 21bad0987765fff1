"""A node or the hub, as a machine that is to be installed."""

import io
import tarfile
from dataclasses import dataclass
from pathlib import Path

from fogtrail.errors import InputError
from provisioning.fleet.folder import Fleet
from provisioning.fleet.hosts import host_label

HUB = "@hub"


@dataclass(frozen=True)
class Machine:
    # A node's id, or HUB.
    id: str
    host: str
    bundle: Path

    @property
    def name(self) -> str:
        return "the hub" if self.id == HUB else self.id

    @property
    def host_name(self) -> str:
        """Avahi answers to this name, so a `.local` host decides it."""
        label = self.host.partition(".")[0] if self.host.endswith(".local") else host_label(self.id)
        return label[:63].rstrip("-")

    def packed(self) -> bytes:
        """The bundle as a tar archive. The same files give the same bytes."""
        packed = io.BytesIO()
        try:
            with tarfile.open(fileobj=packed, mode="w") as archive:
                for path in sorted(path for path in self.bundle.rglob("*") if path.is_file()):
                    entry = tarfile.TarInfo(path.relative_to(self.bundle).as_posix())
                    content = path.read_bytes()
                    entry.size, entry.mode = len(content), 0o600
                    archive.addfile(entry, io.BytesIO(content))
        except OSError as error:
            raise InputError(
                error.filename, f"cannot be read ({error.strerror})", "Run this as its owner."
            ) from None
        return packed.getvalue()


def find_machine(fleet: Fleet, name: str) -> Machine:
    """`hub` names the hub, unless a node has that id; `@hub` always does."""
    if name == HUB or (name == "hub" and name not in fleet.register.nodes):
        machine = Machine(HUB, fleet.hub_host, fleet.hub_bundle)
    else:
        bundle = fleet.bundle(name)
        machine = Machine(name, fleet.members[name].host, bundle)
    for needed in ("install/install.sh", "keys/identity.key"):
        if not (machine.bundle / needed).is_file():
            raise InputError(machine.bundle, f"has no {needed}", "Run `fogtrail provision` again.")
    return machine
