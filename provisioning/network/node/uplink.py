"""Finds a machine's way to the Internet, and shares it with the site.

The first choice is an interface of its own, which the system's manager runs. The second is another node that
has one, and says so each second. The third is a router on the site's cable, which gives each node a lease.
"""

import contextlib
import re
import socket
import sys
import time
from ipaddress import IPv4Address, IPv4Interface, IPv4Network
from pathlib import Path

from provisioning.network.node.programs import KeptProgram, read, run
from provisioning.network.node.settings import (
    BRIDGE,
    KEPT,
    PREFIX,
    RUN,
    UPLINK_PORT,
    NetworkSettings,
    NetworkState,
)

_OFFER = b"fogtrail uplink 1"
_OFFER_LASTS_S = 6.0
# Behind any route of the system's own manager.
_METRIC = 30_000
_SYSTEM_RESOLVERS = (Path("/run/systemd/resolve/resolv.conf"), Path("/run/NetworkManager/resolv.conf"))
_LEASE = RUN / "lease"
_ON_LEASE = f"""\
#!/bin/sh
case $1 in
bound | renew) echo "$ip/$mask ${{router%% *}} $dns" >{_LEASE}.new && mv {_LEASE}.new {_LEASE} ;;
deconfig) rm -f {_LEASE} ;;
esac
"""


class SharedUplink:
    """The default route and the upstream name servers of a machine on the site's bridge."""

    def __init__(self, settings: NetworkSettings) -> None:
        self._address, self._subnet = settings.address, IPv4Network(settings.subnet)
        self._offers: dict[str, float] = {}
        self._leased: IPv4Interface | None = None
        self._via: str | None = None
        self._misses = 0
        # Not under /run, where nothing may be executed.
        script = KEPT / "on-lease"
        script.write_text(_ON_LEASE)
        script.chmod(0o755)
        self._client = KeptProgram(
            "busybox", "udhcpc", "-f", "-i", BRIDGE, "-s", script, "-A", 10, quiet=True
        )
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, BRIDGE.encode())
        self._socket.bind((str(self._subnet.broadcast_address), UPLINK_PORT))
        self._socket.setblocking(False)
        _name_servers([])

    def keep(self, state: NetworkState) -> None:
        self._client.keep()
        routes = _routes()
        for interface, network in routes:
            if network.prefixlen and network.overlaps(self._subnet) and not interface.startswith(PREFIX):
                state.warnings.append(self._clash(f"{interface}'s network", network))
        own = next((name for name, to in routes if not to.prefixlen and not name.startswith(PREFIX)), None)
        sharer, (router, servers) = self._sharer(), self._take_lease(state)
        via = None
        if own:
            with contextlib.suppress(OSError):
                self._socket.sendto(_OFFER, self._socket.getsockname())
            state.uplink = own
            servers = re.findall(r"(?m)^nameserver +([\d.]+)", "\n".join(map(read, _SYSTEM_RESOLVERS)))
        elif sharer:
            via, servers, state.uplink = sharer, [sharer], f"the node at {sharer}"
        elif router:
            via, state.uplink = router, f"the router at {router}"
        if via != self._via or (via and (BRIDGE, IPv4Network("0.0.0.0/0")) not in routes):
            run("ip", "route", "delete", "default", "dev", BRIDGE, check=False)
            if via:
                run("ip", "route", "add", "default", "via", via, "dev", BRIDGE, "metric", _METRIC)
            self._via = via
        _name_servers([server for server in servers if not server.startswith("127.")])

    def stop(self) -> None:
        self._client.stop()
        self._socket.close()
        _LEASE.unlink(missing_ok=True)

    def _sharer(self) -> str | None:
        now = time.monotonic()
        with contextlib.suppress(BlockingIOError):
            for _ in range(1000):
                said, (sender, _) = self._socket.recvfrom(64)
                if said == _OFFER and sender != self._address and IPv4Address(sender) in self._subnet:
                    self._offers[sender] = now
        self._offers = {node: at for node, at in self._offers.items() if now - at < _OFFER_LASTS_S}
        # The same one on every node, so that a walker's connections outlast a roam.
        return min(self._offers, key=IPv4Address, default=None)

    def _take_lease(self, state: NetworkState) -> tuple[str | None, list[str]]:
        """The router and the name servers of the lease, if there is one that can be used."""
        leased, router, servers = None, None, []
        with contextlib.suppress(ValueError):
            address, router_text, *servers = read(_LEASE).split(" ")
            leased, router = IPv4Interface(address), str(IPv4Address(router_text))
        if leased and leased.network.overlaps(self._subnet):
            state.warnings.append(self._clash("the network of a router on the cable", leased.network))
            leased = None
        if leased != self._leased:
            if self._leased:
                run("ip", "address", "delete", self._leased, "dev", BRIDGE, check=False)
            if leased:
                run("ip", "address", "replace", leased, "dev", BRIDGE)
            self._leased = leased
        if leased is None or router is None:
            return None, []
        # A router that has been unplugged or replaced would otherwise count until its lease ran out.
        is_silent = re.search(rf"(?m)^{re.escape(router)} +\S+ +0x0 ", read(Path("/proc/net/arp")))
        self._misses = self._misses + 1 if is_silent else 0
        if self._misses > 10:
            self._client.stop()
            _LEASE.unlink(missing_ok=True)
            run("ip", "neighbour", "delete", router, "dev", BRIDGE, check=False)
        return router, [server for server in servers if re.fullmatch(r"[\d.]+", server)]

    def _clash(self, what: str, network: IPv4Network) -> str:
        fix = "Change `subnet` in [network], or that network's addresses."
        return f"{what}, {network}, clashes with the site's subnet {self._subnet}. {fix}"


def _routes() -> list[tuple[str, IPv4Network]]:
    rows = (line.split() for line in read(Path("/proc/net/route")).splitlines()[1:])
    return [
        (row[0], IPv4Network((int(row[1], 16).to_bytes(4, sys.byteorder), int(row[7], 16).bit_count())))
        for row in rows
    ]


def _name_servers(servers: list[str]) -> None:
    """dnsmasq watches this file."""
    text = "\n".join(f"nameserver {server}" for server in dict.fromkeys(servers))
    if read(path := RUN / "upstream") != text or not path.exists():
        path.write_text(f"{text}\n")
