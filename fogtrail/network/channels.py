"""The Wi-Fi channels on which each country lets an access point start, and a plan of them for a layout."""

from collections.abc import Sequence
from typing import Literal

from fogtrail.geo import distance_m
from fogtrail.site import Node, Site

Use = Literal["yes", "indoors", "weak"]

# Channels 52 to 144 need radar detection, which a Pi's radio cannot do as an access point.
RADAR_CHANNELS = range(52, 145, 4)
_GROUPS = (range(1, 12), (12, 13), (36, 40, 44, 48), (149, 153, 157, 161), (165,))
_USES: dict[str, Use] = {"y": "yes", "i": "indoors", "w": "weak"}
# A letter for each group, as Linux's wireless-regdb of 2026-09 has it; `weak` is under 50 mW. A country that
# it does not list gets the rules that hold everywhere.
_COUNTRIES = {
    "yyyyy": "AE AR BB BF BN BS CF CI CL CO CR CX GH GY HN IN JM KR KY LB MN MO MU MV MX NP NZ PA PE PG PH "
    "PY RW SG SN SV TC TH TT TW UG UY VE VU",
    "yyyy-": "KN KP LC",
    "yyyww": "HR",
    "yyyii": "JO",
    "yyy--": "AF AI AN AW AZ BL BT BW BY DZ ET GE GF GL GP IR JP KE KH KW LK LS MA MF MQ MR MW PF PM RE RS "
    "SA SR TD TN UZ VC WF WS YT ZW",
    "yyw--": "SX",
    "yyiyy": "AU BR CA CN HK MY VN",
    "yyiww": "AD AL AT BA BE BG CH CY CZ DE DK EE ES FI FR GR HU IE IL IS IT LI LT LU LV MC MD ME MK MT NL "
    "NO PL PT RO SE SI SK ZA",
    "yyiii": "GB GT KZ RU",
    "yyi--": "FO GI IM NA SM TR TZ VA",
    "yy-yy": "BD BO BZ CU EC NG PK",
    "yy---": "AM BH YE",
    "y-yyy": "AS BM DM DO FM GD GU HT MH MP NI PR PW US VI",
    "y----": "AG AO AQ AX BI BJ BQ BV CC CD CG CK CM CV CW DJ EH ER FJ FK GA GG GM GN GQ GS GW HM IO IQ JE "
    "KG KI KM LA LR LY MG ML MM MS MZ NC NE NF NR NU PN PS SB SC SD SH SJ SL SO SS ST SZ TF TG TJ "
    "TK TL TM TO TV UM VG ZM",
    "iiy--": "OM",
    "iiiii": "UA",
    "iiii-": "ID",
    "iii--": "EG QA SY",
}
# These do not overlap.
_PLANNED = {"2.4": (1, 6, 11), "5": (36, 40, 44, 48, 149, 153, 157, 161, 165)}


def allowed_channels(country: str) -> dict[int, Use]:
    """Empty for a code that is no country's."""
    letters = next((key for key, codes in _COUNTRIES.items() if country in codes.split()), "-----")
    groups = zip(_GROUPS, letters, strict=True)
    return {channel: _USES[letter] for group, letter in groups if letter != "-" for channel in group}


def frequency_mhz(channel: int) -> int:
    return (2407 if channel < 14 else 5000) + 5 * channel


def overlap(a: int, b: int) -> bool:
    return abs(frequency_mhz(a) - frequency_mhz(b)) < 20


def mesh_channel(site: Site) -> int | None:
    """At 5 GHz where a country allows that outdoors, so that it takes no air time from walkers at 2.4 GHz."""
    network = site.network
    if network is None or network.backhaul != "mesh":
        return None
    if network.mesh_channel is not None:
        return network.mesh_channel
    allowed = allowed_channels(network.country or "")
    taken = [*network.channels, *(node.channel for node in site.nodes if node.channel)]
    choices = [*(channel for channel in (149, 36) if allowed.get(channel) == "yes"), 11, 1, 6]
    return next(
        (choice for choice in choices if not any(overlap(choice, other) for other in taken)), choices[0]
    )


def channel_choices(site: Site) -> list[int]:
    """What the plan may give an access point."""
    assert site.network is not None
    if site.network.channels:
        return list(dict.fromkeys(site.network.channels))
    allowed, mesh = allowed_channels(site.network.country or ""), mesh_channel(site)
    free = [c for c in _PLANNED[site.network.band] if c in allowed and not (mesh and overlap(c, mesh))]
    return [channel for channel in free if allowed[channel] == "yes"] or free


def plan_channels(site: Site) -> dict[str, int]:
    """Each access point's channel, with those that must share one as far apart as a local search finds."""
    choices, points = channel_choices(site), [node for node in site.nodes if node.level == 1]
    # What one hears of another falls with about the cube of their distance.
    heard = {a.id: {b.id: max(distance_m(a, b), 1.0) ** -3 for b in points if b is not a} for a in points}
    plan = {node.id: node.channel for node in points if node.channel is not None}

    def noise(node_id: str, channel: int) -> float:
        return sum(
            power
            for other, power in heard[node_id].items()
            if other in plan and overlap(plan[other], channel)
        )

    free = _outwards([node for node in points if node.channel is None], heard)
    # Each change lowers the sum over all pairs, so this ends.
    has_changed = True
    while has_changed:
        has_changed = False
        for node_id in free:
            best = min(choices, key=lambda channel: noise(node_id, channel))
            if node_id not in plan or noise(node_id, best) < 0.999 * noise(node_id, plan[node_id]):
                plan[node_id], has_changed = best, True
    return {node.id: plan[node.id] for node in points}


def _outwards(nodes: Sequence[Node], heard: dict[str, dict[str, float]]) -> list[str]:
    """Each next node is the one that hears most of those before it, and so has the least choice."""
    waiting, order = {node.id: 0.0 for node in nodes}, []
    while waiting:
        order.append(last := max(waiting, key=lambda node_id: waiting[node_id]))
        waiting = {other: power + heard[other][last] for other, power in waiting.items() if other != last}
    return order
