"""What `provision` tells a machine's network service, and what the service tells of itself."""

from pathlib import Path

import msgspec

FORMAT = 1
# Every interface that the service makes begins with this.
PREFIX = "fog"
BRIDGE, GATEWAY, MESH, TUNNEL = "fog0", "fog-gw", "fog-mesh", "fog-wg"
# The same on every access point, so that a walker's gateway is always the one that it is associated with.
GATEWAY_MAC = "02:46:00:00:00:01"
# The interface group of the walkers' radio, whose name is known only on the node.
WALKERS_GROUP = 77
TUNNEL_PORT = 51820
UPLINK_PORT = 8886
RUN = Path("/run/fogtrail-network")
KEPT = Path("/var/lib/fogtrail-network")
HOSTAPD_SOCKETS = Path("/run/hostapd")
STATE = RUN / "state.json"


class RadioJob(msgspec.Struct, frozen=True):
    """A job for a radio. `radio` is "any", "builtin", "usb" or an interface's name."""

    radio: str
    channel: int


class NetworkSettings(msgspec.Struct, frozen=True, omit_defaults=True):
    """One machine's part in the site's network: `network/settings.json` in its bundle."""

    format: int
    # Of the service's own code, so that a new version is started as warily as new settings are.
    code: str
    address: str
    subnet: str
    country: str
    # False for a node beyond the site, which has nothing but its tunnel.
    is_on_site: bool = True
    access_point: RadioJob | None = None
    mesh: RadioJob | None = None
    uplink: str | None = None
    # The addresses at the far ends of its tunnel.
    tunnel_peers: tuple[str, ...] = ()


class RadioFacts(msgspec.Struct, frozen=True):
    """What the kernel says of the access point's radio. What it does not say is None."""

    driver: str
    country: str | None
    channel: int | None
    stations: int
    most_stations: int | None


class NetworkState(msgspec.Struct):
    """How the service is doing: `STATE`, which anybody on the machine may read."""

    format: int = FORMAT
    # The interfaces in use.
    access_radio: str | None = None
    mesh_radio: str | None = None
    cables: list[str] = []
    # An interface, a router on the cable, or the node that shares its own.
    uplink: str | None = None
    # What keeps it from doing its job, each with the fix.
    problems: list[str] = []
    # What is wrong around it.
    warnings: list[str] = []
    radio: RadioFacts | None = None


def bridge_mac(address: str) -> str:
    return "02:46:" + ":".join(f"{int(part):02x}" for part in address.split("."))
