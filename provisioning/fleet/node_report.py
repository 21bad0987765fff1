"""How one node is, as the operator sees it; and what to do where it is not well."""

import time
from datetime import UTC, datetime
from typing import Literal

import msgspec

from broker.fleet.access import Member
from broker.fleet.probe import BrokerProbe
from fogtrail.geo import distance_m
from provisioning.finding import Finding
from provisioning.fleet.hub import FleetHub
from provisioning.fleet.network_health import judge_network, parse_state

WARN_WITHIN_S = 30 * 86400
_ASTRAY_M = 50
_RENEW = "Run `fogtrail provision` again, then `fogtrail deploy`."
_SEE_LOG = "On the node, run `fogtrail doctor` and read `journalctl -u 'fogtrail*'`."
# What the system says, in part; what it means; and what to do.
_CAUSES = (
    ("certificate has expired", "its certificate has run out", _RENEW),
    ("CERTIFICATE_EXPIRED", "it takes the hub's certificate to have run out", f"Check its clock. {_RENEW}"),
    (
        "CERTIFICATE_REVOKED",
        "it holds the hub's key to be revoked",
        "Use the newest copy of the fleet folder.",
    ),
    (
        "Hostname mismatch",
        "another of the fleet's keys answers there",
        "Check its `host`; or flash or deploy it.",
    ),
    (
        "CERTIFICATE_VERIFY",
        "a machine from outside this fleet answers",
        "Check its `host`; or flash it again.",
    ),
    ("WRONG_VERSION", "what answers there does not speak TLS", "Check its `host` and port."),
    ("refused", "the machine is on, but no broker listens", f"A first boot takes minutes. {_SEE_LOG}"),
    (
        "known",
        "its name is not found",
        "Check that it is on and on this network, or give its address as `host`.",
    ),
    ("name resolution", "its name is not found", "Check that it is on and on this network."),
    ("No address", "its name is not found", "Check that it is on and on this network."),
    ("closed the connection", "it hangs up on us", f"Its clock may be far ahead. {_SEE_LOG}"),
)


class NodeFinding(msgspec.Struct, frozen=True):
    cause: str
    fix: str


class NodeReport(msgspec.Struct, kw_only=True):
    id: str
    address: str
    # "lost" is a broker that answers for a daemon that does not. "left" is a daemon that was stopped.
    state: Literal["up", "draining", "left", "lost", "unreachable"]
    version: str | None = None
    policy: str | None = None
    # The devices that it controls, and the instances and checkpoints that it holds.
    users: int | None = None
    copies: int | None = None
    # The date on which its first certificate runs out.
    expires: str | None = None
    # Of the access list that its broker enforces, and whether that list is ours.
    serial: int | None = None
    confirmed: bool = False
    findings: list[NodeFinding] = []
    # Of its part in the site's own network, and of its backhaul.
    network: list[Finding] = []


def unreachable(member: Member, problem: str) -> NodeReport:
    silence = "nothing answers", "Check its power, and that this machine is on the same network."
    cause, fix = next(((cause, fix) for sign, cause, fix in _CAUSES if sign in problem), silence)
    if problem != "not connected yet":
        cause = f"{cause} ({problem})"
    address = member.address(member.ports[0])
    return NodeReport(
        id=member.node.id, address=address, state="unreachable", findings=[NodeFinding(cause, fix)]
    )


def report(hub: FleetHub, member: Member, probe: BrokerProbe, *, is_beating: bool) -> NodeReport:
    presence, standing = probe.presence(member.node.id), probe.standing
    found = NodeReport(id=member.node.id, address=member.address(member.ports[0]), state="lost")
    if presence and is_beating and presence.state in ("up", "draining"):
        found.state, found.version, found.policy = presence.state, presence.version, presence.policy
        found.users, found.copies = presence.devices, presence.copies
    elif presence and presence.state == "left":
        found.state = "left"
        found.findings.append(NodeFinding("its daemon was stopped", "Start it, or restart the machine."))
    else:
        cause = (
            "has not started, or has not heard of this hub's key"
            if presence is None
            else "died"
            if presence.state == "lost"
            else "hangs"
        )
        found.findings.append(NodeFinding(f"its broker answers, but its daemon {cause}", _SEE_LOG))
    if standing:
        found.expires, found.serial = date(standing.expires), standing.serial
        found.confirmed = hub.has_confirmed(probe)
        found.findings += _credentials(hub, probe)
        if hub.site.has_access_points and found.state in ("up", "draining"):
            state = parse_state(standing.network)
            found.network += judge_network(hub.site, member.node, state, len(hub.access.devices))
    astray_m = distance_m(member.node, hub.nodes[member.node.id])
    if astray_m > _ASTRAY_M:
        cause = f"its gpsd puts it {astray_m:.0f} m from its place in the site file"
        found.findings.append(NodeFinding(cause, "It works from there; correct the file so that maps agree."))
    return found


def date(unix_s: float) -> str:
    return datetime.fromtimestamp(max(0, min(unix_s, 2**37)), UTC).date().isoformat()


def _credentials(hub: FleetHub, probe: BrokerProbe) -> list[NodeFinding]:
    standing, ours, findings = probe.standing, hub.access.serial, []
    assert standing is not None
    if standing.problem:
        findings.append(NodeFinding(standing.problem, _SEE_LOG))
    elif standing.serial < ours:
        cause = f"it enforces access list {standing.serial}, not {ours}"
        findings.append(
            NodeFinding(cause, "It takes the new one from any neighbour, or from `fogtrail status`.")
        )
    elif not hub.has_confirmed(probe):
        cause = f"it enforces an access list {standing.serial} that this folder did not make"
        fix = "Use the newest copy of the fleet folder; if that is lost, provision with "
        findings.append(
            NodeFinding(cause, f"{fix}--serial {standing.serial + 1} and revoke again what it revoked.")
        )
    if standing.expires < time.time() + WARN_WITHIN_S:
        findings.append(NodeFinding(f"a certificate of its runs out on {date(standing.expires)}", _RENEW))
    return findings
