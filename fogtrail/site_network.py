"""Checks a site file's `[network]`, and the keys of its nodes that go with it."""

import re
import unicodedata
from ipaddress import IPv4Address, IPv4Network

from fogtrail.files.toml import Keys, TomlFile
from fogtrail.network.channels import (
    RADAR_CHANNELS,
    allowed_channels,
    channel_choices,
    mesh_channel,
    plan_channels,
)
from fogtrail.network.subnet import Subnet
from fogtrail.site import Node, Site, SiteNetwork

_PRIVATE = tuple(map(IPv4Network, ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16")))
_DOCKER = IPv4Network("172.17.0.0/16")
_INTERFACE = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,14}")
_OTHER_SUBNET = 'Choose another, such as "10.77.0.0/16" or "10.78.0.0/16".'


def check_site_network(file: TomlFile, site: Site) -> None:
    network = site.network
    if network is None or not network.access_points:
        # A site may switch to somebody else's network for a day, and keep its settings.
        return
    _check_ssid(file, network)
    _check_country(file, network)
    for index, channel in enumerate(network.channels):
        _check_channel(file, ("network", "channels", index), channel, network)
    if network.mesh_channel is not None:
        _check_channel(file, ("network", "mesh_channel"), network.mesh_channel, network)
    if not channel_choices(site):
        cause = f"{network.country} leaves no channel at {network.band} GHz for the access points"
        file.fail(("network", "band"), cause, 'Write band = "2.4".')
    subnet = _check_subnet(file, site, network)
    for index, node in enumerate(site.nodes):
        _check_node(file, ("nodes", index), node, network)
    _check_hosts(file, site, subnet)


def network_notes(site: Site) -> list[str]:
    """What is allowed, but may not be meant."""
    network = site.network
    if network is None or not network.access_points:
        return [
            f"`tunnel` has no effect on `{node.id}` unless [network] has access points"
            for node in site.nodes
            if node.tunnel
        ]
    allowed, notes = allowed_channels(network.country or ""), []
    used = {*channel_choices(site), mesh_channel(site), *(node.channel for node in site.nodes)}
    for use, limit in (("indoors", "indoors only"), ("weak", "only at under 50 mW, which reaches less far")):
        if limited := [channel for channel in allowed if channel in used and allowed[channel] == use]:
            notes.append(f"{network.country} allows channel {_spans(limited)} {limit}")
    name = ssid_of(site)
    if name != name.strip() or not name.isprintable():
        notes.append("the `ssid` has a space at one end or an invisible character, which is kept")
    notes += [
        f"`{node.id}` has no `host`, so the site cannot dial its tunnel. Give its public name or address"
        for node in site.nodes
        if node.tunnel and not node.host
    ]
    return notes


def network_summary(site: Site) -> str:
    """For a site that has access points."""
    assert site.network is not None
    plan, mesh = plan_channels(site), mesh_channel(site)
    groups = {
        channel: [name for name in plan if plan[name] == channel] for channel in sorted(set(plan.values()))
    }
    channels = "; ".join(f"{channel} at {', '.join(names)}" for channel, names in groups.items())
    backhaul = f"a mesh on channel {mesh}" if mesh else "Ethernet"
    return f"The Wi-Fi `{ssid_of(site)}` is {site.network.subnet}, over {backhaul}. Channels: {channels}."


def ssid_of(site: Site) -> str:
    """Without one, as much of the site's name as fits."""
    if site.network and site.network.ssid is not None:
        return site.network.ssid
    return site.name.encode()[:32].decode(errors="ignore")


def _check_ssid(file: TomlFile, network: SiteNetwork) -> None:
    if network.ssid is None:
        return
    if not 1 <= (size := len(network.ssid.encode())) <= 32:
        fix = "Give 1 to 32; a letter with an accent takes two."
        file.fail(("network", "ssid"), f"the name has {size} bytes", fix)
    if any(unicodedata.category(letter) == "Cc" for letter in network.ssid):
        file.fail(("network", "ssid"), "the name has a line break or a control character", "Remove it.")


def _check_country(file: TomlFile, network: SiteNetwork) -> None:
    if network.country is None:
        fix = 'Add its two letters, such as country = "AU".'
        file.fail(("network",), "a radio may not transmit until it knows its `country`", fix)
    if not allowed_channels(network.country):
        meant = network.country.strip().upper().replace("UK", "GB")
        fix = "Give the two letters of ISO 3166, such as AU, DE, GB or US."
        fix = f'Write "{meant}".' if allowed_channels(meant) else fix
        file.fail(("network", "country"), f"{network.country!r:.40} is not a country's code", fix)


def _check_channel(file: TomlFile, keys: Keys, channel: int, network: SiteNetwork) -> None:
    allowed = allowed_channels(network.country or "")
    if channel not in allowed:
        cause = f"{network.country} does not allow an access point or a mesh on channel {channel}"
        if channel in RADAR_CHANNELS:
            cause = f"channel {channel} needs radar detection, which a Pi's radio cannot do"
        file.fail(keys, cause, f"Use {_spans(list(allowed))}, or leave it to the plan.")


def _spans(channels: list[int]) -> str:
    low = [channel for channel in channels if channel < 14]
    is_run = len(low) > 2 and low == list(range(low[0], low[-1] + 1))
    return ", ".join(
        [f"{low[0]} to {low[-1]}", *map(str, channels[len(low) :])] if is_run else map(str, channels)
    )


def _check_subnet(file: TomlFile, site: Site, network: SiteNetwork) -> Subnet:
    keys = ("network", "subnet")
    try:
        whole = IPv4Network(network.subnet, strict=False)
    except ValueError:
        file.fail(keys, f"{network.subnet!r:.60} is not an IPv4 subnet", 'Write it as "10.77.0.0/16".')
    if not 16 <= whole.prefixlen <= 24:
        file.fail(
            keys, f"a /{whole.prefixlen} has the wrong size", 'Give a /16 to a /24, as in "10.77.0.0/16".'
        )
    if str(whole) != network.subnet:
        file.fail(keys, f"{network.subnet} is not written as a subnet", f'Write "{whole}".')
    if not any(whole.subnet_of(private) for private in _PRIVATE):
        file.fail(keys, f"{whole} is not private, so it clashes with other people's addresses", _OTHER_SUBNET)
    if whole.overlaps(_DOCKER):
        file.fail(keys, f"{whole} clashes with Docker's own {_DOCKER} on every node", _OTHER_SUBNET)
    subnet = Subnet(whole)
    if len(site.nodes) > (most := len(subnet.node_numbers)):
        fix = "Give a larger one, up to a /16." if whole.prefixlen > 16 else "Split the site."
        file.fail(keys, f"{whole} has room for {most} nodes, and the site has {len(site.nodes)}", fix)
    return subnet


def _check_node(file: TomlFile, keys: Keys, node: Node, network: SiteNetwork) -> None:
    if node.tunnel and node.level == 1:
        fix = "Remove `tunnel`, or raise its `level`."
        file.fail(
            (*keys, "tunnel"), "a level-1 node is an access point, so it cannot be beyond the site", fix
        )
    if node.channel is not None:
        if node.level > 1:
            file.fail((*keys, "channel"), "only a level-1 node is an access point", "Remove `channel`.")
        _check_channel(file, (*keys, "channel"), node.channel, network)
    jobs = {} if node.tunnel else network.jobs_of(node)
    places = {key: (*keys, key) if getattr(node, key) is not None else ("network", key) for key in jobs}
    for key, name in jobs.items():
        if not _INTERFACE.fullmatch(name):
            file.fail(places[key], f"{name!r:.40} cannot be an interface's name", "Use what `ip link` shows.")
    if jobs.get("mesh_radio") == "builtin":
        fix = 'Plug in a USB radio that can, and write mesh_radio = "usb".'
        file.fail(places["mesh_radio"], "a Pi's own radio cannot be a mesh point", fix)
    if jobs.get("access_radio") == "none":
        file.fail(places["access_radio"], "a level-1 node needs a radio", "Name one, or remove this key.")
    if jobs.get("uplink") in ("any", "usb", "builtin", "none"):
        file.fail(places["uplink"], "an uplink is named by its interface", 'Write, say, uplink = "eth1".')
    seen: dict[str, str] = {}
    for key, name in jobs.items():
        if name not in ("any", "usb", "none") and (first := seen.setdefault(name, key)) != key:
            cause = f"`{node.id}` has {name} as both its `{first}` and its `{key}`, and a radio does one job"
            file.fail(places[key], cause, "Plug in a USB radio for one of them, and name that.")


def _check_hosts(file: TomlFile, site: Site, subnet: Subnet) -> None:
    numbers, whole = subnet.node_numbers, subnet.whole
    for index, node in enumerate(site.nodes):
        keys, address = ("nodes", index, "host"), fixed_address(node.host)
        if address is None:
            continue
        if node.tunnel and address in whole:
            cause = f"`{node.id}` is beyond the site, but {address} is in the site's own subnet {whole}"
            file.fail(keys, cause, "Give its public address, or change `subnet` in [network].")
        if not node.tunnel and subnet.number_of(address) not in numbers:
            cause = f"{address} clashes with the subnet {whole}"
            span = f"{whole[numbers[0]]} to {whole[numbers[-1]]}"
            fix = f"Remove `host`, or give one from {span}. For a node beyond the site, add `tunnel = true`."
            file.fail(keys, cause, fix)
    if fixed_address(site.hub.host) not in (None, subnet.hub):
        cause = f"in the subnet {whole} the hub is at {subnet.hub}"
        file.fail(("hub", "host"), cause, "Remove `host`, or give a name.")


def fixed_address(host: str | None) -> IPv4Address | None:
    """The address in a `host`, unless it is a name or loopback."""
    try:
        address = IPv4Address((host or "").strip().partition(":")[0])
    except ValueError:
        return None
    return None if address.is_loopback else address
