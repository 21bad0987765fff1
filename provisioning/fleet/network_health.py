"""Judges a node's part of the site's network, for `doctor` on the node and for `status` from afar."""

from collections.abc import Iterator

import msgspec

from fogtrail.site import Node, Site
from provisioning.finding import Finding
from provisioning.network.node.settings import NetworkState, RadioFacts

_READ = "Read `journalctl -u fogtrail-network` on the node."
_MORE_ROOM = (
    "Add a node there, or use a USB radio. A Pi's own takes about 19 with its minimal firmware: "
    "`sudo update-alternatives --config cyfmac43455-sdio.bin`, and restart."
)
# A link faster than this is limited by the machines that measure it, and holds up no move for long.
_AMPLE_MBPS = 100.0


def parse_state(text: str | None) -> NetworkState | None:
    try:
        return msgspec.json.decode(text or "", type=NetworkState)
    except msgspec.DecodeError:
        return None


def judge_network(site: Site, node: Node, state: NetworkState | None, devices: int) -> Iterator[Finding]:
    """`state` is None if the node's network service tells nothing. `devices` counts those that are enrolled."""
    if state is None:
        yield Finding("site network", "fail", "its network service is not running", _READ)
        return
    for text in (*state.problems, *state.warnings):
        cause, _, fix = text.partition(". ")
        yield Finding(
            "site network", "fail" if text in state.problems else "warn", cause.rstrip("."), fix or _READ
        )
    if not state.problems:
        links = ", ".join([*state.cables, *filter(None, [state.mesh_radio])]) or "no cable or mesh"
        yield Finding(
            "site network", "ok", f"up, over {links}; " + ("an uplink" if state.uplink else "no uplink")
        )
    if node.level == 1 and state.radio and site.network:
        yield from _judge_radio(state.radio, site.network.country, devices)


def judge_rate(site: Site, node: Node, path: str, mbps: float) -> Finding:
    """`path` names the two ends, of which `node` is the one whose figure in the site file is in question."""
    planned = min(node.backhaul_mbps or site.links.node_mbps, site.links.node_mbps)
    text = f"{mbps:.3g} Mbit/s {path}" if mbps < 1000 else f"{mbps:,.0f} Mbit/s {path}"
    if mbps >= min(planned / 2, _AMPLE_MBPS):
        return Finding("backhaul", "ok", text)
    fix = (
        f"Check the cable, or bring mesh nodes closer. If that is all it has, give `{node.id}` "
        f"backhaul_mbps = {mbps:.2g}, so that `check` and the policies plan with it."
    )
    return Finding("backhaul", "warn", f"{text}, where the site file counts on {planned:,g}", fix)


def _judge_radio(radio: RadioFacts, country: str | None, devices: int) -> Iterator[Finding]:
    if radio.channel is None:
        yield Finding("radio", "fail", f"the access point ({radio.driver}) is on no channel", _READ)
    else:
        yield Finding("radio", "ok", f"an access point on channel {radio.channel} ({radio.driver})")
    if radio.country == (country or "").upper():
        yield Finding("country", "ok", f"the radio keeps to the rules of {radio.country}")
    else:
        fix = (
            "Install `wireless-regdb`, and take any other `cfg80211.ieee80211_regdom` out of cmdline.txt. "
            "A radio that was made for another country may not change: use another."
        )
        found = "no country's" if radio.country in (None, "00") else f"{radio.country}'s"
        yield Finding("country", "fail", f"the radio keeps to {found} rules, not those of {country}", fix)
    if radio.most_stations is None:
        yield Finding("clients", "skip", f"{radio.stations} now; its driver does not say how many it takes")
        return
    text = f"{radio.stations} now, of about {radio.most_stations} that the radio takes"
    if radio.stations >= radio.most_stations:
        yield Finding("clients", "warn", f"{text}, so the next is refused", _MORE_ROOM)
    elif devices > radio.most_stations:
        yield Finding(
            "clients", "warn", f"{text}, so the {devices} enrolled cannot all gather here", _MORE_ROOM
        )
    else:
        yield Finding("clients", "ok", text)
