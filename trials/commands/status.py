"""`fogtrail status`: the fleet at a glance."""

import argparse
import logging
import math
import time
from collections.abc import Sequence
from pathlib import Path

from broker.fleet.access import Member
from fogtrail.files.stored import as_json
from provisioning.fleet.backhaul import check_backhaul
from provisioning.fleet.folder import Fleet
from provisioning.fleet.hub import FleetHub
from provisioning.fleet.node_report import WARN_WITHIN_S, NodeReport, date
from provisioning.fleet.operations import PATIENCE_S, survey

log = logging.getLogger(__name__)

JSON_FORMAT = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fleet", type=Path, metavar="FLEET", help="the fleet folder, or the hub's bundle")
    parser.add_argument("--json", action="store_true", help="for programs")
    parser.add_argument(
        "--rates",
        action=argparse.BooleanOptionalAction,
        help="measure the rate to each node, unless there are walkers; the default with [network]",
    )
    add_sending_arguments(parser)


def add_sending_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-send", action="store_true", help="do not bring the nodes the access list")
    parser.add_argument(
        "--timeout-s", type=_seconds, default=PATIENCE_S, metavar="N", help="how long to wait for each node"
    )


def run(args: argparse.Namespace) -> int:
    hub = FleetHub.open(args.fleet)
    log.info("asking %d nodes, for up to %g s", len(hub.nodes), args.timeout_s)
    reports = survey(hub, args.timeout_s, send=not args.no_send)
    if hub.site.has_access_points if args.rates is None else args.rates:
        log.info("measuring the rate to each node")
        answering = [hub.directory.members[report.id] for report in reports if report.state != "unreachable"]
        rates = check_backhaul(hub.site, hub.directory, answering)
        for report in reports:
            report.network += [rates[report.id]] if report.id in rates else []
    devices = hub.fleet.register.devices if hub.fleet else {}
    revoked = [name for name, device in devices.items() if device.revoked]
    revoked += [name for name, node in hub.fleet.register.nodes.items() if node.revoked] if hub.fleet else []
    if args.json:
        fleet = {"format": JSON_FORMAT, "site": hub.site.name, "serial": hub.access.serial}
        fleet |= {"hub_expires": date(hub.bundle.expires), "devices": list(hub.access.devices)}
        print(as_json({**fleet, "revoked": revoked, "nodes": reports}).decode(), end="")
    else:
        print(*_table(reports), sep="\n")
        print(
            f"\naccess list {hub.access.serial}: {len(hub.access.devices)} enrolled, {len(revoked)} revoked"
        )
        for report in reports:
            for finding in report.findings:
                print(f"{report.id}: {finding.cause}. {finding.fix}")
        for report in reports:
            if report.network:
                lines = "\n".join(finding.shown() for finding in report.network).split("\n")
                print(
                    f"\n{report.id}",
                    *(f"  {''.join(filter(str.isprintable, line))}" for line in lines),
                    sep="\n",
                )
    if hub.bundle.expires < time.time() + WARN_WITHIN_S:
        log.warning(
            "A certificate of the hub's runs out on %s. Run `fogtrail provision`.", date(hub.bundle.expires)
        )
    if any(finding.state == "fail" for report in reports for finding in report.network):
        return 1
    return 0 if all(report.state in ("up", "draining") and report.confirmed for report in reports) else 1


def send_access_list(fleet: Fleet, args: argparse.Namespace, revoked: Sequence[Member] = ()) -> bool:
    """For `enrol` and `revoke`. Says whether every node has confirmed."""
    later = f"from a neighbour that has it, from `fogtrail record`, or from `fogtrail status {args.fleet}`"
    if args.no_send:
        log.info("Not sent. Running nodes get the access list %s.", later)
        return False
    log.info("Telling %d nodes, for up to %g s...", len(fleet.members), args.timeout_s)
    reports = survey(fleet, args.timeout_s, revoked=revoked)
    waiting = [report for report in reports if not report.confirmed]
    log.info("%d of %d nodes have confirmed.", len(reports) - len(waiting), len(reports))
    for report in waiting:
        log.info("  %s has yet to: %s", report.id, "; ".join(f.cause for f in report.findings) or "no answer")
    if waiting:
        log.info("A card flashed from now on has the access list. Other nodes get it %s.", later)
    return not waiting


def _table(reports: list[NodeReport]) -> list[str]:
    head = ("node", "state", "address", "version", "policy", "users", "copies", "certificate", "list")
    rows = [
        (r.id, r.state, r.address, r.version, r.policy, r.users, r.copies, r.expires, r.serial)
        for r in reports
    ]
    # A node says some of this itself, so nothing in it may steer the terminal.
    cells = [["-" if cell is None else repr(str(cell)[:70])[1:-1] for cell in row] for row in (head, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _seconds(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError("give a number of seconds above 0")
