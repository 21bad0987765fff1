"""Checks that a node is on a network, at the address where the rest of the site looks for it."""

import ipaddress
import re
import socket
from collections.abc import Collection

from broker.fleet.access import Member
from provisioning.finding import Finding

Address = ipaddress.IPv4Address | ipaddress.IPv6Address

# Bridges for containers and virtual machines, which have an address on a machine with no network at all.
_PRIVATE_INTERFACE = re.compile(r"docker\d+|br-[0-9a-f]{12}|(virbr|lxcbr|lxdbr|podman|cni)\d+")
_CONNECT = (
    "Plug in its cable, or read `nmcli device` and `journalctl -u NetworkManager` for the Wi-Fi and DHCP."
)


def live_addresses() -> set[Address]:
    """This machine's addresses, on interfaces that have a link."""
    import psutil

    states = psutil.net_if_stats()
    found = {
        _parse(each.address)
        for name, addresses in psutil.net_if_addrs().items()
        if name in states and states[name].isup and not _PRIVATE_INTERFACE.fullmatch(name)
        for each in addresses
        if each.family in (socket.AF_INET, socket.AF_INET6)
    }
    return {address for address in found if not address.is_loopback}


def check_network(member: Member, own: Collection[Address]) -> Finding:
    host = member.ip or member.host
    if member.is_on_loopback:
        return Finding("network", "skip", f"its host is {host}, which only this machine can reach")
    if host in map(str, own):
        return Finding("network", "ok", f"this machine is at {host}")
    # An interface gives itself a link-local address when nobody else gives it one.
    shown = ", ".join(sorted(str(address) for address in own if not address.is_link_local))
    if not shown:
        return Finding(
            "network", "fail", f"this machine has no network, so nobody can reach {host}", _CONNECT
        )
    if member.uses_mdns:
        return Finding("network", "ok", f"this machine is at {shown}; peers find it by mDNS")
    fix = "Give it that address, or correct its `host` and run `fogtrail provision` and `fogtrail deploy`."
    try:
        named = {_parse(str(found[4][0])) for found in socket.getaddrinfo(host, None)}
    except OSError:
        return Finding("network", "fail", f"the name {host} is not found; this machine is at {shown}", fix)
    if named & set(own):
        return Finding("network", "ok", f"this machine is at {host}")
    # Debian lists a machine's own name in /etc/hosts, which hides what others are told.
    if all(address.is_loopback for address in named):
        return Finding("network", "skip", f"this machine is at {shown}; try {host} with `fogtrail status`")
    text = f"the site looks for this node at {host}, but this machine is at {shown}"
    if any(address.is_global for address in named):
        return Finding(
            "network", "warn", text, f"That works only if a router forwards its ports. If not: {fix}"
        )
    return Finding("network", "fail", text, fix)


def _parse(address: str) -> Address:
    return ipaddress.ip_address(address.partition("%")[0])
