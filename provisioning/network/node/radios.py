"""A machine's Wi-Fi radios, what each can do, and which gets which job."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from provisioning.network.node.programs import INTERFACES, read, run
from provisioning.network.node.settings import RadioJob

# Each job's key in the site file, its name for people, and its mode as `iw` lists it.
ACCESS, MESH_POINT = "access_radio", "mesh_radio"
_NAMES = {ACCESS: "an access point", MESH_POINT: "a mesh point"}
_MODES = {ACCESS: "AP", MESH_POINT: "mesh point"}
_PLUG_IN = "Plug in a USB radio whose driver can, such as one with an MT7612U"


@dataclass(frozen=True)
class WifiRadio:
    """A radio, as its driver describes it."""

    interface: str
    phy: str
    is_usb: bool
    modes: frozenset[str]
    # Those on which it may start a network, in the country that the kernel has now.
    channels: frozenset[int]

    def answers_to(self, name: str) -> bool:
        return name in ("any", self.interface, "usb" if self.is_usb else "builtin")

    def can(self, key: str, job: RadioJob) -> bool:
        return self.answers_to(job.radio) and _MODES[key] in self.modes and job.channel in self.channels


def wireless_interfaces() -> list[str]:
    return sorted(path.parent.name for path in INTERFACES.glob("*/phy80211"))


def find_radios() -> list[WifiRadio]:
    """Needs no root."""
    radios = []
    for interface in wireless_interfaces():
        phy = read(INTERFACES / interface / "phy80211/name")
        is_usb = "/usb" in str((INTERFACES / interface / "device").resolve())
        radios.append(parse_radio(interface, phy, is_usb, run("iw", "phy", phy, "info", check=False)))
    return radios


def parse_radio(interface: str, phy: str, is_usb: bool, info: str) -> WifiRadio:
    """`info` is what `iw phy PHY info` prints."""
    listed = re.search(r"Supported interface modes:\n((?:\s+\* .*\n?)*)", info)
    modes = frozenset(mode.strip() for mode in re.findall(r"\* (.*)", listed[1] if listed else ""))
    channels = frozenset(
        int(channel)
        for mhz, channel, limits in re.findall(r"\* (\d+)(?:\.\d)? MHz \[(\d+)\](.*)", info)
        # The numbers begin again in other bands.
        if 2400 < int(mhz) < 5900 and not re.search("disabled|no IR|radar", limits)
    )
    return WifiRadio(interface, phy, is_usb, modes, channels)


def assign_radios(
    jobs: Mapping[str, RadioJob], radios: Sequence[WifiRadio], uplink: str | None
) -> tuple[dict[str, WifiRadio], list[str]]:
    """A radio for as many jobs as can have one, the access point first; and why the others have none."""
    busy = {radio.phy: "the uplink" for radio in radios if radio.interface == uplink}
    # The built-in radio can do nothing else, so it is the access point's first choice.
    free = sorted((radio for radio in radios if radio.phy not in busy), key=lambda radio: radio.is_usb)
    options = [[*(radio for radio in free if radio.can(key, job)), None] for key, job in jobs.items()]
    ways = (
        {key: radio for key, radio in zip(jobs, way, strict=True) if radio}
        for way in itertools.product(*options)
    )
    chosen = max((way for way in ways if len({radio.phy for radio in way.values()}) == len(way)), key=len)
    busy |= {radio.phy: _NAMES[key] for key, radio in chosen.items()}
    return chosen, [_why_not(key, job, radios, busy) for key, job in jobs.items() if key not in chosen]


def _why_not(key: str, job: RadioJob, radios: Sequence[WifiRadio], busy: Mapping[str, str]) -> str:
    role, named = _NAMES[key], [radio for radio in radios if radio.answers_to(job.radio)]
    if not named:
        there = ", ".join(radio.interface for radio in radios) or "none"
        return (
            f'no radio fits {key} = "{job.radio}"; this machine has {there}. Plug one in, or change `{key}`.'
        )
    able = [radio for radio in named if _MODES[key] in radio.modes]
    if not able:
        return f"{' and '.join(radio.interface for radio in named)} cannot be {role}. {_PLUG_IN}."
    if idle := next((radio for radio in able if radio.phy not in busy), None):
        setting = "mesh_channel" if key == MESH_POINT else "channel"
        usable = ", ".join(map(str, sorted(idle.channels))) or "none"
        return f"{idle.interface} cannot be {role} on channel {job.channel}. Set `{setting}` to one of: {usable}."
    return f"{able[0].interface} is {busy[able[0].phy]}, so it cannot be {role} too. Plug in another radio."
