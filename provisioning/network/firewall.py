"""A node's nftables rules: walkers reach the site's machines and the Internet, and never each other."""

from ipaddress import IPv4Address

from fogtrail.network.subnet import Subnet
from provisioning.network.node.settings import GATEWAY_MAC, PREFIX, TUNNEL, WALKERS_GROUP

_RULES = """\
define radio = {group}
define site = {subnet.whole}
define fixed = {subnet.fixed}
define walkers = {first}-{last}
define gateway = {subnet.gateway}
define gateway_mac = {gateway_mac}

# Made and deleted first, so that loading this twice replaces the rules.
table bridge fogtrail
delete table bridge fogtrail
table bridge fogtrail {{
    chain prerouting {{
        type filter hook prerouting priority -300
        iifgroup != $radio accept
        # Or, with Docker's br_netfilter, the kernel forgets their connections and does no NAT for them.
        ether daddr $gateway_mac meta pkttype set host
        # A walker may not pose as a node, whose hardware addresses all begin so.
        @ll,48,16 0x0246 drop
        # The WPA handshake; and the frame that tells every bridge and switch of a roam.
        @ll,96,16 {{ 0x888e, 0x0006 }} accept
        arp saddr ip != $fixed arp daddr ip $fixed accept
        ip saddr {{ 0.0.0.0, $walkers }} ip daddr {{ 255.255.255.255, $gateway }} udp dport 67 accept
        ip saddr $walkers ip daddr $fixed accept
        ip saddr $walkers ether daddr $gateway_mac accept
        drop
    }}
    chain input {{
        type filter hook input priority -200
        iifgroup $radio ether daddr 01:80:c2:00:00:00 drop
        # The gateway and DHCP serve this radio alone: never the cable, which may lead to somebody else's network.
        iifgroup != $radio arp daddr ip $gateway drop
        iifgroup != $radio udp dport 67 drop
    }}
    chain output {{
        type filter hook output priority -200
        oifgroup != $radio ether saddr $gateway_mac drop
    }}
    chain forward {{
        type filter hook forward priority -200
        # Docker can make bridged frames pass through the IP chains below, which must leave them alone.
        meta mark set meta mark | {bridged}
        ether daddr $gateway_mac drop
        iifgroup $radio udp dport 67 drop
        oifgroup != $radio accept
        arp saddr ip $fixed accept
        ip saddr != $walkers ip daddr $walkers accept
        drop
    }}
}}

table ip fogtrail
delete table ip fogtrail
table ip fogtrail {{
    chain forward {{
        type filter hook forward priority -10
        meta mark & {bridged} != 0 accept
        ip saddr $walkers ip daddr $walkers drop
        iifname "{prefix}*" oifname "docker*" ct state != {{ established, related }} drop
        iifname "{prefix}*" oifname "br-*" ct state != {{ established, related }} drop
        iifname "docker*" accept
        iifname "br-*" accept
        # Nothing from an uplink opens a connection into the site.
        oifname "{prefix}*" ip saddr != $site ct state != {{ established, related }} drop
        oifname "{prefix}*" iifname != "{prefix}*" ct state != {{ established, related }} drop
    }}
    chain postrouting {{
        type nat hook postrouting priority 90
        meta mark & {bridged} != 0 accept
        # The far end knows only the nodes, so the hub's packets go as this node's.
        oifname "{tunnel}" ip saddr != {address} snat to {address}
        # Only where they leave the site, so that a walker's connections outlast a roam.
        ip saddr $site ip daddr != $site ip daddr != 224.0.0.0/3 rt ip nexthop != $site masquerade
    }}
}}
"""


def rules(subnet: Subnet, address: IPv4Address) -> str:
    return _RULES.format(
        group=WALKERS_GROUP,
        subnet=subnet,
        first=subnet.block(1)[0],
        last=subnet.whole[-2],
        gateway_mac=GATEWAY_MAC,
        bridged="0x04000000",
        prefix=PREFIX,
        tunnel=TUNNEL,
        address=address,
    )
