"""Checks a node's part of a site's own network: its service, its radio, and the rate to its neighbours."""

from collections.abc import Iterator
from pathlib import Path

from broker.fleet.access import Member
from broker.fleet.bundle import Bundle
from fogtrail.geo import distance_m
from provisioning.finding import Finding
from provisioning.fleet.backhaul import check_backhaul
from provisioning.fleet.network_health import judge_network, parse_state
from provisioning.network.node.programs import read
from provisioning.network.node.settings import STATE

_NEIGHBOURS = 3


def check_site_network(bundle: Bundle, member: Member, kept: Path, state: Path = STATE) -> Iterator[Finding]:
    site, directory = bundle.site, bundle.directory(kept)
    yield from judge_network(site, member.node, parse_state(read(state)), len(bundle.access(kept)[0].devices))
    others = (other for other in directory.members.values() if other.node.id != member.node.id)
    nearest = sorted(others, key=lambda other: distance_m(other.node, member.node))[:_NEIGHBOURS]
    yield from check_backhaul(site, directory, nearest, member.node).values()
