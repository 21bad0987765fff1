"""`fogtrail selftest`: tests on a real node what no rehearsal can, and writes a report that is safe to send."""

import argparse
import contextlib
import logging
import os
import socket
import tempfile
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from broker.fleet.bundle import Bundle
from edge_node.access_point import CONTROL_FOLDER
from edge_node.runtimes.selection import docker_problem
from fogtrail.errors import InputError
from fogtrail.site_network import ssid_of
from provisioning.doctor.examination import INSTALLED_STATE, GivenAddresses, examine
from provisioning.finding import Finding
from provisioning.install.contents import INSTALLED_BUNDLE
from provisioning.selftest import system
from provisioning.selftest.modules import check_modules
from provisioning.selftest.redaction import redacted
from provisioning.selftest.walkers import judge_walk, watch_walk
from trials.planning.calibration import measure_speed

log = logging.getLogger(__name__)

FORMAT = 1
_WALK = """
Now, within {seconds:g} s: join the site's Wi-Fi with a phone, and open its fogtrail page. Stand by this node, then
walk away until the phone has gone to another node or lost the Wi-Fi.
"""
_BY_HAND = """
Only you can tell these. Please answer here what you tried:
- Does a phone stay on the site's Wi-Fi when that has no Internet? Which phone?
- Can two phones on one node reach each other, as with `ping`? They should not.
- Does the node come back by itself after you pull its power?
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "bundle", nargs="?", type=Path, help="a node's bundle; default: what is installed here"
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="default: fogtrail-selftest-DATE-TIME.txt, in this folder"
    )
    parser.add_argument(
        "--walk-s",
        type=float,
        default=90.0,
        metavar="N",
        help="how long to watch for a phone; 0 leaves that out",
    )


def run(args: argparse.Namespace) -> int:
    folder = args.bundle or INSTALLED_BUNDLE
    if args.bundle is None and not os.access(folder, os.X_OK):
        raise InputError(
            folder, "is not here, or cannot be read", "On a flashed node, run: sudo fogtrail selftest"
        )
    bundle, now = Bundle.open(folder), datetime.now(UTC)
    if bundle.manifest.member is None:
        raise InputError(
            folder, "is the hub's bundle", "Run it on a node; for the hub, use `fogtrail doctor`."
        )
    out, names, has_failed = (
        args.out or Path(f"fogtrail-selftest-{now:%Y%m%d-%H%M%S}.txt"),
        _names(bundle),
        False,
    )
    with contextlib.ExitStack() as stack:
        try:
            report = stack.enter_context(out.open("x", encoding="utf-8"))
        except OSError as error:
            raise InputError(out, f"cannot be made ({error.strerror})", "Give --out a new file.") from None
        print(f"fogtrail selftest, format {FORMAT}, {now:%Y-%m-%d}\n", file=report)
        for finding in _findings(bundle, args):
            has_failed |= finding.state == "fail"
            print(finding.shown(), flush=True)
            print(redacted(finding.shown(), names), file=report, flush=True)
        print(_BY_HAND, end="", file=report)
    log.info("Wrote %s, with no name, address, position or key. Read it, and please send it to us.", out)
    return int(has_failed)


def _findings(bundle: Bundle, args: argparse.Namespace) -> Iterator[Finding]:
    site = bundle.site
    yield system.describe_machine()
    yield system.check_first_boot()
    yield system.check_resized()
    yield from examine(args.bundle, GivenAddresses())
    yield system.check_card(Path(tempfile.gettempdir()) if args.bundle else INSTALLED_STATE)
    yield system.check_watchdog()
    yield system.check_sensors(bundle.folder / "install/units/fogtrail-node.service")
    yield Finding("speed", "ok", f"mips = {measure_speed().mips:.0f}")
    if docker_problem():
        yield Finding("modules", "skip", "there is no Docker to run them in")
    else:
        yield check_modules(site.containers.base_image)
    if site.has_access_points and site.node[bundle.id].level == 1 and args.walk_s > 0:
        log.info(_WALK.format(seconds=args.walk_s))
        yield from judge_walk(watch_walk(site, bundle.id, CONTROL_FOLDER, args.walk_s))


def _names(bundle: Bundle) -> dict[str, str]:
    site, members = bundle.site, bundle.directory().members
    names = {
        str(bundle.folder): "<bundle>",
        str(Path.cwd()): "<folder>",
        socket.gethostname(): "<this machine>",
    }
    names.pop("/", None)
    names |= {bundle.manifest.hub_host: "<hub>", site.name: "<site>"}
    names |= {ssid_of(site): "<ssid>"} if site.has_access_points else {}
    for number, (node, member) in enumerate(members.items(), 1):
        names |= dict.fromkeys(
            (member.host, node), "<this node>" if node == bundle.id else f"<node {number}>"
        )
        names |= {member.node.gpsd: "<gpsd>"} if member.node.gpsd else {}
    return names
