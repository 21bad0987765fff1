"""Applications whose every result depends on all that went before, so that no slip can go unseen."""

import random
import zlib
from collections.abc import Iterator

from edge_node.engines.state_mirror import StateMirror
from fogtrail.application import ACTUATOR, SENSOR, Application, Flow, Module, Sensor
from fogtrail.modules import State, Task
from fogtrail.modules.protocol import Loaded, ModuleRequest, Open, Ran, Run
from fogtrail.modules.values import encode, encode_result
from fogtrail.modules.worker import Function, Worker
from trials.simulation.virtual.world import Serve

_KEYS = 12
_TASK_S = 0.0005


def entangle(task: Task, state: State) -> int:
    """Reads, writes and deletes keys of several sizes, and folds all that it sees into its output."""
    digest: int = zlib.crc32(encode([task.seq, task.inputs, len(state)]), state.get("digest", 0))
    digest = zlib.crc32(state.get(f"k{digest % _KEYS}", b""), digest)
    key = f"k{(digest >> 8) % _KEYS}"
    if digest % 5:
        # Up to a few chunks long, as the fault simulation's sites have chunks of 1 KiB.
        state[key] = digest.to_bytes(4) * (1, 20, 700)[(digest >> 16) % 3]
    elif key in state:
        del state[key]
    state["digest"] = digest
    return digest


def random_application(chance: random.Random, interval_ms: float) -> Application:
    """One to four modules, with forks and joins, and sometimes one pinned to the device."""
    names = [f"m{number}" for number in range(chance.randint(1, 4))]
    flows = []
    for index, name in enumerate(names):
        earlier = [SENSOR, *names[:index]]
        flows += [
            Flow(source, name) for source in chance.sample(earlier, min(len(earlier), chance.randint(1, 2)))
        ]
    flows += [Flow(name, ACTUATOR) for name in names if not any(flow.source == name for flow in flows)]
    modules = {name: Module(ram_mb=0.01) for name in names}
    if len(names) > 1 and chance.random() < 0.3:
        modules[chance.choice(names)] = Module(pin="device")
    return Application(name="app", sensor=Sensor(interval_ms=interval_ms), modules=modules, flows=flows)


def new_worker(function: Function = entangle) -> Worker:
    return Worker(function, clock=lambda: 0.0)


def expected_results(app: Application, count: int, function: Function = entangle) -> Iterator[bytes]:
    """The application in one process, for a sensor that counts."""
    workers = {name: new_worker(function) for name in app.order}
    for worker in workers.values():
        worker.handle(Open(0, encode({})))
    for seq in range(count):
        values = {SENSOR: encode(seq)}
        for name, worker in workers.items():
            ran = worker.handle(
                Run(0, [(seq, {source: values[source] for source in app.predecessors[name]})])
            )
            assert isinstance(ran, Ran)
            values[name] = ran.outcomes[0].value
        yield encode_result({source: values[source] for source in app.predecessors[ACTUATOR]})


class RealModules:
    """Runs `function` for every module, with the worker that a container would."""

    def __init__(self, function: Function = entangle) -> None:
        self._function = function

    def start_container(self, app: Application, module: str) -> Serve:
        worker = new_worker(self._function)

        def serve(request: ModuleRequest) -> tuple[Loaded | Ran | None, float]:
            return worker.handle(request), _TASK_S * (len(request.tasks) if isinstance(request, Run) else 1)

        return serve

    def new_store(self, app: Application, module: str) -> StateMirror:
        return StateMirror()
