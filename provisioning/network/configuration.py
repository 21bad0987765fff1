"""The files under `network/` in a bundle, for hostapd, dnsmasq, wpa_supplicant, WireGuard and the service."""

import base64
import hashlib
from collections.abc import Mapping
from ipaddress import IPv4Address
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from msgspec.structs import replace

from fogtrail.files.stored import as_json
from fogtrail.network.channels import frequency_mhz
from fogtrail.site import Node
from provisioning.network import firewall
from provisioning.network.node.settings import (
    BRIDGE,
    FORMAT,
    GATEWAY,
    HOSTAPD_SOCKETS,
    KEPT,
    RUN,
    TUNNEL_PORT,
    NetworkSettings,
    RadioJob,
)
from provisioning.network.plan import NetworkPlan
from provisioning.network.record import NetworkSecrets

_HEADING = "# Written by `fogtrail provision`.\n"
_HOSTAPD = """\
# The service names the radio that it has chosen, with -i.
interface=wlan0
bridge={bridge}
ctrl_interface={sockets}
ctrl_interface_group=fogtrail
logger_syslog=0
ssid2={ssid}
utf8_ssid=1
country_code={country}
ieee80211d=1
hw_mode={mode}
channel={channel}
ieee80211n=1
wmm_enabled=1
auth_algs=1
# WPA2 with no protected management frames, which fail on a Pi's own radio.
wpa=2
wpa_key_mgmt=WPA-PSK
rsn_pairwise=CCMP
wpa_psk={key}
ap_isolate=1
# That radio has few places, so one who has walked off must not keep theirs for long.
ap_max_inactivity=20
"""
_DNS = """\
bind-dynamic
interface={bridge}
no-dhcp-interface={bridge}
pid-file=
no-hosts
resolv-file={run}/upstream
clear-on-reload
domain-needed
bogus-priv
local=/{domain}/
"""
_DHCP = """\
interface={gateway_interface}
domain={domain}
dhcp-leasefile={kept}/leases
dhcp-lease-max=5000
dhcp-authoritative
dhcp-ignore-names
quiet-dhcp
# A new walker gets an address from this node's own block. One who comes with an address keeps it.
dhcp-match=set:new,53,1b
dhcp-range=tag:new,{own[0]},{own[1]},{mask},24h
dhcp-range=tag:!new,{every[0]},{every[1]},{mask},24h
dhcp-option=option:router,{gateway}
dhcp-option=option:dns-server,{gateway}
"""
_MESH = """\
country={country}
mesh_max_inactivity=20
network={{
    ssid="fogtrail-{mark}"
    mode=5
    frequency={mhz}
    key_mgmt=SAE
    sae_password={password}
    ieee80211w=2
    # batman-adv does the routing.
    mesh_fwding=0
}}
"""


class NetworkFiles:
    """The writer of each machine's files. `identities` holds those of the nodes that are not revoked."""

    def __init__(self, plan: NetworkPlan, secrets: NetworkSecrets, identities: Mapping[str, str]) -> None:
        self._plan, self._secrets, self._identities = plan, secrets, identities
        self._country = plan.settings.country or ""
        sources = sorted(Path(__file__).with_name("node").glob("*.py"))
        self._code = hashlib.sha256(
            "".join(path.read_text("utf-8") for path in sources).encode()
        ).hexdigest()[:12]
        password = secrets.wifi_password.encode()
        self._wifi_key = hashlib.pbkdf2_hmac("sha1", password, plan.ssid.encode(), 4096, 32)

    def of_hub(self) -> dict[str, bytes]:
        """For a hub that is installed on a machine of its own, which is on the cable."""
        address = self._plan.subnet.hub
        files = {"dnsmasq.conf": self._dns(), "rules.nft": firewall.rules(self._plan.subnet, address)}
        return self._named(files, self._settings(address))

    def of_node(self, node: Node) -> dict[str, bytes]:
        plan, address, files = self._plan, self._plan.places[node.id].address, {}
        jobs = {} if node.tunnel else plan.settings.jobs_of(node)
        access_point = mesh = None
        if not node.tunnel:
            files = {"dnsmasq.conf": self._dns(), "rules.nft": firewall.rules(plan.subnet, address)}
        if "access_radio" in jobs:
            access_point = RadioJob(jobs["access_radio"], plan.channels[node.id])
            files["hostapd.conf"] = self._hostapd(access_point.channel)
            files["dnsmasq.conf"] += self._dhcp(plan.numbers[node.id])
        if plan.mesh_channel and jobs.get("mesh_radio", "none") != "none":
            mesh = RadioJob(jobs["mesh_radio"], plan.mesh_channel)
            files["mesh.conf"] = self._mesh(mesh.channel)
        # Every node has its own tunnel, so that none depends on another's life.
        others = (plan.site.node[node_id] for node_id in self._identities if node_id != node.id)
        peers = [other for other in others if other.tunnel or node.tunnel]
        if peers:
            files["wireguard.conf"] = self._wireguard(node, peers)
        far_ends = tuple(str(plan.places[peer.id].address) for peer in peers)
        settings = replace(
            self._settings(address),
            is_on_site=not node.tunnel,
            access_point=access_point,
            mesh=mesh,
            uplink=jobs.get("uplink"),
            tunnel_peers=far_ends,
        )
        return self._named(files, settings)

    def _settings(self, address: IPv4Address) -> NetworkSettings:
        return NetworkSettings(FORMAT, self._code, str(address), str(self._plan.subnet.whole), self._country)

    def _named(self, files: Mapping[str, str], settings: NetworkSettings) -> dict[str, bytes]:
        named = {f"network/{name}": f"{_HEADING}{text}".encode() for name, text in files.items()}
        return named | {"network/settings.json": as_json(settings)}

    def _hostapd(self, channel: int) -> str:
        return _HOSTAPD.format(
            bridge=BRIDGE,
            sockets=HOSTAPD_SOCKETS.as_posix(),
            ssid=self._plan.ssid.encode().hex(),
            country=self._country,
            mode="g" if channel < 14 else "a",
            channel=channel,
            key=self._wifi_key.hex(),
        )

    def _dns(self) -> str:
        text = _DNS.format(bridge=BRIDGE, run=RUN.as_posix(), domain=self._plan.domain)
        for name, address in self._plan.names().items():
            # Or a question for its IPv6 address would wait for an Internet that is not there.
            text += "" if name.endswith(f".{self._plan.domain}") else f"local=/{name}/\n"
            text += f"host-record={name},{address}\n"
        return text

    def _dhcp(self, number: int) -> str:
        subnet = self._plan.subnet
        return _DHCP.format(
            gateway_interface=GATEWAY,
            domain=self._plan.domain,
            kept=KEPT.as_posix(),
            own=(subnet.block(number)[1], subnet.block(number)[-2]),
            every=(subnet.block(1)[0], subnet.whole[-2]),
            mask=subnet.whole.netmask,
            gateway=subnet.gateway,
        )

    def _mesh(self, channel: int) -> str:
        return _MESH.format(
            country=self._country,
            mark=hashlib.sha256(self._plan.site.name.encode()).hexdigest()[:8],
            mhz=frequency_mhz(channel),
            password=self._secrets.mesh_password.encode().hex(),
        )

    def _wireguard(self, node: Node, peers: list[Node]) -> str:
        lines = ["[Interface]", f"PrivateKey = {_base64(self._key(node).private_bytes_raw())}"]
        lines += [f"ListenPort = {TUNNEL_PORT}"] if node.tunnel else []
        for peer in peers:
            place = self._plan.places[peer.id]
            lines += ["", f"# {peer.id}", "[Peer]", f"AllowedIPs = {place.address}/32"]
            lines.append(f"PublicKey = {_base64(self._key(peer).public_key().public_bytes_raw())}")
            if peer.tunnel and place.host != str(place.address):
                host = f"[{place.host}]" if ":" in place.host else place.host
                # Often enough to hold a mobile carrier's NAT open.
                lines += [f"Endpoint = {host}:{TUNNEL_PORT}", "PersistentKeepalive = 15"]
        return "".join(f"{line}\n" for line in lines)

    def _key(self, node: Node) -> X25519PrivateKey:
        return X25519PrivateKey.from_private_bytes(self._secrets.tunnel_key(self._identities[node.id]))


def _base64(key: bytes) -> str:
    return base64.b64encode(key).decode()
