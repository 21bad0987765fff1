"""The bridge that joins a machine's cables, its mesh and its walkers into the site's one network."""

from ipaddress import IPv4Network
from pathlib import Path

from provisioning.network.node.managers import SystemManagers
from provisioning.network.node.programs import INTERFACES, is_up, master_of, read, run
from provisioning.network.node.settings import BRIDGE, GATEWAY, GATEWAY_MAC, NetworkSettings, bridge_mac

# Tethered phones and modems, which are uplinks and cannot be bridged.
_MODEMS = ("rndis_host", "ipheth", "cdc_mbim", "qmi_wwan", "huawei_cdc_ncm")
# The spanning tree's shortest times that agree with each other, in hundredths of a second.
_SPANNING_TREE = ("stp_state", 1, "hello_time", 100, "max_age", 600, "forward_delay", 400)


def make_bridge(settings: NetworkSettings) -> None:
    subnet = IPv4Network(settings.subnet)
    mac = bridge_mac(settings.address)
    run("ip", "link", "add", BRIDGE, "address", mac, "type", "bridge", *_SPANNING_TREE, "mcast_snooping", 0)
    _tune(BRIDGE)
    run("ip", "address", "add", f"{settings.address}/{subnet.prefixlen}", "broadcast", "+", "dev", BRIDGE)
    run("ip", "link", "set", BRIDGE, "up")
    if settings.access_point:
        run("ip", "link", "add", GATEWAY, "link", BRIDGE, "address", GATEWAY_MAC, "type", "macvlan")
        _tune(GATEWAY)
        run("bridge", "fdb", "replace", GATEWAY_MAC, "dev", BRIDGE, "self", "permanent")
        run("ip", "address", "add", f"{subnet[1]}/32", "dev", GATEWAY)
        run("ip", "link", "set", GATEWAY, "up")
    _set("ipv4/ip_forward", 1)
    _set("ipv4/conf/all/send_redirects", 0)


def join_cables(managers: SystemManagers, uplink: str | None) -> list[str]:
    """Bridges every Ethernet port but the uplink, also one that has just been plugged in."""
    cables = sorted(
        path.name for path in INTERFACES.glob("e[nt]*") if _is_cable(path) and path.name != uplink
    )
    managers.take(*cables)
    for name in cables:
        if master_of(name) != BRIDGE or not is_up(name):
            run("ip", "link", "set", name, "master", BRIDGE, "up")
    return cables


def is_forwarding() -> bool:
    """Whether no port is still waiting for the spanning tree, in the states listening and learning."""
    return not any(read(path) in ("1", "2") for path in (INTERFACES / BRIDGE).glob("brif/*/state"))


def _is_cable(path: Path) -> bool:
    driver = (path / "device/driver").resolve().name
    return read(path / "type") == "1" and not (path / "phy80211").exists() and driver not in _MODEMS


def _tune(interface: str) -> None:
    # Each of the two speaks in ARP for its own address alone; and what comes in by one is answered by the other.
    for name, value in (("arp_ignore", 1), ("arp_announce", 2), ("rp_filter", 2), ("send_redirects", 0)):
        _set(f"ipv4/conf/{interface}/{name}", value)
    if interface == GATEWAY and Path("/proc/sys/net/ipv6").exists():
        _set(f"ipv6/conf/{interface}/disable_ipv6", 1)


def _set(name: str, value: int) -> None:
    Path("/proc/sys/net", name).write_text(str(value))
