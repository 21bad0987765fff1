"""Runs one module's function for any number of instances. It does no I/O."""

import time
from collections.abc import Callable

from fogtrail.modules.protocol import (
    MOST_OUTPUT_BYTES,
    STAMP,
    Expect,
    Load,
    Loaded,
    ModuleRequest,
    Open,
    Ran,
    Run,
    TaskOutcome,
)
from fogtrail.modules.state import State, Store, changes, needed_key
from fogtrail.modules.task import Task, unpack_stamp
from fogtrail.modules.values import decode, encode

Function = Callable[[Task, State], object]

# A `Run` ends early at either of these, so that one user's backlog does not hold up the others.
TURN_MICROS = 5000
TURN_BYTES = 4 << 20
MOST_WRITTEN_BYTES = 1 << 30
MOST_ERROR_CHARACTERS = 8000
_NOTHING = encode(None)


class Worker:
    """The runner of one module's tasks, which holds its instances' states.

    `clock` gives seconds. With a constant one, a simulation's runs do not depend on the machine.
    """

    def __init__(self, function: Function, clock: Callable[[], float] = time.perf_counter) -> None:
        self._function = function
        self._clock = clock
        self._instances: dict[int, tuple[Open, Store]] = {}

    def handle(self, request: ModuleRequest) -> Loaded | Ran | None:
        if isinstance(request, Open):
            self._instances[request.instance] = request, Store()
            return None
        if request.instance not in self._instances:
            return None
        opened, store = self._instances[request.instance]
        if isinstance(request, Run):
            return self._run(request, opened, store)
        if isinstance(request, Load):
            store.apply(e for e in request.entries if not request.expected_only or e[0] in store.expected)
            return Loaded(request.instance)
        if isinstance(request, Expect):
            store.expect(request.keys)
        else:
            del self._instances[request.instance]
        return None

    def _run(self, request: Run, opened: Open, store: Store) -> Ran:
        outcomes: list[TaskOutcome] = []
        micros = size = 0
        for seq, inputs in request.tasks:
            state = State(store)
            outcome, outcome_bytes = self._attempt(seq, inputs, opened, state)
            if (needs := needed_key(state)) is not None:
                return Ran(request.instance, outcomes, needs)
            if outcome.writes:
                store.apply(outcome.writes)
            outcomes.append(outcome)
            micros += outcome.micros
            size += outcome_bytes
            if micros >= TURN_MICROS or size >= TURN_BYTES:
                break
        return Ran(request.instance, outcomes)

    def _attempt(
        self, seq: int, inputs: dict[str, bytes], opened: Open, state: State
    ) -> tuple[TaskOutcome, int]:
        began = self._clock()
        try:
            time_s, position = unpack_stamp(inputs[STAMP]) if STAMP in inputs else (0.0, None)
            task = Task(seq, {}, decode(opened.params), opened.device, time_s, position)
            # Sorted, because the order in which inputs arrive depends on where the modules are.
            for name in sorted(inputs):
                if name != STAMP:
                    task.inputs[name] = decode(inputs[name])
            value = _encode_output(self._function(task, state))
            writes, size = changes(state), 0
            for key, encoded in writes:
                size += len(key) + len(encoded or b"") + 12
            if size > MOST_WRITTEN_BYTES:
                raise ValueError("the task wrote over 1 GiB of state; spread the writes over several tasks")
            outcome = TaskOutcome(value, 0, writes)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            outcome, size = (
                TaskOutcome(_NOTHING, 0, [], describe(error) if needed_key(state) is None else ""),
                0,
            )
        outcome.micros = int((self._clock() - began) * 1e6)
        return outcome, size + len(outcome.value)


def is_module_class(target: object) -> bool:
    """Whether it is made once and then called for each task, rather than called itself."""
    return isinstance(target, type) and any("__call__" in vars(base) for base in target.__mro__)


def _encode_output(value: object) -> bytes:
    try:
        encoded = encode(value)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise TypeError(f"the returned value cannot be sent: {error}") from None
    if len(encoded) > MOST_OUTPUT_BYTES:
        raise ValueError(
            f"the returned value takes {len(encoded):,} bytes, over the limit of 16 MiB; "
            "keep large data in the state, or send it in parts"
        )
    return encoded


def describe(error: BaseException) -> str:
    """The traceback, without the frames that only show how the user's code was reached."""
    # Most containers never fail, and should not pay for this import.
    import traceback

    ours = (__file__.removesuffix("worker.py"), "<frozen ")
    report = traceback.TracebackException.from_exception(error)
    link: traceback.TracebackException | None = report
    while link:
        link.stack[:] = [frame for frame in link.stack if not frame.filename.startswith(ours)]
        link = link.__cause__ or link.__context__
    text = "".join(report.format()).rstrip().encode(errors="backslashreplace").decode()
    half = MOST_ERROR_CHARACTERS // 2
    return text if len(text) <= MOST_ERROR_CHARACTERS else f"{text[:half]}\n[...]\n{text[-half:]}"
