"""WireGuard between a site's nodes and those beyond it."""

from pathlib import Path

from provisioning.network.node.programs import KeptProgram, run
from provisioning.network.node.settings import BRIDGE, TUNNEL, NetworkSettings

# A far end's name may not be found before there is an uplink, and its address may change.
_RESOLVE_EVERY_S = 30.0


class Tunnel:
    """One WireGuard interface, with a route to each far end."""

    def __init__(self, settings: NetworkSettings, folder: Path) -> None:
        run("ip", "link", "add", TUNNEL, "type", "wireguard")
        run("ip", "address", "add", f"{settings.address}/32", "dev", TUNNEL)
        run("ip", "link", "set", TUNNEL, "up")
        for peer in settings.tunnel_peers:
            run("ip", "route", "replace", peer, "dev", TUNNEL)
            if settings.is_on_site:
                # The hub has no tunnel. It takes the far end for a neighbour, and any node that lives answers.
                run("ip", "neighbour", "replace", "proxy", peer, "dev", BRIDGE)
        retries = "WG_ENDPOINT_RESOLUTION_RETRIES=0"
        self._loading = KeptProgram("env", retries, "wg", "syncconf", TUNNEL, folder / "wireguard.conf")
        self._loading.keep()

    def keep(self) -> None:
        if self._loading.age_s > _RESOLVE_EVERY_S:
            self._loading.keep()

    def stop(self) -> None:
        self._loading.stop()
