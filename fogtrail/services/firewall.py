"""Keeps a service with `network = true` from answering anything outside its container.

Docker publishes none of its ports. But before version 28 it lets in a neighbour who routes to the container's
address, on any node that forwards packets. Routing rules need no program in the image, as nftables would.
"""

import os
import socket
import struct
from pathlib import Path

_NEW_RULE, _REQUEST_ACK_CREATE, _BLACKHOLE = 32, 0x405, 6
_PRIORITY, _SOURCE_PORTS = 6, 23


def refuse_callers(port: int) -> None:
    """Drops what leaves from `port`, or from any below those of outgoing connections. Loopback is routed first."""
    lowest_outgoing = int(Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()[0])
    has_ipv6 = Path("/proc/net/if_inet6").exists() and any(
        not line.endswith(" lo") for line in Path("/proc/net/if_inet6").read_text().splitlines()
    )
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as netlink:
        for family in (socket.AF_INET, *[socket.AF_INET6] * has_ipv6):
            # A rule cannot name the very last port.
            for first, last in ((1, lowest_outgoing - 1), (min(port, 65534),) * 2):
                rule = struct.pack("=B6xBI", family, _BLACKHOLE, 0)
                rule += struct.pack("=HHI", 8, _PRIORITY, 100) + struct.pack(
                    "=4H", 8, _SOURCE_PORTS, first, last
                )
                netlink.send(
                    struct.pack("=IHHII", 16 + len(rule), _NEW_RULE, _REQUEST_ACK_CREATE, 1, 0) + rule
                )
                if error := -struct.unpack_from("=i", netlink.recv(4096), 16)[0]:
                    raise OSError(error, os.strerror(error))
