"""The names and ports under which a site's machines are reached."""

import hashlib
import ipaddress
import re
import socket
import unicodedata
from collections.abc import Mapping

from broker.fleet.access import PORTS, Ports
from fogtrail.errors import InputError
from fogtrail.site import Site

_LABEL = r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"


def node_addresses(site: Site) -> dict[str, tuple[str, Ports]]:
    """A node with no `host` is `<id>.local`. `host:port` moves its three ports to that one and the next two."""
    found = {}
    for node in site.nodes:
        place = f"{site.path}, node `{node.id}`"
        host, port = split_host(node.host, place) if node.host else (f"{host_label(node.id)}.local", None)
        found[node.id] = host, PORTS if port is None else (port, port + 1, port + 2)
    _refuse_clashes(site, found)
    return found


def hub_host(site: Site, before: str | None) -> str:
    """Without one in the site file: what it was `before`, or this machine's mDNS name."""
    if not site.hub.host:
        return before or f"{host_label(socket.gethostname().partition('.')[0])}.local"
    host, port = split_host(site.hub.host, f"{site.path}, hub")
    if port is not None:
        raise InputError(f"{site.path}, hub", "its `host` has a port", f'Write host = "{host}".')
    return host


def host_label(name: str) -> str:
    """As near to `name` as a host name can be."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    label = re.sub(r"[^a-z0-9]+", "-", plain).strip("-")
    return label or f"node-{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def split_host(text: str, place: str) -> tuple[str, int | None]:
    host, port = text.strip(), None
    if with_port := re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", host):
        host, port = with_port[1], int(with_port[2])
    if port is not None and not 0 < port <= 65533:
        raise InputError(
            place, f"the port {port} is out of range", "Use one up to 65533; a node takes three."
        )
    host = host.removeprefix("[").removesuffix("]").removesuffix(".").lower()
    try:
        if "%" not in host:
            return str(ipaddress.ip_address(host)), port
    except ValueError:
        pass
    is_name = len(host) <= 253 and re.fullmatch(rf"({_LABEL}\.)*{_LABEL}", host)
    if not is_name or host.rpartition(".")[2].isdigit():
        fix = "Write a name of letters, digits and hyphens, such as gate.local, or an IP address."
        raise InputError(place, f"the host {text!r:.80} is neither a name nor an address", fix)
    return host, port


def _refuse_clashes(site: Site, addresses: Mapping[str, tuple[str, Ports]]) -> None:
    taken: dict[tuple[str, int], str] = {}
    for node_id, (host, ports) in addresses.items():
        for port in ports:
            if (other := taken.setdefault((host, port), node_id)) != node_id:
                cause = f"the nodes `{other}` and `{node_id}` would both listen on {host}:{port}"
                fix = 'Give each its own `host`; on one machine, ports three apart: "name:9000", "name:9003".'
                raise InputError(site.path, cause, fix)
