"""Runs hostapd on a radio, and makes it forget walkers who have roamed away."""

import socket
import struct
import time
from collections.abc import Iterator
from pathlib import Path

from provisioning.network.node.programs import INTERFACES, KeptProgram, master_of, read, run
from provisioning.network.node.radio_facts import read_radio_facts
from provisioning.network.node.settings import BRIDGE, HOSTAPD_SOCKETS, WALKERS_GROUP, RadioFacts

# The kernel's `struct __fdb_entry`: address, port, whether it is our own, and age in hundredths of a second.
_ENTRY = struct.Struct("=6sBBI4x")
_PATIENCE_S, _FACTS_EVERY_S = 30.0, 10.0


class AccessPoint:
    """hostapd, on one radio."""

    def __init__(self, interface: str, folder: Path) -> None:
        self.interface = interface
        # First, since the firewall knows walkers by this group.
        run("ip", "link", "set", interface, "group", WALKERS_GROUP)
        self._hostapd = KeptProgram("hostapd", "-i", interface, folder / "hostapd.conf")
        self._suspects: set[str] = set()
        self._silences = 0
        # None while it is not an access point.
        self.facts: RadioFacts | None = None
        self._facts_at = 0.0

    def keep(self) -> str | None:
        """Returns what is wrong, if anything."""
        self._hostapd.keep()
        if "state=ENABLED" in self._ask("STATUS") and master_of(self.interface) == BRIDGE:
            self._silences = 0
            self._forget_those_who_left()
            if self.facts is None or time.monotonic() - self._facts_at > _FACTS_EVERY_S:
                self.facts, self._facts_at = read_radio_facts(self.interface), time.monotonic()
            return None
        self.facts = None
        self._silences += 1
        if self._silences > 5 and self._hostapd.age_s > _PATIENCE_S:
            self._hostapd.stop()
        return f"{self.interface} is not an access point yet ({self._hostapd.last_words})."

    def stop(self) -> None:
        self._hostapd.stop()
        run("ip", "link", "set", self.interface, "down", "nomaster", "group", "default", check=False)

    def _forget_those_who_left(self) -> None:
        """A walker does not say goodbye, and would hold a place and draw broadcasts until it timed out."""
        port = int(read(INTERFACES / self.interface / "brport/port_no") or "0", 16)
        table = _ENTRY.iter_unpack((INTERFACES / BRIDGE / "brforward").read_bytes())
        elsewhere_ms = {mac.hex(":"): age * 10 for mac, at, _, age in table if at != port}
        left = {mac for mac, idle_ms in self._stations() if elsewhere_ms.get(mac, idle_ms) < idle_ms}
        # Twice, in case its last frame from elsewhere crossed its return.
        for mac in left & self._suspects:
            self._ask(f"DEAUTHENTICATE {mac} tx=0")
        self._suspects = left

    def _stations(self) -> Iterator[tuple[str, int]]:
        """Each one's address, and for how long it has not been heard; a driver may tell only since when it is here."""
        reply = self._ask("STA-FIRST")
        while reply[2:3] == ":":
            mac, *lines = reply.splitlines()
            facts = dict(line.partition("=")[::2] for line in lines)
            yield mac, int(facts.get("inactive_msec", 1000 * int(facts.get("connected_time", 0))))
            reply = self._ask(f"STA-NEXT {mac}")

    def _ask(self, command: str) -> str:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.settimeout(2)
            try:
                channel.bind("")
                channel.connect(str(HOSTAPD_SOCKETS / self.interface))
                channel.send(command.encode())
                return channel.recv(8192).decode(errors="replace")
            except OSError:
                return ""
