"""The `fogtrail` command.

Only the chosen subcommand is imported, and argparse is used rather than a richer library, because the node
daemon starts here too and has a memory budget.
"""

import argparse
import importlib
import io
import logging
import os
import sys

from fogtrail import __version__
from fogtrail.errors import InputError, RunError
from fogtrail.modules.hash_seed import restart_with_fixed_hashes
from fogtrail.system import USE_LINUX, can_run_nodes

COMMANDS = {
    "demo": "run a built-in site on this machine",
    "init": "write a starting site",
    "check": "validate a site and draw its plan",
    "run": "run a whole site on this machine",
    "simulate": "run a site, or replay a trial, in virtual time",
    "sweep": "run every combination of some settings, over several seeds",
    "reproduce": "run the paper's seven experiments",
    "app": "run an application in one process",
    "calibrate": "measure this machine's speed and an application's costs",
    "track": "print the fixes of a GPS track",
    "link": "print a link trace as it is read",
    "survey": "fit the radio model to measured signal",
    "node": "run one node's daemon",
    "device": "run one walker",
    "record": "record trials in the field, with the dashboard",
    "provision": "make keys and a bundle for each node",
    "flash": "prepare a node's SD card",
    "deploy": "install or upgrade running machines",
    "enrol": "give a device its credential",
    "revoke": "cut off a device or a node",
    "status": "show the fleet at a glance",
    "doctor": "check a machine, and say how to fix it",
    "selftest": "test a real node's hardware, and write a report to send us",
    "report": "write a trial's report",
    "compare": "compare trials, with confidence intervals",
    "replay": "play a finished trial on the dashboard",
    "export": "print one table of a trial",
    "trial": "import spools, load InfluxDB, or erase a participant",
    "bench": "measure the testbed's own overhead",
}
_RUN_NODES = ("demo", "run", "node", "selftest", "bench")


def main(argv: list[str] | None = None) -> int:
    if argv is None and sys.argv[1:2] == ["device"]:
        # For the modules that are pinned to it; and now, so that nothing has to be imported twice.
        restart_with_fixed_hashes()
    argv = sys.argv[1:] if argv is None else argv
    logging.basicConfig(level=logging.INFO, format="%(message)s", stream=sys.stderr)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's code page lacks must not end a command.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = _parse(argv)
        if argv[0] in _RUN_NODES and not can_run_nodes():
            raise InputError(f"fogtrail {argv[0]}", "runs nodes, and so needs Linux", USE_LINUX)
        status: int = args.run(args)
        sys.stdout.flush()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1 if isinstance(error, RunError) else 2
    except ModuleNotFoundError as error:
        fix = "Install the operator's tools: pip install 'fogtrail[all]'"
        if error.name in sys.stdlib_module_names:
            fix = f"It comes with Python on Linux. {USE_LINUX}"
        print(f"error: `fogtrail {argv[0]}` needs the package `{error.name}`. {fix}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        # The reader has what it wanted, as with `| head`. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
    return status


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "fogtrail", description="A fog-computing testbed that people walk through."
    )
    parser.add_argument("--version", action="version", version=f"fogtrail {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if argv[:1] == [name]:
            module = importlib.import_module(f"trials.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(argv or ["--help"])
