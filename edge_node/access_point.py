"""Reads who is associated with this node's radio, from hostapd's control socket.

MAC addresses stop here: a station goes by a name that is derived from its address and the site's name.
"""

import asyncio
import hashlib
import socket
from collections.abc import Callable
from pathlib import Path

from broker.mqtt.directory import Directory
from edge_node.engines.events import StationsSeen
from fogtrail.geo import distance_m
from fogtrail.protocol.control import Station

CONTROL_FOLDER = Path("/run/hostapd")
_ADDRESS_TABLE = Path("/proc/self/net/arp")
_READ_EVERY_S, _PATIENCE_S = 1.0, 2.0
# hostapd may start after the daemon.
_COMPLAIN_AFTER_S = 30.0
# A walker sends several times a second. One that has roamed without a word stays listed for minutes.
_GONE_MS = 3000
_ASSOCIATED = ("AP-STA-CONNECTED", "EAPOL-4WAY-HS-COMPLETED")


class HostapdSocket:
    """A connection to the control socket of one of hostapd's interfaces. Its methods raise OSError."""

    def __init__(self, path: Path, on_change: Callable[[], None]) -> None:
        self._loop, self._on_change = asyncio.get_running_loop(), on_change
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        try:
            self._socket.setblocking(False)
            # An abstract address, which hostapd can answer whatever folders either side may see.
            self._socket.bind("")
            self._socket.connect(str(path))
        except OSError:
            self._socket.close()
            raise
        self._reply: asyncio.Future[str] | None = None
        self._is_attached = False
        self._since: dict[str, float] = {}
        self._loop.add_reader(self._socket, self._read)

    async def stations(self) -> dict[str, Station]:
        """By MAC address: those that have finished their handshake, and are still heard."""
        if not self._is_attached:
            self._is_attached = (await self._request("ATTACH")).startswith("OK")
        found, began_at, listed = {}, self._loop.time(), set()
        reply = await self._request("STA-FIRST")
        while reply and not reply.startswith(("FAIL", "UNKNOWN")):
            mac, *lines = reply.splitlines()
            listed.add(mac)
            facts = dict(line.partition("=")[::2] for line in lines)
            if "[AUTHORIZED]" in facts.get("flags", "") and _whole(facts.get("inactive_msec")) <= _GONE_MS:
                since = self._since.setdefault(mac, began_at - _whole(facts.get("connected_time")))
                signal = _whole(facts.get("signal"))
                # A driver that does not measure it says 0.
                found[mac] = Station(since, float(signal) if -200 <= signal < 0 else None)
            reply = await self._request(f"STA-NEXT {mac}")
        self._since = {mac: at for mac, at in self._since.items() if mac in listed or at >= began_at}
        return found

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()

    async def _request(self, command: str) -> str:
        self._reply = self._loop.create_future()
        self._socket.send(command.encode())
        try:
            return await asyncio.wait_for(self._reply, _PATIENCE_S)
        except TimeoutError:
            raise OSError("it does not answer") from None

    def _read(self) -> None:
        try:
            text = self._socket.recv(8192).decode(errors="replace")
        except OSError:
            return
        if not text.startswith("<"):
            if self._reply and not self._reply.done():
                self._reply.set_result(text)
            return
        event, mac, *_ = [*text.partition(">")[2].split(), "", ""]
        if event in _ASSOCIATED:
            self._since[mac] = self._loop.time()
        if event in (*_ASSOCIATED, "AP-STA-DISCONNECTED"):
            self._on_change()


class AccessPointMonitor:
    """The source of a node's `StationsSeen`: at each association, and once a second for the signal.

    It goes on while hostapd is down, since the node may still control walkers of other access points.
    """

    def __init__(self, site_name: str, node: str, directory: Directory, folder: Path) -> None:
        self._site_name, self._node, self._directory, self._folder = site_name, node, directory, folder
        self._sockets: dict[Path, HostapdSocket] = {}
        self._has_changed = asyncio.Event()
        self._problem = ""

    async def run(self, tell: Callable[[StationsSeen], None], warn: Callable[[str], None]) -> None:
        loop = asyncio.get_running_loop()
        answered_at, has_warned = loop.time(), False
        try:
            while True:
                self._has_changed.clear()
                stations = {self._name(mac): station for mac, station in (await self._stations()).items()}
                tell(StationsSeen(stations, self._station_at(), self._access_points()))
                if self._sockets:
                    answered_at, has_warned = loop.time(), False
                elif not has_warned and loop.time() - answered_at > _COMPLAIN_AFTER_S:
                    has_warned = True
                    warn(
                        f"{self._node} cannot read its access point at {self._folder} ({self._problem}), so its "
                        "walkers are handed over by position alone. Run `fogtrail doctor` on the node."
                    )
                timer = loop.call_later(_READ_EVERY_S, self._has_changed.set)
                await self._has_changed.wait()
                timer.cancel()
        finally:
            for each in self._sockets.values():
                each.close()

    async def _stations(self) -> dict[str, Station]:
        found: dict[str, Station] = {}
        try:
            paths = {path for path in self._folder.iterdir() if path.is_socket()}
            self._problem = "hostapd is not running"
        except OSError as error:
            paths, self._problem = set(), error.strerror or str(error)
        for path in sorted(paths | self._sockets.keys()):
            try:
                if path not in self._sockets:
                    self._sockets[path] = HostapdSocket(path, self._has_changed.set)
                found |= await self._sockets[path].stations()
            except OSError as error:
                self._problem = error.strerror or str(error)
                if broken := self._sockets.pop(path, None):
                    broken.close()
        return found

    def _station_at(self) -> dict[str, str]:
        try:
            rows = [line.split() for line in _ADDRESS_TABLE.read_text().splitlines()[1:]]
        except OSError:
            return {}
        return {row[0]: self._name(row[3]) for row in rows if len(row) > 3 and row[2] != "0x0"}

    def _access_points(self) -> tuple[str, ...]:
        nodes = self._directory.nodes
        others = (node for node in nodes.values() if node.level == 1 and node.id != self._node)
        return tuple(node.id for node in sorted(others, key=lambda n: distance_m(n, nodes[self._node])))

    def _name(self, mac: str) -> str:
        return hashlib.blake2s(f"{self._site_name}/{mac.lower()}".encode(), digest_size=8).hexdigest()


def _whole(text: str | None) -> int:
    try:
        return int(text or 0)
    except ValueError:
        return 0
