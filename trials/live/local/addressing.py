"""How the parties of a local run find each other: open loopback brokers, one outside broker, or a secure fleet."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from broker.mqtt.connection import Endpoint
from broker.mqtt.directory import Directory
from broker.server.private_broker import PrivateBroker, free_port
from fogtrail.site import Site
from fogtrail.site_copy import save_site


@dataclass
class Addressing:
    """`brokers` have yet to be started. `arguments` holds those that tell each node and walker who it is."""

    brokers: dict[str, PrivateBroker]
    arguments: dict[str, list[str]]
    locate: Callable[[str], Endpoint]
    # Where the links are real, a party's processes must be started within this. None where they are emulated.
    host: Callable[[str], AbstractContextManager[None]] | None = None

    def on_host_of(self, party: str) -> AbstractContextManager[None]:
        return self.host(party) if self.host else nullcontext()

    def arguments_of(self, party: str) -> list[str]:
        return [*self.arguments[party], *([] if self.host else ["--emulate"])]


def state_folder(private: Path, party: str) -> Path:
    return private / "state" / party


def wire_openly(site: Site, private: Path, logs: Path, outside: str | None) -> Addressing:
    brokers = {} if outside else {name: PrivateBroker(logs / f"broker-{name}.log") for name in site.node}
    nodes = tuple(replace(node, broker=outside or brokers[node.id].url) for node in site.nodes)
    local = replace(site, nodes=nodes)
    file = str(save_site(local, private / "site"))
    # `run` has made sure that an outside broker is on loopback, or that the user wants it all the same.
    names = [*site.node, *(walker.id for walker in site.walkers)]
    return Addressing(
        brokers, {name: [file, f"--id={name}", "--insecure"] for name in names}, Directory(local).endpoint
    )


def wire_securely(site: Site, private: Path, logs: Path) -> Addressing:
    from provisioning.bundles.local_fleet import LocalFleet

    ports = {name: (free_port(), free_port(), free_port()) for name in site.node}
    fleet = LocalFleet.create(site, private, ports)
    brokers = {
        name: PrivateBroker(
            logs / f"broker-{name}.log",
            ports[name][0],
            partial(fleet.broker_config, name, state_folder(private, name)),
        )
        for name in site.node
    }
    arguments = {name: fleet.node_arguments(name) for name in site.node}
    arguments |= {walker.id: fleet.device_arguments(walker.id) for walker in site.walkers}
    return Addressing(brokers, arguments, fleet.hub.locate)
