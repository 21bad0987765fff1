"""`fogtrail record`: the operator's recorder and dashboard in the field."""

import argparse
from pathlib import Path

from broker import loop
from broker.mqtt.directory import Directory
from fogtrail.site_file import load_site
from provisioning.fleet.hub import FleetHub, is_fleet
from trials.live.dashboard.address import add_dashboard_argument
from trials.live.field import Field
from trials.live.recording.influx import add_influx_arguments, influx_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "site", type=Path, metavar="FLEET", help="a fleet folder, the hub's bundle, or a site file"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="where each trial gets a folder"
    )
    parser.add_argument("--trial", metavar="NAME", help="start this trial now, and stop it on Ctrl-C")
    parser.add_argument("--phone-port", type=int, default=8443, metavar="N", help="for a fleet's phone page")
    parser.add_argument(
        "--broker", metavar="URL", help="with a site file: for nodes with no broker of their own"
    )
    parser.add_argument("--insecure", action="store_true", help="allow open brokers beyond loopback")
    add_influx_arguments(parser)
    add_dashboard_argument(parser)


def run(args: argparse.Namespace) -> int:
    hub = FleetHub.open(args.site) if is_fleet(args.site) else None
    site = hub.site if hub else load_site(args.site)
    directory = hub.directory if hub else Directory(site, args.broker)
    for node in () if hub else site.node:
        directory.endpoint(node)
    if not (hub or args.insecure):
        directory.refuse_open_brokers()

    async def serve() -> int:
        field = Field(site, directory.endpoint, args.out, influx_from(args, site.hub.influx))
        return await field.serve(hub, args.trial, args.dashboard, args.phone_port)

    return loop.run(serve())
