"""`fogtrail node`: one node's daemon."""

import argparse
import logging
from pathlib import Path

from msgspec.structs import replace

from broker import loop
from broker.fleet.bundle import Bundle
from broker.fleet.mosquitto import FleetBroker
from broker.link import orders
from broker.link.duplicate_node import refuse_duplicate
from broker.link.layer import Link
from broker.mqtt.directory import Directory
from edge_node.access_point import CONTROL_FOLDER
from edge_node.daemon import Daemon, DaemonOptions
from edge_node.membership import Membership
from edge_node.watchdog import Watchdog
from fogtrail.errors import InputError
from fogtrail.files.state_folder import default_state_folder
from fogtrail.files.toml import suggestion
from fogtrail.site import Site
from fogtrail.site_file import load_site
from provisioning.network.node.settings import STATE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", type=Path, metavar="SITE", help="a node's bundle, or a site file")
    parser.add_argument("--id", help="with a site file: which of its nodes this is")
    parser.add_argument("--broker", metavar="URL", help="the broker of every node that has none of its own")
    parser.add_argument(
        "--insecure", action="store_true", help="allow brokers beyond loopback that ask for no credential"
    )
    parser.add_argument("--runtime", choices=("docker", "process"), help="default: Docker if it answers")
    parser.add_argument("--state", type=Path, metavar="DIR", help="where to keep the telemetry spool")
    parser.add_argument(
        "--prepare-broker",
        action="store_true",
        help="only write a bundle's mosquitto.conf, and print its path",
    )
    parser.add_argument(
        "--drain-s", type=float, default=20.0, metavar="N", help="how long a shutdown waits for users to move"
    )
    parser.add_argument(
        "--hostapd",
        type=Path,
        metavar="DIR",
        help=f"the control sockets of this node's access point; with [network], {CONTROL_FOLDER}",
    )
    parser.add_argument(
        "--emulate", action="store_true", help="emulate every link; all must be on this machine"
    )
    parser.add_argument(
        "--supervised", action="store_true", help="take orders on standard input, and end with it"
    )


def run(args: argparse.Namespace) -> int:
    bundle = _bundle(args) if args.site.is_dir() or args.prepare_broker else None
    site = bundle.site if bundle else load_site(args.site)
    node_id = bundle.id if bundle else _chosen_node(site, args)
    state = args.state or default_state_folder(site.name, node_id)
    if bundle and args.prepare_broker:
        print(FleetBroker(bundle, state).prepare())
        return 0
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s", force=True)
    is_access_point = site.has_access_points and site.node[node_id].level == 1 and not args.emulate
    hostapd = args.hostapd or (CONTROL_FOLDER if is_access_point else None)
    options = DaemonOptions(state, args.runtime, args.emulate, args.drain_s, hostapd)
    loop.run(_serve(site, node_id, bundle, options, args))
    return 0


def _bundle(args: argparse.Namespace) -> Bundle:
    bundle = Bundle.open(args.site)
    if args.id not in (None, bundle.id):
        raise InputError(args.site, f"is the bundle of `{bundle.id}`, not of `{args.id}`", "Leave out --id.")
    if args.broker:
        raise InputError("--broker", "a bundle names every node's broker itself", "Leave it out.")
    return bundle


def _chosen_node(site: Site, args: argparse.Namespace) -> str:
    node_id: str | None = args.id
    if node_id is None:
        raise InputError(
            args.site, "is a site file", f"Say which node this is with --id: {', '.join(site.node)}."
        )
    if node_id not in site.node:
        raise InputError(args.site, f"has no node `{node_id}`", suggestion(node_id, list(site.node)))
    if not args.insecure:
        Directory(site, args.broker).refuse_open_brokers()
    return node_id


async def _serve(
    site: Site, node_id: str, bundle: Bundle | None, options: DaemonOptions, args: argparse.Namespace
) -> None:
    watchdog, network_state = Watchdog(), STATE if site.has_access_points else None
    membership = Membership(bundle, options.folder, network_state) if bundle else None
    directory = membership.directory if membership else Directory(site, args.broker)
    node = directory.nodes[node_id]
    await refuse_duplicate(site, directory, node_id)
    daemon = Daemon(site, node, directory, options)
    loop.on_stop_signal(daemon.stop)
    if args.supervised:
        orders.listen(daemon.obey, lambda: daemon.stop(at_once=True))

    def move(lat: float, lon: float) -> None:
        if membership:
            membership.sighted(lat, lon)
        else:
            directory.nodes[node_id] = replace(node, lat=lat, lon=lon)
            daemon.rediscover()

    def begin(link: Link) -> None:
        watchdog.ready()
        if membership:
            membership.serve(link, daemon.rediscover)
        # In a local run, this machine's receiver says nothing of where the node stands.
        if node.gpsd and not args.emulate:
            from trials.commands.node_position import follow_gpsd

            follow_gpsd(node, move)

    try:
        await daemon.serve(begin)
    finally:
        if membership:
            membership.close()
