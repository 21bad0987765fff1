"""`fogtrail enrol`: a credential for one device."""

import argparse
import logging
import sys
from pathlib import Path

from provisioning.fleet.enrolment import enrol
from provisioning.fleet.folder import Fleet
from provisioning.fleet.hub import FleetHub
from provisioning.fleet.qr_code import WifiAccess
from trials.commands.status import add_sending_arguments, send_access_list
from trials.live.phone.trust import fingerprint, guide_url

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fleet", type=Path, metavar="FLEET", help="the fleet folder")
    parser.add_argument(
        "name",
        nargs="?",
        metavar="NAME",
        help="one of the site's walkers, or a new name; default: a pseudonym",
    )
    parser.add_argument("--app", help="the application that it starts unless told otherwise")
    parser.add_argument("--link", action="store_true", help="print the phone's link, which holds the secret")
    add_sending_arguments(parser)


def run(args: argparse.Namespace) -> int:
    fleet = Fleet.open(args.fleet)
    enrolment = enrol(fleet, args.name, args.app)
    picture, wifi = enrolment.save_qr(), WifiAccess.of(fleet)
    print(enrolment.link if args.link else enrolment.file, flush=True)
    # Only to a person: anywhere else, the code would put the secret in a log.
    if sys.stderr.isatty():
        if wifi:
            print(f"First the Wi-Fi {wifi.ssid}, with the password {wifi.password}:", file=sys.stderr)
            print(f"{wifi.code.for_terminal()}\nThen the enrolment:", file=sys.stderr)
        print(enrolment.qr_text(), file=sys.stderr)
    if wifi:
        log.info(
            "A phone joins the site's Wi-Fi by scanning %s", wifi.code.save(fleet.folder / "network/wifi.png")
        )
    log.info("Enrolled %s, for %s. Hand over one of these, privately:", enrolment.device, enrolment.app)
    log.info("  a laptop takes the file, and runs: fogtrail device %s", enrolment.file.name)
    log.info("  a phone scans %s, while `fogtrail record` runs on %s", picture, fleet.hub_host)
    _say_how_to_trust(FleetHub.open(args.fleet))
    # Enrolling before the nodes are on is usual, so it is no failure.
    send_access_list(fleet, args)
    return 0


def _say_how_to_trust(hub: FleetHub) -> None:
    log.info("A phone that is new to the site opens %s first, and checks", guide_url(hub))
    log.info("  SHA-256 %s", fingerprint(hub.authority_der))
