"""A fleet on this machine's loopback ports, with the credentials and ACLs of the field."""

from collections.abc import Mapping
from pathlib import Path

from msgspec.structs import replace

from broker.fleet.access import Ports
from broker.fleet.bundle import Bundle
from broker.fleet.mosquitto import FleetBroker
from fogtrail.site import Site
from provisioning.bundles.provision import ProvisionOptions, provision
from provisioning.fleet.enrolment import enrol
from provisioning.fleet.folder import Fleet
from provisioning.fleet.hub import FleetHub


class LocalFleet:
    def __init__(self, fleet: Fleet, credentials: dict[str, Path]) -> None:
        self.fleet, self._credentials = fleet, credentials
        self.hub = FleetHub.open(fleet.folder)

    @classmethod
    def create(cls, site: Site, private_folder: Path, ports: Mapping[str, Ports]) -> "LocalFleet":
        """`private_folder` will hold keys, so it belongs outside the trial. Every walker is enrolled."""
        addresses = {node.id: ("127.0.0.1", ports[node.id]) for node in site.nodes}
        nodes = tuple(replace(node, gpsd=None) for node in site.nodes)
        site = replace(site, nodes=nodes, hub=replace(site.hub, host="127.0.0.1"))
        fleet = provision(
            site, private_folder / "fleet", ProvisionOptions(installable=False, addresses=addresses)
        ).fleet
        return cls(fleet, {walker.id: enrol(fleet, walker.id).file for walker in site.walkers})

    def broker_config(self, node_id: str, state_folder: Path) -> Path:
        """To be called before each start of the node's Mosquitto, with its daemon's `--state`."""
        return FleetBroker(Bundle.open(self.fleet.bundle(node_id)), state_folder).prepare()

    def node_arguments(self, node_id: str) -> list[str]:
        return [str(self.fleet.bundle(node_id))]

    def device_arguments(self, walker_id: str) -> list[str]:
        return [str(self._credentials[walker_id])]
