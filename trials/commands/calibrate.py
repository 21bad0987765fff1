"""`fogtrail calibrate`: this machine's `mips`, and an application's `mi`, `bytes` and memory."""

import argparse
import itertools
import logging
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

from edge_node.runtimes.blocking import image_handlers
from fogtrail.application import load_application
from fogtrail.errors import InputError
from fogtrail.modules.loading import check_importable
from trials.commands.app import add_sensor_arguments, open_readings, stdout_for_data
from trials.planning.calibration import calibrated_file, measure_costs, measure_pace, measure_speed
from trials.planning.container_memory import image_peak_bytes, with_room

log = logging.getLogger(__name__)

SENSOR_S = 60
FEWEST_TASKS = 100
MOST_S = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("app", nargs="?", metavar="APP", help="print this application with measured costs")
    add_sensor_arguments(parser, f"{SENSOR_S} s of the sensor, measured for at most {MOST_S} s")


def run(args: argparse.Namespace) -> int:
    if args.app is None:
        if args.tasks is not None or args.input or args.sensor:
            raise InputError("calibrate", "these options are for an application", "Name one, or drop them.")
        speed = measure_speed()
        print(f"{speed.comment()}\nmips = {speed.mips:.0f}")
        return 0
    app = load_application(args.app)
    tasks, most_s = args.tasks, math.inf
    if tasks is None:
        tasks, most_s = max(FEWEST_TASKS, round(SENSOR_S * app.rate_hz)), MOST_S
    with stdout_for_data() as output:
        check_importable(app)
        readings: Iterator[object] = itertools.islice(open_readings(app, args), tasks)
        log.info("Measuring this machine, then up to %d tasks of %s.", tasks, app.name)
        speed = measure_speed()
        with (
            tempfile.TemporaryDirectory() as folder,
            image_handlers(with_room(app), Path(folder)) as handlers,
        ):
            app, readings = measure_pace(app, readings)
            costs = measure_costs(app, readings, handlers, most_s)
            costs.peak_bytes |= {name: image_peak_bytes(Path(folder), name) for name in handlers}
        print(calibrated_file(app, costs, speed), file=output)
    return 0
