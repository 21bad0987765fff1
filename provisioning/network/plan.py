"""The addresses, names and channels of a site that brings its own network."""

from collections.abc import Mapping
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network

import ifaddr

from broker.fleet.access import Ports
from broker.mqtt.directory import is_loopback
from fogtrail.errors import InputError
from fogtrail.network.channels import mesh_channel, plan_channels
from fogtrail.network.subnet import Subnet
from fogtrail.site import Site
from fogtrail.site_network import fixed_address, ssid_of
from provisioning import hosts


@dataclass(frozen=True)
class NodePlace:
    """Where a node is on the site's network."""

    address: IPv4Address
    # What phones dial, and what its certificate for them names; for a tunnel's node, what the site dials.
    host: str
    ports: Ports


class NetworkPlan:
    """A site's own network. `numbers` are the places in the subnet that its nodes had before, which they keep."""

    def __init__(self, site: Site, numbers: Mapping[str, int]) -> None:
        assert site.network is not None
        self.site, self.settings = site, site.network
        self.subnet, self.ssid = Subnet.parse(site.network.subnet), ssid_of(site)
        self.domain = f"{hosts.host_label(site.name)[:63].rstrip('-')}.internal"
        self.channels, self.mesh_channel = plan_channels(site), mesh_channel(site)
        self.numbers = self._numbered(numbers)
        self.places = {}
        for node_id, (host, ports) in hosts.node_addresses(site).items():
            address = self.subnet.whole[self.numbers[node_id]]
            self.places[node_id] = NodePlace(address, _findable(host, address), ports)
        self.hub_host = _findable(hosts.hub_host(site, "hub.local"), self.subnet.hub)

    def names(self) -> dict[str, IPv4Address]:
        """What every node's DNS server answers by itself."""
        names = {f"hub.{self.domain}": self.subnet.hub}
        if _is_name(self.hub_host):
            names[self.hub_host] = self.subnet.hub
        for node_id, place in self.places.items():
            names.setdefault(f"{hosts.host_label(node_id)[:63].rstrip('-')}.{self.domain}", place.address)
            # A tunnel's own name must go on leading to its public address.
            if _is_name(place.host) and not self.site.node[node_id].tunnel:
                names[place.host] = place.address
        return names

    def notes(self) -> list[str]:
        given = {node.id: node.host for node in self.site.nodes} | {"the hub": self.site.hub.host}
        notes = [
            f"many phones cannot find {host}, so {name} goes by its address"
            for name, host in given.items()
            if host and hosts.split_host(host, name)[0].endswith(".local")
        ]
        whole = self.subnet.whole
        return notes + [
            f"this machine's {name} is on {network}, which clashes with the site's {whole}. Change `subnet`"
            for name, network in _own_networks()
            # The site's own network, or the hub's address with a mask of one address, is no clash.
            if network.overlaps(whole) and network != whole and network.prefixlen < 32
        ]

    def _numbered(self, before: Mapping[str, int]) -> dict[str, int]:
        room, numbers = self.subnet.node_numbers, dict[str, int]()
        for node in self.site.nodes:
            if not node.tunnel and (address := fixed_address(node.host)):
                if self.subnet.number_of(address) in numbers.values():
                    cause = f"the node `{node.id}` has the address {address}, which another has too"
                    raise InputError(self.site.path, cause, "Give each its own, or remove `host`.")
                numbers[node.id] = self.subnet.number_of(address)
        for node_id, number in before.items():
            if node_id not in numbers and number in room and number not in numbers.values():
                numbers[node_id] = number
        for node in self.site.nodes:
            if node.id not in numbers:
                free = next((number for number in room if number not in numbers.values()), None)
                numbers[node.id] = free or numbers.pop(next(n for n in numbers if n not in self.site.node))
        return numbers


def _own_networks() -> list[tuple[str, IPv4Network]]:
    addresses = ((adapter.nice_name, ip) for adapter in ifaddr.get_adapters() for ip in adapter.ips)
    return [
        (name, IPv4Network((ip.ip, ip.network_prefix), strict=False)) for name, ip in addresses if ip.is_IPv4
    ]


def _findable(host: str, address: IPv4Address) -> str:
    return str(address) if host.endswith(".local") else host


def _is_name(host: str) -> bool:
    return not (is_loopback(host) or ":" in host or fixed_address(host))
