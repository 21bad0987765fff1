"""A backhaul by radio: 802.11s between neighbours, and batman-adv across them."""

from pathlib import Path

from provisioning.network.node.programs import INTERFACES, KeptProgram, master_of, read, run
from provisioning.network.node.settings import BRIDGE, MESH

# Room for batman-adv's header. With a driver that refuses it, full frames go in two parts.
_MTU = 1532
_PATIENCE_S = 30.0


class MeshPoint:
    """wpa_supplicant on one radio, and the batman-adv interface over it, which is a port of the bridge."""

    def __init__(self, interface: str, folder: Path) -> None:
        self.interface = interface
        run("ip", "link", "delete", MESH, check=False)
        # Its own bridge loop avoidance, which is on by default, covers nodes that a cable joins as well.
        run("ip", "link", "add", MESH, "type", "batadv")
        run("batctl", "meshif", MESH, "orig_interval", 500)
        self._supplicant = KeptProgram("wpa_supplicant", "-i", interface, "-c", folder / "mesh.conf")

    def keep(self) -> str | None:
        """Returns what is wrong, if anything."""
        self._supplicant.keep()
        if not self._supplicant.is_running or read(INTERFACES / self.interface / "operstate") != "up":
            if self._supplicant.age_s > _PATIENCE_S:
                self._supplicant.stop()
            return f"{self.interface} is not a mesh point yet ({self._supplicant.last_words})."
        if master_of(self.interface) != MESH:
            run("ip", "link", "set", self.interface, "mtu", _MTU, check=False)
            run("ip", "link", "set", self.interface, "master", MESH)
        if master_of(MESH) != BRIDGE:
            run("ip", "link", "set", MESH, "master", BRIDGE, "up")
        return None

    def stop(self) -> None:
        self._supplicant.stop()
        run("ip", "link", "delete", MESH, check=False)
