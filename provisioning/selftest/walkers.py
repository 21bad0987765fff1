"""Watches this node's access point while a person walks with a phone, to learn what its driver tells."""

import asyncio
import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from broker import loop
from broker.mqtt.directory import Directory
from edge_node.access_point import AccessPointMonitor
from edge_node.engines.events import StationsSeen
from fogtrail.site import Site
from provisioning.finding import Finding

_SEND = "Send us this report."


@dataclass
class WalkSeen:
    """What the daemon's own reader saw of the stations, by their stand-in names."""

    signals_dbm: dict[str, set[float]] = field(default_factory=dict)
    with_address: set[str] = field(default_factory=set)
    left: set[str] = field(default_factory=set)
    most_at_once: int = 0

    def add(self, seen: StationsSeen) -> None:
        self.left |= self.signals_dbm.keys() - seen.stations.keys()
        for name, station in seen.stations.items():
            self.signals_dbm.setdefault(name, set()).update(filter(None, [station.rssi_dbm]))
        self.with_address |= seen.stations.keys() & set(seen.station_at.values())
        self.most_at_once = max(self.most_at_once, len(seen.stations))


def watch_walk(site: Site, node: str, hostapd: Path, seconds: float) -> WalkSeen:
    walk = WalkSeen()

    async def watch() -> None:
        monitor = AccessPointMonitor(site.name, node, Directory(site), hostapd)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(monitor.run(walk.add, lambda _: None), seconds)

    loop.run(watch())
    return walk


def judge_walk(walk: WalkSeen) -> Iterator[Finding]:
    if not walk.signals_dbm:
        fix = "Run it again, and keep the phone's fogtrail page open. If the phone cannot join, send us this report."
        yield Finding("joining", "warn", "no phone was heard on this access point", fix)
        return
    count = len(walk.signals_dbm)
    yield Finding("joining", "ok", f"{count} joined, and {walk.most_at_once} were here at once")
    if walk.with_address:
        yield Finding("addresses", "ok", f"{len(walk.with_address)} of {count} were found by their address")
    else:
        text = "no phone's address was found, so handover cannot follow the radio"
        yield Finding(
            "addresses", "fail", text, f"Open the phone's fogtrail page during the test. If it was: {_SEND}"
        )
    signals = max(walk.signals_dbm.values(), key=len)
    if len(signals) > 1:
        yield Finding("signal", "ok", f"the driver tells it: from {min(signals):g} to {max(signals):g} dBm")
    else:
        text = "the driver tells none" if not signals else f"it never changed from {min(signals):g} dBm"
        yield Finding(
            "signal", "warn", text, "Handover works without it, but `survey` needs a radio that tells."
        )
    if walk.left:
        yield Finding("leaving", "ok", f"{len(walk.left)} of {count} were seen to leave")
    else:
        yield Finding(
            "leaving", "warn", "no phone was seen to leave", f"If one did walk to another node: {_SEND}"
        )
