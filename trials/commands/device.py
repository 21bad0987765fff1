"""`fogtrail device`: one walker."""

import argparse
import sys
from pathlib import Path
from typing import TextIO

from msgspec.structs import replace

from broker import loop
from broker.fleet.credential import Credential, is_credential
from broker.link import orders
from broker.mqtt.directory import Directory
from device_client.client import Client, ClientOptions
from device_client.console import Console
from device_client.roster_updates import RosterUpdater
from fogtrail.errors import InputError
from fogtrail.files.state_folder import default_state_folder
from fogtrail.files.toml import is_id
from fogtrail.site import Site, Walker
from fogtrail.site_file import load_site


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", type=Path, metavar="FILE", help="from `fogtrail enrol`, or a site file")
    parser.add_argument("--id", help="one of its walkers, or a new name; not needed if it has just one")
    parser.add_argument("--app", help="the name of one of the site's applications")
    position = parser.add_mutually_exclusive_group()
    position.add_argument(
        "--gpsd", nargs="?", const="127.0.0.1:2947", metavar="HOST:PORT", help="follow gpsd"
    )
    position.add_argument("--track", type=Path, metavar="FILE", help="walk a track")
    position.add_argument("--owntracks", metavar="URL", help="follow a phone's OwnTracks topic")
    parser.add_argument("--input", type=Path, metavar="FILE", help="a recording for the sensor to play")
    parser.add_argument("--seconds", type=float, metavar="N", help="stop this long after the first task")
    parser.add_argument("--broker", metavar="URL", help="the broker of every node that has none of its own")
    parser.add_argument(
        "--insecure", action="store_true", help="allow brokers beyond loopback that ask for no credential"
    )
    parser.add_argument("--state", type=Path, metavar="DIR", help="where to keep the telemetry spool")
    parser.add_argument(
        "--patience-s",
        type=float,
        default=15.0,
        metavar="N",
        help="give up if no node answers by then; 0 never does",
    )
    parser.add_argument(
        "--emulate", action="store_true", help="emulate links and coverage; all must be on this machine"
    )
    parser.add_argument(
        "--supervised", action="store_true", help="take orders on standard input, and end with it"
    )


def run(args: argparse.Namespace) -> int:
    return loop.run(_walk(args))


async def _walk(args: argparse.Namespace) -> int:
    client, console = open_client(args, sys.stderr)
    loop.on_stop_signal(client.stop)
    if args.supervised:
        orders.listen(client.obey, lambda: client.stop(at_once=True))
    await client.walk()
    return int(console.failed)


def open_client(args: argparse.Namespace, log: TextIO) -> tuple[Client, Console]:
    """On a running loop."""
    credential = Credential(args.site) if is_credential(args.site) else None
    site = _enrolled_site(credential, args) if credential else load_site(args.site)
    walker = _walker(site, args)
    if not (credential or args.insecure):
        Directory(site, args.broker).refuse_open_brokers()
    folder = args.state or default_state_folder(site.name, walker.id)
    roster_updater = RosterUpdater(credential, site, folder) if credential else None
    directory = roster_updater.directory if roster_updater else Directory(site, args.broker)
    if not any(directory.url(node.id) for node in directory.nodes.values() if node.level == 1):
        directory.endpoint(next(node.id for node in site.nodes if node.level == 1))
    options = ClientOptions(folder, args.seconds, args.emulate, args.supervised, args.patience_s)
    console = Console(log, prints_results=not (args.supervised or sys.stdout.isatty()))
    client = Client(site, walker, directory, options, console.show)
    if roster_updater:
        roster_updater.serve(client)
    console.obstacle = lambda: client.obstacle
    return client, console


def _enrolled_site(credential: Credential, args: argparse.Namespace) -> Site:
    device = credential.manifest.device
    if args.id not in (None, device):
        raise InputError(args.site, f"is the credential of `{device}`, not of `{args.id}`", "Leave out --id.")
    if args.broker:
        raise InputError("--broker", "a credential is good only at the fleet's own nodes", "Leave it out.")
    return credential.unpack_site(args.state or default_state_folder(credential.manifest.site, device))


def _walker(site: Site, args: argparse.Namespace) -> Walker:
    walkers = {walker.id: walker for walker in site.walkers}
    if args.id is None and len(walkers) != 1:
        raise InputError(args.site, f"has {len(walkers)} walkers", "Say who this is with --id.")
    name = args.id or site.walkers[0].id
    if not is_id(name) or name in site.node:
        raise InputError(
            f"--id {name!r}",
            "cannot name a device",
            "Use letters, digits, `_`, `.` and `-`, and no node's id.",
        )
    references = {app.name: reference for reference, app in site.applications.items()}
    # Someone who is not in the site file is out walking, so gpsd is the likely source.
    walker = walkers.get(name) or Walker(name, next(iter(references.values()), ""), gpsd="127.0.0.1:2947")
    walker = replace(walker, app=references.get(args.app, args.app or walker.app))
    if walker.app not in site.applications:
        fix = f"Add it to the site's `apps`, or use --app with one of: {', '.join(references) or 'none yet'}."
        raise InputError(args.site, f"does not offer the application `{walker.app}`", fix)
    if args.gpsd or args.track or args.owntracks:
        track = args.track and str(args.track.absolute())
        walker = replace(walker, gpsd=args.gpsd, track=track, owntracks=args.owntracks, lat=None, lon=None)
    return replace(walker, input=str(args.input.absolute())) if args.input else walker
