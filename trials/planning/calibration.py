"""Measures what a site file and an application file otherwise leave to guessing: `mips`, `mi`, `bytes` and `ram_mb`.

Times are this process's CPU time, which leaves out waiting for a core, but not a core that has slowed down.
"""

import copy
import itertools
import math
import statistics
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import msgspec
import tomli_w
from msgspec.structs import replace

from edge_node.runtimes.sandbox import WORKING_COPIES
from fogtrail.application import ACTUATOR, Application, Flow, Module
from fogtrail.apps.load import burn
from fogtrail.errors import InputError, RunError
from fogtrail.modules.loading import load_function
from fogtrail.modules.protocol import Entry, Loaded, ModuleRequest, Ran, Run
from fogtrail.modules.reference import Pipeline, RequestHandler
from fogtrail.modules.worker import Worker
from trials.planning.container_memory import python_peak_bytes

ROUNDS = 40
# Windows counts CPU time in steps of 16 ms.
ROUND_S = 0.2 if sys.platform == "win32" else 0.02
# A module with no imports of its own takes less than this, which every container has beyond `ram_mb`.
_INTERPRETER_MB = 20
_MARGIN = 1.25
_MOST_RECORDED_BYTES = 256 << 20
_PACE_READINGS, _PACE_S = 30, 3.0


@dataclass(frozen=True)
class MachineSpeed:
    mips: float
    slowest: float
    fastest: float

    def comment(self) -> str:
        spread = f"median of {ROUNDS} rounds, from {self.slowest:.0f} to {self.fastest:.0f}"
        text = f"# For this machine's node in the site file ({spread})."
        busy = "\n# The rounds differ widely. Measure again when the machine is idle and cool."
        return text + busy if self.fastest > 1.5 * self.slowest else text


def measure_speed() -> MachineSpeed:
    rates = [_round_mips() for _ in range(ROUNDS)]
    return MachineSpeed(statistics.median(rates), min(rates), max(rates))


def _round_mips() -> float:
    began, mi = time.process_time(), 0
    while (spent_s := time.process_time() - began) < ROUND_S:
        burn(10)
        mi += 10
    return mi / spent_s


@dataclass
class StateUse:
    peak_bytes: int = 0
    written_bytes: int = 0
    _sizes: dict[str, int] = field(default_factory=dict)
    _bytes: int = 0

    def add(self, writes: list[Entry]) -> None:
        for key, value in writes:
            self._bytes -= self._sizes.pop(key, 0)
            if value is not None:
                self._sizes[key] = size = len(key) + len(value)
                self._bytes += size
                self.written_bytes += size
        self.peak_bytes = max(self.peak_bytes, self._bytes)


@dataclass
class Costs:
    """Totals over `tasks` tasks, for each module and the sensor."""

    state: dict[str, StateUse]
    tasks: int = 0
    micros: Counter[str] = field(default_factory=Counter)
    output_bytes: Counter[str] = field(default_factory=Counter)
    # Taken between the tasks, so that a machine whose speed drifts still gives the same `mi`.
    mips: list[float] = field(default_factory=list)
    # The most that each module's container held, where that can be measured.
    peak_bytes: dict[str, int | None] = field(default_factory=dict)


class _Recorded:
    """A module in this process, with the first of its requests, and the state that these left."""

    def __init__(self, app: Application, name: str) -> None:
        self.requests: list[ModuleRequest] = []
        self.state, self._bytes = StateUse(), 0
        self._worker = Worker(load_function(app, name), time.process_time)

    def handle(self, request: ModuleRequest) -> Loaded | Ran | None:
        reply = self._worker.handle(request)
        if self._bytes < _MOST_RECORDED_BYTES:
            self.requests.append(request)
            if isinstance(request, Run) and isinstance(reply, Ran):
                self._bytes += sum(len(value) for _, inputs in request.tasks for value in inputs.values())
                self.state.add(reply.outcomes[0].writes)
        return reply


def measure_pace(app: Application, readings: Iterator[object]) -> tuple[Application, Iterator[object]]:
    """Gives a paced sensor the interval that it keeps while nothing holds it up, and all its readings."""
    first, times = [], []
    for reading in itertools.islice(readings, _PACE_READINGS if app.sensor.paced else 0):
        # A camera may fill the same array again.
        first.append(copy.deepcopy(reading))
        times.append(time.perf_counter())
        if len(times) > 1 and times[-1] - times[0] > _PACE_S:
            break
    # One that does not block here, as with a file, keeps its estimate.
    if (
        len(times) > 1
        and (interval_ms := 1000 * (times[-1] - times[0]) / (len(times) - 1)) >= 1
        and ":" in app.sensor.source
    ):
        app = replace(app, sensor=replace(app.sensor, interval_ms=float(f"{interval_ms:.3g}")))
    return app, itertools.chain(first, readings)


def measure_costs(
    app: Application,
    readings: Iterable[object],
    images: Mapping[str, RequestHandler],
    most_s: float = math.inf,
) -> Costs:
    workers = {name: _Recorded(app, name) for name in app.modules if name not in images}
    pipeline = Pipeline(app, {**{name: worker.handle for name, worker in workers.items()}, **images})
    costs = Costs({name: StateUse() for name in app.modules})
    deadline, next_round = time.monotonic() + most_s, 0.0
    for seq, reading in enumerate(readings):
        if time.monotonic() > next_round:
            costs.mips.append(_round_mips())
            next_round = time.monotonic() + 3 * ROUND_S
        values, outcomes = pipeline.run(seq, reading)
        for name, outcome in outcomes.items():
            if outcome.error is not None:
                fix = "Fix the module; a task that fails says nothing of its cost."
                raise RunError(f"{app.path}, module {name}, task {seq}", outcome.error, fix)
            costs.micros[name] += outcome.micros
            costs.state[name].add(outcome.writes)
        costs.output_bytes.update({name: len(value) for name, value in values.items()})
        costs.tasks += 1
        if time.monotonic() > deadline:
            break
    if not costs.tasks:
        raise InputError(app.path, "there was no task to measure", "Check --tasks, --input and the sensor.")
    for name, worker in workers.items():
        peak = python_peak_bytes(app, name, worker.requests)
        costs.peak_bytes[name] = peak and peak + costs.state[name].peak_bytes - worker.state.peak_bytes
    return costs


def calibrated_file(app: Application, costs: Costs, speed: MachineSpeed) -> str:
    """The whole application file, with the measured figures in place of the written ones."""
    head = {"name": app.name, **({"deadline_ms": app.deadline_ms} if app.deadline_ms else {})}
    sensor = {key: value for key, value in msgspec.structs.asdict(app.sensor).items() if value}
    ends = {"sensor": sensor, **({"actuator": {"run": app.actuator.run}} if app.actuator.run else {})}
    seconds = costs.tasks / app.rate_hz
    parts = [
        f"# Means over {costs.tasks} tasks, which are {seconds:g} s of the sensor.\n"
        f"{speed.comment()}\n"
        f"# mips = {speed.mips:.0f}\n" + tomli_w.dumps(head | ends).rstrip()
    ]
    for name, module in app.modules.items():
        use = costs.state[name]
        peak = costs.peak_bytes.get(name)
        held = f"Its container reached {peak / 2**20:.0f} MiB." if peak else "Its container was not measured."
        parts.append(
            f"# {costs.micros[name] / costs.tasks:.1f} microseconds per task. Its state reached "
            f"{use.peak_bytes} bytes, and it wrote {use.written_bytes / seconds:.0f} per second.\n# {held}\n"
            + tomli_w.dumps(
                {
                    "modules": {
                        name: msgspec.to_builtins(module) | _memory_keys(module, use.peak_bytes, peak or 0)
                    }
                }
            ).rstrip()
        )
    for flow in app.flows:
        size = math.ceil(costs.output_bytes[flow.source] / costs.tasks)
        measured = {
            "from": flow.source,
            "to": flow.target,
            "mi": _flow_mi(app, flow, costs),
            "bytes": size,
        }
        parts.append(f"[[flows]]\n{tomli_w.dumps(measured).rstrip()}")
    return "\n\n".join(parts)


def _memory_keys(module: Module, state_bytes: int, container_bytes: int) -> dict[str, float]:
    """A written `ram_mb` that is large enough stays: it may allow for state that grows for longer than this ran."""
    state_mb = state_bytes / 2**20
    # The container's limit has room for a task's two working copies of the state, too.
    rest_mb = container_bytes / 2**20 - _INTERPRETER_MB - (1 + WORKING_COPIES) * state_mb
    ram_mb = math.ceil(_MARGIN * (state_mb + max(0.0, rest_mb)))
    if ram_mb <= module.ram_mb:
        return {"ram_mb": module.ram_mb}
    if rest_mb > 0 and module.state_mb is None and "state_mb" not in module.params:
        # The simulator would otherwise move the model with every user.
        return {"ram_mb": ram_mb, "state_mb": float(f"{state_mb:.3g}")}
    return {"ram_mb": ram_mb}


def _flow_mi(app: Application, flow: Flow, costs: Costs) -> float:
    """A join's work cannot be told apart by input, so it is shared as the file shares it, or else evenly."""
    if flow.target == ACTUATOR:
        return 0.0
    total = app.mi[flow.target]
    share = flow.mi / total if total else 1 / len(app.flows_into[flow.target])
    return float(f"{share * statistics.mean(costs.mips) * costs.micros[flow.target] / costs.tasks / 1e6:.3g}")
