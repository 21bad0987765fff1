"""`fogtrail init`: a starting site, from a template, a list of nodes or a route."""

import argparse
import math
import shlex
import sys
from pathlib import Path

from fogtrail.application import built_in_names
from fogtrail.errors import InputError
from fogtrail.site import Node, SiteFile, Walker
from fogtrail.site_file import load_site
from fogtrail.tracks.track import TrackOptions
from trials.planning import templates
from trials.planning.node_import import import_nodes
from trials.planning.paper import paper_site
from trials.planning.validation import check_site
from trials.planning.video_template import DEFAULT_MODEL, video_files

_MOST_DEVICES = 50_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="where to write (default: here)")
    add(
        "--template",
        choices=("starter", "video", "paper"),
        help="a small site to edit (the default), the same with a person detector, or the paper's",
    )
    add(
        "--model",
        help=f"the detector: an .onnx file, one on Hugging Face, or hog (default: {DEFAULT_MODEL})",
    )
    add("--nodes", type=Path, metavar="FILE", help="take the nodes from CSV or GeoJSON")
    add("--route", type=Path, metavar="TRACK", help="walk this track, and propose nodes that cover it")
    add(
        "--range-m",
        type=float,
        metavar="M",
        help="of level 1's discs (default: 200 with --nodes; with --route, a radio model)",
    )
    add(
        "--levels",
        choices=("up", "down"),
        help="whether FILE counts up from the walkers or down from the cloud",
    )
    add("--lat-column", metavar="COLUMN", help="the latitude in FILE: a heading, or a number from 1")
    add("--lon-column", metavar="COLUMN", help="the longitude, likewise")
    add(
        "--devices", type=int, metavar="N", help="random walkers (default: the paper's 80, or 3 with --nodes)"
    )
    add("--app", choices=built_in_names(), help="what the walkers run (default: ecg)")
    add("--seed", type=int, help="of the random walks, and of the paper's speeds (default: 0)")


def run(args: argparse.Namespace) -> int:
    _check_options(args)
    written = templates.write_new(args.folder, _files(args))
    print(*written, sep="\n")
    path = args.folder / templates.SITE
    for note in check_site(load_site(path)):
        print(f"note: {note}", file=sys.stderr)
    site = shlex.quote(path.as_posix())
    print(f"Next: fogtrail check {site}\n      fogtrail run {site} --out trial --seconds 30", file=sys.stderr)
    return 0


def _check_options(args: argparse.Namespace) -> None:
    own = args.nodes or args.route
    if own and args.template:
        raise InputError("--template", "brings its own nodes and walkers", "Leave it out.")
    at_random = (
        args.template == "paper" or (args.nodes and not args.route),
        "--template paper, or --nodes alone",
    )
    applies = {"devices": at_random, "seed": at_random, "range_m": (own, "--nodes or --route")}
    applies["app"] = (own or args.template == "paper", "--template paper, --nodes or --route")
    applies["model"] = (args.template == "video", "--template video")
    applies |= dict.fromkeys(("levels", "lat_column", "lon_column"), (args.nodes, "--nodes"))
    for name, (fits, needs) in applies.items():
        if getattr(args, name) is not None and not fits:
            raise InputError(f"--{name.replace('_', '-')}", "would have no effect", f"Use it with {needs}.")
    if args.range_m is not None and not 1 <= args.range_m < math.inf:
        raise InputError("--range-m", f"{args.range_m:g} is not a range", "Give 1 metre or more.")
    if args.devices is not None and not 1 <= args.devices <= _MOST_DEVICES:
        raise InputError("--devices", f"{args.devices} is out of range", f"Give 1 to {_MOST_DEVICES}.")


def _files(args: argparse.Namespace) -> templates.Files:
    app, seed = args.app or "ecg", args.seed or 0
    if args.template == "video":
        files, notes = video_files(args.model)
        for note in notes:
            print(f"note: {note}", file=sys.stderr)
        return files
    if args.template == "paper":
        remark = "The site of Goudarzi, Palaniswami and Buyya (2021). Its layout and slots are fogtrail's."
        return templates.site_files(paper_site(seed, args.devices or 80, app), remark)
    nodes: list[Node] = []
    if args.nodes:
        options = TrackOptions(args.lat_column, args.lon_column)
        nodes, notes = import_nodes(args.nodes, args.range_m, args.levels, options)
        for note in notes:
            print(f"note: {args.nodes}: {note}", file=sys.stderr)
    if args.route:
        return templates.route_files(args.route, args.route.stem[:200], app, nodes, args.range_m)
    if not nodes:
        return templates.starter_files()
    walkers = tuple(Walker(f"walker{n}", app, sensor_seed=n) for n in range(1, (args.devices or 3) + 1))
    site = SiteFile(
        name=args.nodes.stem[:200], seed=seed, links=templates.WIFI_DISCS, nodes=tuple(nodes), walkers=walkers
    )
    remark = "The walkers go at random. Give one a `track` to follow a route."
    return templates.site_files(site, remark, templates.CABLE_REMARK, templates.DISC_REMARK)
