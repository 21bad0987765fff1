"""A node or the hub, as a machine that is to be installed."""

import io
import tarfile
from dataclasses import dataclass
from pathlib import Path

from fogtrail.errors import InputError
from fogtrail.files.stored import from_json
from provisioning.fleet.folder import Fleet
from provisioning.hosts import host_label
from provisioning.network.node.settings import FORMAT, NetworkSettings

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

    @property
    def network(self) -> NetworkSettings | None:
        """Its part in the site's own network, if there is one."""
        path = self.bundle / "network/settings.json"
        if not path.is_file():
            return None
        return from_json(path.read_bytes(), NetworkSettings, FORMAT, path, "Run `fogtrail provision` again.")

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


def node_machine(fleet: Fleet, node_id: str) -> Machine:
    bundle, member = fleet.bundle(node_id), fleet.members[node_id]
    # SSH to a node beyond the site does not depend on the tunnel that it is to set up.
    return Machine(node_id, member.host if member.node.tunnel else member.ip or member.host, bundle)


def hub_machine(fleet: Fleet) -> Machine:
    hub = Machine(HUB, fleet.hub_host, fleet.hub_bundle)
    return Machine(HUB, network.address, hub.bundle) if (network := hub.network) else hub


def find_machine(fleet: Fleet, name: str) -> Machine:
    """`hub` names the hub, unless a node has that id; `@hub` always does."""
    if name == HUB or (name == "hub" and name not in fleet.register.nodes):
        machine = hub_machine(fleet)
    else:
        machine = node_machine(fleet, name)
    for needed in ("install/install.sh", "keys/identity.key"):
        if not (machine.bundle / needed).is_file():
            raise InputError(machine.bundle, f"has no {needed}", "Run `fogtrail provision` again.")
    return machine
