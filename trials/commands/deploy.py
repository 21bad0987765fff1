"""`fogtrail deploy`: installs or upgrades running machines."""

import argparse
import getpass
import math
import sys
from pathlib import Path

from fogtrail.errors import InputError, RunError
from provisioning.deploy.ansible import Ansible, Login
from provisioning.deploy.rollout import Rollout, RolloutOptions, choose_machines
from provisioning.fleet.folder import Fleet
from provisioning.hosts import split_host
from provisioning.install.ssh import SshKeys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fleet", type=Path, metavar="FLEET", help="the folder that `provision` made")
    parser.add_argument("nodes", nargs="*", metavar="NODE", help="nodes' ids, or `hub`; default: every node")
    parser.add_argument("--runtime", choices=("docker", "process"), help="default: as before, or else docker")
    parser.add_argument(
        "--drain-s",
        type=float,
        default=RolloutOptions.drain_s,
        metavar="N",
        help="how long users get to move away",
    )
    parser.add_argument("--replace", action="store_true", help="install over another node of the fleet")
    parser.add_argument(
        "--confirm-s",
        type=int,
        default=RolloutOptions.confirm_s,
        metavar="N",
        help="a machine that is not reached so soon after its network has changed goes back by itself",
    )
    parser.add_argument("--at", metavar="HOST", help="where the one node is now, if its address is to change")
    parser.add_argument("--dry-run", action="store_true", help="write the inventory, and list the machines")
    login = parser.add_argument_group("SSH", "A machine whose card `flash` made needs none of these.")
    login.add_argument("--user", metavar="NAME", help="an account that may use sudo")
    login.add_argument("--key", type=Path, metavar="FILE", help="its private key")
    login.add_argument("--port", type=int, metavar="N", help="default: 22")
    login.add_argument("--ask-sudo-password", action="store_true", help="ask for its password, once")


def run(args: argparse.Namespace) -> int:
    if not 0 <= args.drain_s < math.inf:
        raise InputError("--drain-s", f"{args.drain_s:g} is not a length of time", "Give 0 or more seconds.")
    if not 10 <= args.confirm_s <= 3600:
        raise InputError("--confirm-s", f"{args.confirm_s} is out of range", "Give 10 to 3600 seconds.")
    at, port = split_host(args.at, "--at") if args.at else (None, None)
    if at and (port or len(args.nodes) != 1):
        raise InputError(
            "--at", "is one machine's name or address", "Name that node, and give a port with --port."
        )
    fleet = Fleet.open(args.fleet)
    keys = SshKeys(fleet)
    machines = choose_machines(fleet, keys, args.nodes)
    ansible = Ansible(keys, machines, _login(args))
    if args.dry_run:
        print("\n".join(f"{machine.id}\t{machine.host}" for machine in machines))
        return 0
    missed = []
    options = RolloutOptions(
        args.runtime, args.drain_s, replace=args.replace, confirm_s=args.confirm_s, at=at
    )
    for outcome in Rollout(fleet, ansible, options).run(machines):
        print(f"{outcome.machine.id}\t{outcome.state}\t{outcome.release}", flush=True)
        if outcome.state == "unreachable":
            missed.append(outcome.machine.id)
    if missed:
        fix = f"Once that is fixed: fogtrail deploy {args.fleet} {' '.join(missed)}"
        raise RunError(", ".join(missed), "could not be reached over SSH, so nothing changed there", fix)
    return 0


def _login(args: argparse.Namespace) -> Login:
    if args.key and not args.key.is_file():
        raise InputError(args.key, "there is no such key", "Check the path.")
    if args.port is not None and not 0 < args.port < 65536:
        raise InputError("--port", f"{args.port} is out of range", "Give one from 1 to 65535.")
    if args.ask_sudo_password and not sys.stdin.isatty():
        raise InputError(
            "--ask-sudo-password", "needs a terminal", "Or let that account use sudo without one."
        )
    password = getpass.getpass("The account's password, for sudo: ") if args.ask_sudo_password else None
    return Login(args.user, args.key, args.port, password)
