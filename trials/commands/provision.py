"""`fogtrail provision`: keys, and a bundle for each node and for the hub."""

import argparse
import logging
import re
from pathlib import Path

from fogtrail.errors import InputError
from fogtrail.site_file import load_site
from fogtrail.site_network import network_summary

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", type=Path, metavar="SITE", help="the site file")
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="FLEET",
        help="the fleet folder: new, or to bring up to date",
    )
    parser.add_argument("--offline", action="store_true", help="add the arm64 wheels that the nodes need")
    parser.add_argument(
        "--python",
        action="append",
        default=[],
        metavar="X.Y",
        help="the machines' Python: 3.11 on Bookworm, 3.13 on Trixie; may be repeated (default: 3.11 to 3.13)",
    )
    parser.add_argument("--renew", action="store_true", help="issue every certificate again")
    parser.add_argument(
        "--rekey", action="append", default=[], metavar="NODE", help="revoke and replace a key; also `@hub`"
    )
    parser.add_argument(
        "--public-cert", type=Path, metavar="FILE", help="a public certificate chain, for phones"
    )
    parser.add_argument("--public-key", type=Path, metavar="FILE", help="its private key")
    parser.add_argument(
        "--serial",
        type=int,
        default=0,
        metavar="N",
        help="after restoring a backup: the access list's least serial",
    )


def run(args: argparse.Namespace) -> int:
    from provisioning.bundles.provision import HUB, ProvisionOptions, provision
    from provisioning.credentials.public_certificate import PublicCertificate
    from trials.planning.validation import check_site

    if bool(args.public_cert) != bool(args.public_key):
        raise InputError("--public-cert and --public-key", "only one of them is given", "Give both.")
    if not 0 <= args.serial < 2**53:
        raise InputError(f"--serial {args.serial}", "is out of range", "Use what `fogtrail status` suggests.")
    for python in args.python:
        if not re.fullmatch(r"3\.(1[1-9]|[2-9][0-9])", python):
            fix = "Write it as 3.11 for Bookworm, or 3.13 for Trixie."
            raise InputError(f"--python {python}", "is not a Python that fogtrail runs on", fix)
    public = PublicCertificate.read(args.public_cert, args.public_key) if args.public_cert else None
    site = load_site(args.site)
    notes = check_site(site)
    if not site.applications:
        notes.append(
            'the site offers no application, so no device can be enrolled. Add, say, apps = ["steps"]'
        )
    outcome = provision(
        site,
        args.out,
        ProvisionOptions(
            args.offline,
            args.renew,
            tuple(args.rekey),
            public,
            args.serial,
            pythons=tuple(sorted(set(args.python))),
        ),
    )
    fleet, width = outcome.fleet, max(map(len, outcome.changes))
    for name, parts in outcome.changes.items():
        host = fleet.hub_host if name == HUB else fleet.members[name].host
        change = "new" if parts is None else f"changed: {', '.join(parts)}" if parts else "unchanged"
        print(f"{name:<{width}}  {host}  {change}")
    for note in (*notes, *outcome.notes):
        log.info("note: %s", note)
    if plan := outcome.network:
        log.info("%s", network_summary(site))
        log.info("Its password is in %s.", args.out / "network/wifi-password")
        hub = f"{plan.subnet.hub}/{plan.subnet.whole.prefixlen}"
        log.info("Put the hub on the site's cable, with the fixed address %s.", hub)
    _say_what_follows(args.out, {name: parts for name, parts in outcome.changes.items() if name != HUB})
    return 0


def _say_what_follows(folder: Path, changes: dict[str, list[str] | None]) -> None:
    if new := [name for name, parts in changes.items() if parts is None]:
        needs = "Debian's packages (Mosquitto, Docker)"
        if not (folder / "wheels").is_dir():
            needs += ", and for Python's unless you add --offline"
        log.info("A node's first boot needs a network for %s.", needs)
        log.info("Keep %s private, and back it up: it holds the site's keys.", folder)
        log.info("Next, for each new node: fogtrail flash %s %s --boot-dir DIR", folder, new[0])
    if any(changes.values()):
        log.info("To bring running nodes up to date: fogtrail deploy %s", folder)
        log.info("To send them only the new list of nodes and keys, at once: fogtrail status %s", folder)
