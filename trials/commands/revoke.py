"""`fogtrail revoke`: cuts off devices or nodes."""

import argparse
import logging
from pathlib import Path

from provisioning.fleet.enrolment import revoke
from provisioning.fleet.folder import Fleet
from trials.commands.status import add_sending_arguments, send_access_list

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fleet", type=Path, metavar="FLEET", help="the fleet folder")
    parser.add_argument("names", nargs="+", metavar="NAME", help="a device or a node")
    add_sending_arguments(parser)


def run(args: argparse.Namespace) -> int:
    fleet = Fleet.open(args.fleet)
    nodes = revoke(fleet, args.names)
    log.info("Revoked %s, in access list %d.", ", ".join(args.names), fleet.register.serial)
    is_everywhere = send_access_list(fleet, args, nodes)
    if nodes:
        log.info("If a thief has the machine, change the Wi-Fi password too, and enrol its users anew.")
    return 0 if is_everywhere or args.no_send else 1
