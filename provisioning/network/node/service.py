"""Sets a machine's part of the site's network up, holds it so, and takes it down again."""

import contextlib
import logging
import shutil
import threading
import time
from pathlib import Path

from fogtrail.files.stored import as_json, store
from provisioning.network.node import bridge
from provisioning.network.node.access_point import AccessPoint
from provisioning.network.node.managers import SystemManagers
from provisioning.network.node.mesh import MeshPoint
from provisioning.network.node.programs import INTERFACES, CommandError, KeptProgram, read, run
from provisioning.network.node.radios import (
    ACCESS,
    MESH_POINT,
    assign_radios,
    find_radios,
    wireless_interfaces,
)
from provisioning.network.node.settings import (
    BRIDGE,
    GATEWAY,
    KEPT,
    MESH,
    RUN,
    STATE,
    TUNNEL,
    NetworkSettings,
    NetworkState,
)
from provisioning.network.node.tunnel import Tunnel
from provisioning.network.node.uplink import SharedUplink

log = logging.getLogger(__name__)

_LOOK_AGAIN_S = 5.0
_FILES = RUN / "files"


class NetworkService:
    """The owner of the bridge, the radios, the tunnel and the programs that serve them.

    Each second it compares them with the settings, so an adapter may be plugged in late or pulled out, and any
    program may end.
    """

    def __init__(self, settings: NetworkSettings, folder: Path) -> None:
        self._settings, self._source, self._managers = settings, folder, SystemManagers()
        jobs = {ACCESS: settings.access_point, MESH_POINT: settings.mesh}
        self._jobs = {key: job for key, job in jobs.items() if job}
        self._roles: dict[str, AccessPoint | MeshPoint] = {}
        self._radios_seen: dict[str, str] | None = None
        self._unfilled: list[str] = []
        self._looked_at = 0.0
        self._dnsmasq = KeptProgram("dnsmasq", "--keep-in-foreground", f"--conf-file={_FILES}/dnsmasq.conf")
        self._uplink: SharedUplink | None = None
        self._tunnel: Tunnel | None = None
        self._told: list[str] = []

    def serve(self, stopping: threading.Event) -> None:
        # What a killed service left.
        self._take_down()
        try:
            self._set_up()
            while not stopping.is_set():
                state = NetworkState()
                try:
                    self._keep(state)
                except (CommandError, OSError) as error:
                    state.problems.append(f"{error}.")
                self._tell(state)
                stopping.wait(1)
        finally:
            self._take_down()

    def _set_up(self) -> None:
        settings = self._settings
        KEPT.mkdir(parents=True, exist_ok=True)
        RUN.mkdir(exist_ok=True)
        # The release that they came from may be removed while this runs.
        shutil.copytree(self._source, _FILES)
        _FILES.chmod(0o700)
        self._managers.take()
        if settings.is_on_site:
            run("nft", "--file", _FILES / "rules.nft")
            self._managers.let_through_docker()
            bridge.make_bridge(settings)
            self._uplink = SharedUplink(settings)
            self._managers.resolve_through(settings.address)
        if settings.tunnel_peers:
            self._tunnel = Tunnel(settings, _FILES)

    def _keep(self, state: NetworkState) -> None:
        if self._tunnel:
            self._tunnel.keep()
        if self._uplink is None:
            return
        state.cables = bridge.join_cables(self._managers, self._settings.uplink)
        self._dnsmasq.keep()
        if not self._dnsmasq.is_running or self._dnsmasq.age_s < 1:
            state.problems.append(f"dnsmasq is not running ({self._dnsmasq.last_words}).")
        self._uplink.keep(state)
        self._give_out_jobs()
        state.problems += [*self._unfilled, *filter(None, [role.keep() for role in self._roles.values()])]
        state.access_radio, state.mesh_radio = (
            self._roles[key].interface if key in self._roles else None for key in (ACCESS, MESH_POINT)
        )
        if isinstance(access_point := self._roles.get(ACCESS), AccessPoint):
            state.radio = access_point.facts
        if not bridge.is_forwarding():
            state.problems.append("the bridge is looking for loops, which takes 8 s.")

    def _give_out_jobs(self) -> None:
        # By their indexes, since a radio that is plugged in again has its old name.
        present = {name: read(INTERFACES / name / "ifindex") for name in wireless_interfaces()}
        is_due = bool(self._unfilled) and time.monotonic() - self._looked_at > _LOOK_AGAIN_S
        if not self._jobs or (present == self._radios_seen and not is_due):
            return
        self._looked_at, before = time.monotonic(), self._radios_seen or {}
        if present:
            run("iw", "reg", "set", self._settings.country)
        chosen, self._unfilled = assign_radios(self._jobs, find_radios(), self._settings.uplink)
        for key, role in list(self._roles.items()):
            name = role.interface
            if key not in chosen or chosen[key].interface != name or before.get(name) != present.get(name):
                self._roles.pop(key).stop()
        self._managers.take(*(radio.interface for radio in chosen.values()))
        for key, radio in chosen.items():
            if key not in self._roles:
                for switch in (INTERFACES / radio.interface).glob("phy80211/rfkill*/soft"):
                    switch.write_text("0")
                self._roles[key] = (AccessPoint if key == ACCESS else MeshPoint)(radio.interface, _FILES)
        self._radios_seen = present

    def _tell(self, state: NetworkState) -> None:
        with contextlib.suppress(OSError):
            store(STATE, as_json(state))
        lines = [*state.problems, *state.warnings] or [f"The network is up, at {self._settings.address}."]
        lines += [f"The uplink is {state.uplink}."] if state.uplink else []
        for line in lines:
            if line not in self._told:
                log.info("%s", line)
        self._told = lines

    def _take_down(self) -> None:
        STATE.unlink(missing_ok=True)
        for part in (*self._roles.values(), self._dnsmasq, self._uplink, self._tunnel):
            if part:
                part.stop()
        for name in (TUNNEL, MESH, GATEWAY, BRIDGE):
            if (INTERFACES / name).exists():
                run("ip", "link", "delete", name, check=False)
        for family in ("bridge", "ip"):
            run("nft", "delete", "table", family, "fogtrail", check=False)
        self._managers.give_back()
        shutil.rmtree(_FILES, ignore_errors=True)
