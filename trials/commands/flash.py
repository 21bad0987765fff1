"""`fogtrail flash`: a node's SD card."""

import argparse
import getpass
import os
import sys
from pathlib import Path

from fogtrail.errors import InputError
from fogtrail.files.text import read_text
from provisioning.cards.boot import Choices, prepare
from provisioning.cards.image import open_image
from provisioning.cards.partition import FatFile, Folder
from provisioning.cards.public_keys import read_public_keys
from provisioning.cards.target import ImageTarget
from provisioning.cards.wifi import Wifi, country_code
from provisioning.cards.writing import write_image
from provisioning.fleet.folder import Fleet
from provisioning.install.machines import find_machine
from provisioning.install.ssh import SshKeys

_PASSWORD_VARIABLE = "FOGTRAIL_WIFI_PASSWORD"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Or `--wifi-password SECRET` would pass for the option that names a file, and be repeated in its error.
    parser.allow_abbrev = False
    parser.add_argument("fleet", type=Path, metavar="FLEET", help="the folder that `provision` made")
    parser.add_argument("node", metavar="NODE", help="a node's id, or `hub`")
    card = parser.add_mutually_exclusive_group(required=True)
    card.add_argument("--boot-dir", type=Path, metavar="DIR", help="a written card's mounted boot partition")
    card.add_argument("--image", type=Path, metavar="FILE", help="an .img or .img.xz to write")
    parser.add_argument("--to", type=Path, metavar="TARGET", help="with --image: a card (/dev/sdb) or a file")
    parser.add_argument("--yes", action="store_true", help="erase the target without asking")
    parser.add_argument(
        "--ssh-key", type=Path, action="append", default=[], metavar="FILE", help="a public key to let in too"
    )
    parser.add_argument("--runtime", choices=("docker", "process"), default="docker", help="default: docker")
    parser.add_argument(
        "--first-boot", choices=("cloud-init", "firstrun"), help="default: what the image has"
    )
    wifi = parser.add_argument_group("Wi-Fi", "Without these, the card keeps what it has.")
    wifi.add_argument("--wifi", "--wifi-ssid", metavar="NAME", help="the network to join")
    wifi.add_argument("--country", "--wifi-country", metavar="CODE", help="such as AU; the radio needs it")
    wifi.add_argument("--wifi-hidden", action="store_true", help="it does not announce its name")
    password = wifi.add_mutually_exclusive_group()
    password.add_argument(
        "--wifi-password-file", type=Path, metavar="FILE", help=f"or set {_PASSWORD_VARIABLE}, or be asked"
    )
    password.add_argument("--wifi-open", action="store_true", help="it has no password")
    password.add_argument("--wifi-password", help=argparse.SUPPRESS)


def run(args: argparse.Namespace) -> int:
    if bool(args.image) != bool(args.to):
        raise InputError("--image and --to", "go together", "Give both, or --boot-dir alone.")
    fleet = Fleet.open(args.fleet)
    machine, keys = find_machine(fleet, args.node), SshKeys(fleet)
    public_keys = tuple(key for path in args.ssh_key for key in read_public_keys(path))
    country = None if args.country is None else country_code(args.country)
    choices = Choices(_wifi(args), country, public_keys, args.runtime, args.first_boot)
    if args.boot_dir:
        prepared = prepare(Folder(args.boot_dir), machine, keys, choices)
    else:
        FatFile.require_mtools()
        target = ImageTarget(args.to, args.image)
        with open_image(args.image) as image:
            target.require_room(image.size_bytes)
            if target.loss and not args.yes:
                _ask_to_erase(target)
            prepared = write_image(
                image, target, lambda partition: prepare(partition, machine, keys, choices)
            )
    keys.note_flashed(machine)
    for note in (*prepared.notes, *(choices.wifi.oddities() if choices.wifi else ())):
        print(f"note: {note}.", file=sys.stderr)
    print(
        f"{args.boot_dir or args.to} is ready for {machine.name} ({machine.host}), by {prepared.first_boot}.\n"
        "It holds private keys until its first boot, which needs the Internet and logs to fogtrail-install.log.\n"
        f"Eject it, start the Pi, and watch with: fogtrail status {args.fleet}",
        file=sys.stderr,
    )
    return 0


def _wifi(args: argparse.Namespace) -> Wifi | None:
    if args.wifi is None:
        if args.wifi_password_file or args.wifi_password or args.wifi_open or args.wifi_hidden:
            raise InputError("--wifi", "is missing", "Give the network's name too.")
        return None
    return Wifi(args.wifi, None if args.wifi_open else _password(args), args.wifi_hidden)


def _password(args: argparse.Namespace) -> str:
    ways = f"--wifi-password-file FILE, or set {_PASSWORD_VARIABLE}"
    if args.wifi_password is not None:
        print(f"note: other users can see a password on a command line. Prefer {ways}.", file=sys.stderr)
        return str(args.wifi_password)
    if args.wifi_password_file:
        return "\n".join(line for line in read_text(args.wifi_password_file, 1).split("\n") if line.strip())
    if _PASSWORD_VARIABLE in os.environ:
        return os.environ[_PASSWORD_VARIABLE]
    if not _is_on_terminal():
        raise InputError("--wifi", "needs a password", f"Give {ways}. If it has none, add --wifi-open.")
    return getpass.getpass(f"The password of {args.wifi}: ")


def _ask_to_erase(target: ImageTarget) -> None:
    if not _is_on_terminal():
        raise InputError(target.path, f"this would erase {target.loss}", "If you mean that, add --yes.")
    print(f"This erases {target.loss}. Type yes to go on: ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() != "yes":
        raise InputError(target.path, "was left as it is", "Answer yes to erase it.")


def _is_on_terminal() -> bool:
    return sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()
