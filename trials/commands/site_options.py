"""The command line's changes to a site, for every command that runs one."""

import argparse
import math

from msgspec.structs import replace

from edge_node.policies.loading import from_command_line
from fogtrail.site import MODES, Site


def seconds(text: str) -> float:
    try:
        if 0 < (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above zero.")


def add_override_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--policy", metavar="P", help="dapt, lookahead, maas, urmila, or my.py:Mine (default: the site's)"
    )
    parser.add_argument("--migration", choices=MODES, help="default: the site's")
    parser.add_argument("--seed", type=int, metavar="N", help="default: the site's")


def overridden(site: Site, args: argparse.Namespace) -> Site:
    policy = from_command_line(args.policy) if args.policy else site.policy
    seed = site.seed if args.seed is None else args.seed
    return replace(site, policy=policy, migration=args.migration or site.migration, seed=seed)
