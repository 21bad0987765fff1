"""`fogtrail app run`: an application in one process, as the reference for every distributed run."""

import argparse
import contextlib
import itertools
import os
import sys
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TextIO

import msgspec

from edge_node.runtimes.blocking import image_handlers
from fogtrail.application import ACTUATOR, Application, built_in_names, load_application
from fogtrail.apps.sensors import open_sensor
from fogtrail.errors import RunError
from fogtrail.modules.hash_seed import restart_with_fixed_hashes
from fogtrail.modules.loading import check_importable, load_actuator
from fogtrail.modules.reference import Pipeline
from fogtrail.modules.values import decode, to_json
from fogtrail.modules.worker import describe

DEFAULT_TASKS = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    summary = 'print a JSON line {"seq", "value"} for each task'
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    action = actions.add_parser("run", help=summary, description=f"Run an application, and {summary}.")
    action.add_argument("app", metavar="APP", help=f"a file, or one of: {', '.join(built_in_names())}")
    add_sensor_arguments(action, f"{DEFAULT_TASKS}, or the whole of --input")


def add_sensor_arguments(parser: argparse.ArgumentParser, default_tasks: str) -> None:
    parser.add_argument(
        "--tasks", type=_count, metavar="N", help=f"how many to run (default: {default_tasks})"
    )
    parser.add_argument("--input", type=Path, metavar="FILE", help="a recording for the sensor to play")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of a synthetic signal (default: 0)")
    parser.add_argument(
        "--sensor",
        type=_setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="set one of the sensor's params, such as channel=V5 or hz=250",
    )


def open_readings(app: Application, args: argparse.Namespace) -> Iterator[object]:
    sensor = msgspec.structs.replace(app.sensor, params=app.sensor.params | dict(args.sensor))
    notes: list[str] = []
    readings = open_sensor(msgspec.structs.replace(app, sensor=sensor), args.seed, args.input, notes)
    for note in notes:
        print(f"note: {args.input}: {note}", file=sys.stderr)
    return readings


def run(args: argparse.Namespace) -> int:
    # A program that calls `main` itself would not thank us for starting it again.
    if sys.argv[1:3] == ["app", "run"]:
        restart_with_fixed_hashes()
    app = load_application(args.app)
    tasks = DEFAULT_TASKS if args.tasks is None and args.input is None else args.tasks
    failed = 0
    with stdout_for_data() as output:
        check_importable(app)
        readings = itertools.islice(open_readings(app, args), tasks)
        with image_handlers(app) as handlers:
            pipeline, actuator = Pipeline(app, handlers), load_actuator(app)
            for seq, reading in enumerate(readings):
                values, outcomes = pipeline.run(seq, reading)
                if ACTUATOR in values:
                    output.write(f'{{"seq": {seq}, "value": {to_json(values[ACTUATOR])}}}\n')
                    if actuator:
                        _actuate(app, actuator, seq, values[ACTUATOR])
                    continue
                failed += 1
                for name, outcome in outcomes.items():
                    if outcome.error is not None:
                        print(f"Module {name} failed on task {seq}:\n{outcome.error}", file=sys.stderr)
    if failed:
        print(f"error: {failed} of {seq + 1} tasks failed, and have no result.", file=sys.stderr)
    return 1 if failed else 0


def _actuate(app: Application, actuator: Callable[[int, Any], object], seq: int, value: bytes) -> None:
    try:
        actuator(seq, decode(value))
    except Exception as error:
        raise RunError(f"{app.path}, actuator, result {seq}", describe(error), "Fix the actuator.") from None


@contextlib.contextmanager
def stdout_for_data() -> Iterator[TextIO]:
    """Standard output, for our use alone: what modules print, even from C, goes to standard error."""
    sys.stdout.flush()
    with contextlib.ExitStack() as restore:
        output = sys.stdout
        if output is sys.__stdout__:
            output = restore.enter_context(os.fdopen(os.dup(1), "w", encoding="utf-8", newline="\n"))
            # It is not put back: the C library writes out what it has buffered only when the process exits.
            os.dup2(2, 1)
        restore.enter_context(contextlib.redirect_stdout(sys.stderr))
        yield output


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) > sys.maxsize:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of tasks; give a whole number, like 100")
    return int(text)


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"{text!r} sets nothing; write it as KEY=VALUE")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value
