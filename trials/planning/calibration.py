"""Measures what a site file and an application file otherwise leave to guessing: `mips`, `mi` and `bytes`.

Times are this process's CPU time, which leaves out waiting for a core, but not a core that has slowed down.
"""

import math
import statistics
import sys
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import msgspec
import tomli_w

from fogtrail.application import ACTUATOR, Application, Flow
from fogtrail.apps.load import burn
from fogtrail.errors import InputError, RunError
from fogtrail.modules.loading import load_function
from fogtrail.modules.protocol import Entry
from fogtrail.modules.reference import Pipeline, RequestHandler
from fogtrail.modules.worker import Worker

ROUNDS = 40
# Windows counts CPU time in steps of 16 ms.
ROUND_S = 0.2 if sys.platform == "win32" else 0.02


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


def measure_costs(
    app: Application,
    readings: Iterable[object],
    images: Mapping[str, RequestHandler],
    most_s: float = math.inf,
) -> Costs:
    workers = {
        name: Worker(load_function(app, name), time.process_time).handle
        for name in app.modules.keys() - images.keys()
    }
    pipeline = Pipeline(app, {**workers, **images})
    costs = Costs({name: StateUse() for name in app.modules})
    deadline, next_round = time.monotonic() + most_s, 0.0
    for seq, reading in enumerate(readings):
        if time.monotonic() > next_round:
            costs.mips.append(_round_mips())
            next_round = time.monotonic() + 3 * ROUND_S
        values, outcomes = pipeline.run(seq, reading)
        for name, outcome in outcomes.items():
            if outcome.error is not None:
                fix = "Mend the module; a task that fails says nothing of its cost."
                raise RunError(f"{app.path}, module {name}, task {seq}", outcome.error, fix)
            costs.micros[name] += outcome.micros
            costs.state[name].add(outcome.writes)
        costs.output_bytes.update({name: len(value) for name, value in values.items()})
        costs.tasks += 1
        if time.monotonic() > deadline:
            break
    if not costs.tasks:
        raise InputError(app.path, "there was no task to measure", "Check --tasks, --input and the sensor.")
    return costs


def calibrated_file(app: Application, costs: Costs, speed: MachineSpeed) -> str:
    """The whole application file, with the measured figures in place of the written ones."""
    head = {"name": app.name, **({"deadline_ms": app.deadline_ms} if app.deadline_ms else {})}
    sensor = {key: value for key, value in msgspec.structs.asdict(app.sensor).items() if value}
    seconds = costs.tasks / app.rate_hz
    parts = [
        f"# Means over {costs.tasks} tasks, which are {seconds:g} s of the sensor.\n"
        f"{speed.comment()}\n"
        f"# mips = {speed.mips:.0f}\n" + tomli_w.dumps(head | {"sensor": sensor}).rstrip()
    ]
    for name, module in app.modules.items():
        use = costs.state[name]
        # A written figure that is large enough stays: it may allow for libraries, which are not measured.
        ram_mb = max(module.ram_mb, math.ceil(1.25 * use.peak_bytes / (1 << 20)))
        parts.append(
            f"# {costs.micros[name] / costs.tasks:.1f} microseconds a task. Its state reached "
            f"{use.peak_bytes} bytes, and it wrote {use.written_bytes / seconds:.0f} a second.\n"
            + tomli_w.dumps({"modules": {name: msgspec.to_builtins(module) | {"ram_mb": ram_mb}}}).rstrip()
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


def _flow_mi(app: Application, flow: Flow, costs: Costs) -> float:
    """A join's work cannot be told apart by input, so it is shared as the file shares it, or else evenly."""
    if flow.target == ACTUATOR:
        return 0.0
    total = app.mi[flow.target]
    share = flow.mi / total if total else 1 / len(app.flows_into[flow.target])
    return float(f"{share * statistics.mean(costs.mips) * costs.micros[flow.target] / costs.tasks / 1e6:.3g}")
