"""An application in one process: the results that every distributed run must equal."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from fogtrail.application import ACTUATOR, SENSOR, Application
from fogtrail.errors import InputError, RunError
from fogtrail.modules.loading import load_function
from fogtrail.modules.protocol import (
    MOST_OUTPUT_BYTES,
    STAMP,
    Loaded,
    ModuleRequest,
    Open,
    Ran,
    Run,
    TaskOutcome,
)
from fogtrail.modules.task import pack_stamp
from fogtrail.modules.values import decode, encode, encode_result
from fogtrail.modules.worker import Worker

RequestHandler = Callable[[ModuleRequest], Loaded | Ran | None]
# The user of an application that runs with no site.
LONE_DEVICE = "local"


class Pipeline:
    """One user's instance of every module. `handlers` serve the modules that are not to be imported here."""

    def __init__(
        self,
        app: Application,
        handlers: Mapping[str, RequestHandler] | None = None,
        device: str = LONE_DEVICE,
    ) -> None:
        self._app = app
        self._handlers = dict(handlers or {})
        for name in app.order:
            if name not in self._handlers:
                self._handlers[name] = Worker(load_function(app, name)).handle
            self._handlers[name](Open(0, encode(app.modules[name].params), device))

    def run(
        self, seq: int, reading: object, stamp: bytes | None = None
    ) -> tuple[dict[str, bytes], dict[str, TaskOutcome]]:
        """Each value that was produced, the actuator's result among them, and each module's outcome.

        A module that fails produces no value, and nothing that follows it runs. Without a `stamp`, the reading
        was taken on schedule, at no known place.
        """
        stamp = stamp or pack_stamp(seq * self._app.sensor.interval_ms / 1000)
        values = {SENSOR: self._encode_reading(seq, reading)}
        outcomes = {}
        for name in (*self._app.order, ACTUATOR):
            if not all(before in values for before in self._app.predecessors[name]):
                continue
            inputs = {before: values[before] for before in self._app.predecessors[name]}
            if name == ACTUATOR:
                values[name] = encode_result(inputs)
                continue
            reply = self._handlers[name](Run(0, [(seq, inputs | {STAMP: stamp})]))
            assert isinstance(reply, Ran)
            outcomes[name] = reply.outcomes[0]
            if outcomes[name].error is None:
                values[name] = outcomes[name].value
        return values, outcomes

    def _encode_reading(self, seq: int, reading: object) -> bytes:
        place = f"{self._app.path}, sensor.source"
        try:
            encoded = encode(reading)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(place, f"reading {seq} cannot be sent: {error}", "Fix the sensor.") from None
        if len(encoded) > MOST_OUTPUT_BYTES:
            cause = f"reading {seq} takes {len(encoded):,} bytes, over the limit of 16 MiB"
            raise InputError(place, cause, "Send smaller readings more often.")
        return encoded


def run_application(
    app: Application,
    readings: Iterable[object],
    on_error: Callable[[int, str, str], None] | None = None,
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each task's sequence number and result.

    A task in which a module fails has no result. `on_error` is then given the sequence number, the module
    and the traceback; without it, the failure raises.
    """
    pipeline = Pipeline(app)
    for seq, reading in enumerate(readings):
        values, outcomes = pipeline.run(seq, reading)
        for name, outcome in outcomes.items():
            if outcome.error is None:
                continue
            if on_error is None:
                raise RunError(f"{app.path}, module {name}, task {seq}", outcome.error, "Fix the module.")
            on_error(seq, name, outcome.error)
        if ACTUATOR in values:
            yield seq, decode(values[ACTUATOR])
