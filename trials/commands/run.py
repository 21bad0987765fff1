"""`fogtrail run`: a whole site on this machine."""

import argparse
from pathlib import Path

from fogtrail.site_file import load_site
from trials.commands.site_options import add_override_arguments, overridden, seconds
from trials.live.local.run import add_local_arguments, conduct


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", type=Path, metavar="SITE", help="the site file")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new folder for the trial")
    parser.add_argument(
        "--seconds", type=seconds, default=60.0, metavar="N", help="from the first task (default: 60)"
    )
    add_override_arguments(parser)
    add_local_arguments(parser)


def run(args: argparse.Namespace) -> int:
    return conduct(overridden(load_site(args.site), args), args.out, args)
