"""The files under `install/` in a bundle."""

import shlex
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from urllib.parse import urlsplit

from broker.fleet.access import Member
from fogtrail.site import Site
from provisioning.install.pins import Pin

# Where the installer leaves the running release's bundle.
INSTALLED_BUNDLE = Path("/opt/fogtrail/current/bundle")
# The InfluxDB that a hub runs for itself. Not on 8086, where the machine may have one already.
HUB_INFLUX = "http://127.0.0.1:8186"
_FILES = Path(__file__).with_name("files")
_NETWORK_PACKAGES = {
    "settings.json": "iproute2",
    # busybox has the DHCP client that finds a router on the cable.
    "rules.nft": "nftables busybox",
    "dnsmasq.conf": "dnsmasq-base",
    "hostapd.conf": "hostapd iw wireless-regdb",
    "mesh.conf": "wpasupplicant batctl iw wireless-regdb",
    "wireguard.conf": "wireguard-tools",
}


def bundle_files(
    site: Site, member: Member | None, pins: Sequence[Pin] = (), network: Collection[str] = ()
) -> dict[str, bytes]:
    """By path in the bundle. `member` is None for the hub. `network` has the paths of its network's files."""
    files = {"install/install.sh": shipped(_FILES / "install.sh")}
    for source, folder in (("system", "system"), ("node" if member else "hub", "units")):
        files |= {
            f"install/{folder}/{path.name}": shipped(path) for path in sorted((_FILES / source).iterdir())
        }
    if member:
        settings = _node_settings(member)
    else:
        settings = _hub_settings(site)
        if site.hub.influx:
            del files["install/units/fogtrail-influxdb.service"], files["install/units/influxdb.conf"]
            unit = "install/units/fogtrail-hub.service"
            files[unit] = files[unit].replace(f" --influx {HUB_INFLUX}".encode(), b"")
    if network:
        unit = "fogtrail-network.service"
        files[f"install/units/{unit}"] = shipped(_FILES / "network" / unit)
        needed = (packages for name, packages in _NETWORK_PACKAGES.items() if f"network/{name}" in network)
        settings["packages"] = " ".join(dict.fromkeys(" ".join([settings["packages"], *needed]).split()))
    requirements = "".join(f"{line}\n" for line in ["# What the site's modules import.", *pins])
    return files | {
        "install/settings": shell_settings(settings),
        "install/requirements.txt": requirements.encode(),
    }


def shipped(path: Path) -> bytes:
    """A checkout on Windows may have given it line ends that a shell cannot read."""
    return path.read_bytes().replace(b"\r\n", b"\n")


def shell_settings(settings: Mapping[str, object]) -> bytes:
    return "".join(f"{name}={shlex.quote(str(value))}\n" for name, value in settings.items()).encode()


def _node_settings(member: Member) -> dict[str, str]:
    packages = ["mosquitto"]
    if member.uses_mdns:
        packages.append("avahi-daemon")
    if member.node.gpsd and _is_this_machine(member.node.gpsd):
        packages.append("gpsd")
    units = "fogtrail-broker.service fogtrail-node.service"
    return {"role": "node", "machine": member.node.id, "packages": " ".join(packages), "units": units}


def _hub_settings(site: Site) -> dict[str, str]:
    # Phones find the hub by its mDNS name, and the hub's operator finds the nodes by theirs.
    packages, units = "avahi-daemon libnss-mdns", "fogtrail-hub.service"
    if not site.hub.influx:
        packages, units = f"{packages} influxdb", f"fogtrail-influxdb.service {units}"
    return {"role": "hub", "machine": "@hub", "packages": packages, "units": units}


def _is_this_machine(address: str) -> bool:
    try:
        host = urlsplit(address if "://" in address else f"//{address}").hostname
    except ValueError:
        return False
    return host in (None, "localhost", "127.0.0.1", "::1")
