"""Applications whose every result depends on all that went before, so that no slip can go unseen."""

import functools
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
BLOCK_BYTES = 65536
# One block in this many tasks is written anew.
_REWRITE_EVERY = 50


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


def with_ballast(blocks: int) -> Function:
    """`entangle`, with that many blocks of incompressible state, which its results depend on too."""

    def run(task: Task, state: State) -> int:
        if task.seq < blocks or task.seq % _REWRITE_EVERY == 0:
            state[f"b{task.seq % blocks}"] = _noise(task.seq % 61)
        block = state.get(f"b{task.seq * 7 % blocks}", b"")
        state["digest"] = zlib.crc32(block, state.get("digest", 0))
        return entangle(task, state)

    return run


def with_results_of(size_bytes: int) -> Function:
    def run(task: Task, state: State) -> bytes:
        return entangle(task, state).to_bytes(4) + _noise(task.seq % 61)[:size_bytes]

    return run


@functools.cache
def _noise(number: int) -> bytes:
    return random.Random(number).randbytes(BLOCK_BYTES)


def random_application(
    chance: random.Random, interval_ms: float, most_modules: int = 4, ram_mb: float = 0.01
) -> Application:
    """One or more modules, with forks and joins, and sometimes one pinned to the device."""
    names = [f"m{number}" for number in range(chance.randint(1, most_modules))]
    flows = []
    for index, name in enumerate(names):
        earlier = [SENSOR, *names[:index]]
        flows += [
            Flow(source, name) for source in chance.sample(earlier, min(len(earlier), chance.randint(1, 2)))
        ]
    flows += [Flow(name, ACTUATOR) for name in names if not any(flow.source == name for flow in flows)]
    modules = {name: Module(ram_mb=ram_mb) for name in names}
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
