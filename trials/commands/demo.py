"""`fogtrail demo`: `run` on a built-in site."""

import argparse
import itertools
from pathlib import Path

from fogtrail.site_file import load_site
from trials.commands.site_options import add_override_arguments, overridden, seconds
from trials.live.local.demo import INTRODUCTION, write_demo_site
from trials.live.local.run import add_local_arguments, conduct
from trials.live.local.workspace import workspace


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="a new folder for the trial (default: runs/demo-N)"
    )
    parser.add_argument(
        "--seconds", type=seconds, default=40.0, metavar="N", help="from the first task (default: 40)"
    )
    add_override_arguments(parser)
    add_local_arguments(parser)


def run(args: argparse.Namespace) -> int:
    folders = (Path("runs", f"demo-{number}") for number in itertools.count(1))
    out = args.out or next(folder for folder in folders if not folder.exists())
    with workspace() as folder:
        site = overridden(load_site(write_demo_site(folder, args.seconds)), args)
        return conduct(site, out, args, INTRODUCTION)
