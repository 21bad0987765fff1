"""Runs a built-in application in containers on this machine, and holds its results against one process's."""

import itertools
import statistics
import time

from edge_node.runtimes.blocking import container_handlers
from fogtrail.application import ACTUATOR, load_application
from fogtrail.apps.sensors import open_sensor
from fogtrail.errors import InputError
from fogtrail.modules.reference import Pipeline
from provisioning.finding import Finding

_APP, _TASKS = "ecg", 200


def check_modules(base_image: str | None) -> Finding:
    """It may have to build the module image first."""
    app = load_application(_APP)
    readings = list(itertools.islice(open_sensor(app, 0, None), _TASKS))
    try:
        with container_handlers(app, app.order, base_image) as handlers:
            results, times_ms = _run(Pipeline(app, handlers), readings)
    except InputError as error:
        return Finding("modules", "fail", error.cause, error.fix)
    expected, own_ms = _run(Pipeline(app), readings)
    if wrong := sum(got is None or got != wanted for got, wanted in zip(results, expected, strict=True)):
        text = (
            f"{wrong} of {_TASKS} results of `{_APP}` in containers are missing or differ from one process's"
        )
        return Finding("modules", "fail", text, "Send us this report.")
    return Finding(
        "modules",
        "ok",
        f"{_TASKS} tasks of `{_APP}` are exact in containers; each takes {statistics.median(times_ms):.3g} ms, "
        f"and {statistics.median(own_ms):.3g} in one process",
    )


def _run(pipeline: Pipeline, readings: list[object]) -> tuple[list[bytes | None], list[float]]:
    results, times_ms = [], []
    for seq, reading in enumerate(readings):
        began_at = time.perf_counter()
        results.append(pipeline.run(seq, reading)[0].get(ACTUATOR))
        times_ms.append((time.perf_counter() - began_at) * 1000)
    return results, times_ms
