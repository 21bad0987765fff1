"""`fogtrail check`: validates a site, then prints and draws its plan."""

import argparse
import sys
from pathlib import Path

from edge_node.runtimes.selection import image_notes
from fogtrail.errors import InputError
from fogtrail.site_file import load_site
from trials.planning.forecast import forecast
from trials.planning.plan_text import plan_lines
from trials.planning.validation import check_site

_LONGEST_S = 7 * 86_400


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="a site file, or a folder that holds site.toml")
    add("--plot", type=Path, metavar="FILE", help="draw the plan, as .svg, .png or .pdf")
    add(
        "--seconds", type=float, metavar="N", help="how far to look (default: the longest track, or else 400)"
    )
    add("--all", action="store_true", help="list every node, walker and warning of a large site")


def run(args: argparse.Namespace) -> int:
    if args.seconds is not None and not 0 < args.seconds <= _LONGEST_S:
        raise InputError("--seconds", f"{args.seconds:g} is out of range", f"Give up to {_LONGEST_S}.")
    site = load_site(args.site / "site.toml" if args.site.is_dir() else args.site)
    for note in check_site(site) + image_notes(site):
        print(f"note: {note}", file=sys.stderr)
    if len(site.nodes) + len(site.walkers) > 1000:
        print("The site is valid. Working out its plan...", file=sys.stderr)
    plan = forecast(site, args.seconds)
    print(*plan_lines(site, plan, args.all), sep="\n", flush=True)
    if args.plot:
        # Only here, so that a plain check needs no matplotlib.
        from trials.planning.drawing import save_plan

        save_plan(site, plan, args.plot)
        print(f"Drew {args.plot}", file=sys.stderr)
    return 0
