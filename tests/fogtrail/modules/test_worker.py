import contextlib
import itertools
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fogtrail.modules import State, Task
from fogtrail.modules.protocol import MOST_OUTPUT_BYTES, Close, Expect, Load, Loaded, Open, Ran, Run
from fogtrail.modules.values import decode, encode
from fogtrail.modules.worker import Worker


class Instance:
    """Each call runs the given function as one task."""

    def __init__(self, params=None, **state):
        self.worker = Worker(lambda task, state: self.function(task, state), clock=lambda: 0.0)
        self.worker.handle(Open(1, encode(params or {})))
        self.worker.handle(Load(1, [(key, encode(value)) for key, value in state.items()]))

    def ran(self, function, inputs=None):
        self.function = function
        return self.worker.handle(Run(1, [(0, inputs or {})]))

    def __call__(self, function, inputs=None):
        return self.ran(function, inputs).outcomes[0]

    def state(self):
        return decode(self(lambda task, state: dict(state)).value)


KEYS = st.sampled_from("abc")
STEPS = st.tuples(
    st.sampled_from(["set", "list", "append", "delete", "clear", "read"]), KEYS, st.integers(0, 2)
)


def play(steps, state):
    seen = []
    for verb, key, number in steps:
        if verb in ("set", "list"):
            state[key] = number if verb == "set" else [number]
        elif verb == "append" and isinstance(state.setdefault(key, []), list):
            state[key].append(number)
        elif verb == "delete":
            state.pop(key, None)
        elif verb == "clear":
            state.clear()
        seen.append([len(state), key in state, sorted(state), repr(state.get(key))])
    return seen


@given(st.lists(st.tuples(st.lists(STEPS, max_size=6), st.booleans()), max_size=8))
def test_state_is_a_dict_with_transactions_and_its_writes_rebuild_it(tasks):
    instance, model, mirror = Instance(), {}, {}
    for steps, fails in tasks:
        outcome = instance(
            lambda task, state, steps=steps, fails=fails: [play(steps, state), 1 / (not fails)]
        )
        if fails:
            assert outcome.error and not outcome.writes
        else:
            assert decode(outcome.value)[0] == play(steps, model)
        for key, value in outcome.writes:
            assert mirror.get(key) != value
            mirror[key] = value
        assert instance.state() == model == {k: decode(v) for k, v in mirror.items() if v is not None}


def test_keys_come_in_sorted_order_however_they_arrived():
    assert list(Instance(z=1, a=2, m=3).state()) == ["a", "m", "z"]


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        (lambda state: sys.exit(3), "SystemExit: 3"),
        (lambda state: object(), "returned value cannot be sent"),
        (lambda state: 1 << 70, "returned value cannot be sent"),
        (lambda state: bytes(MOST_OUTPUT_BYTES), "over the limit"),
        (lambda state: state.update(x=[np.zeros(2, object)]), "state['x'] cannot be saved"),
        (lambda state: state.update({1: 2}), "must be a string"),
        (lambda state: state.get(1), "must be a string"),
        (lambda state: state.update({"\ud800": 2}), "surrogate"),
        (lambda state: int("\ud800"), "Error"),
    ],
)
def test_a_failed_task_is_undone(ending, message):
    def function(task, state):
        state["l"].append(2)
        return ending(state)

    instance = Instance(l=[1])
    outcome = instance(function)
    assert message in outcome.error and outcome.writes == [] and encode(outcome)
    assert instance.state() == {"l": [1]}


def test_a_traceback_shows_only_the_users_frames():
    error = Instance()(lambda task, state: state["absent"]).error
    files = {line.split('"')[1] for line in error.splitlines() if line.startswith("  File")}
    assert files == {__file__} and error.endswith("KeyError: 'absent'")


def test_maps_with_number_keys_and_numpy_scalars_survive():
    instance = Instance()
    instance(lambda task, state: state.update(m={1: np.float64(0.5), 2: b"x"}, n=np.int32(4)))
    assert instance.state() == {"m": {1: 0.5, 2: b"x"}, "n": 4}


@pytest.mark.parametrize("caught", [Exception, BaseException])
def test_reading_an_expected_key_undoes_the_task_even_if_caught(caught):
    def function(task, state):
        state["count"] += 1
        with contextlib.suppress(caught):
            return state["far"]

    instance = Instance(count=0, far="stale")
    instance.worker.handle(Expect(1, ["far"]))
    assert instance.ran(function) == Ran(1, [], "far")
    assert instance.worker.handle(Load(1, [("far", encode("here"))], expected_only=True)) == Loaded(1)
    assert decode(instance(function).value) == "here"
    assert instance.state()["count"] == 1


def test_expected_keys_can_be_listed_replaced_and_deleted_without_their_values():
    def function(task, state):
        seen = ["a" in state, len(state), list(state)]
        state["a"] = "new"
        del state["b"]
        return seen

    instance = Instance()
    instance.worker.handle(Expect(1, ["c", "b", "a"]))
    outcome = instance(function)
    assert decode(outcome.value) == [True, 3, ["a", "b", "c"]]
    assert outcome.writes == [("a", encode("new")), ("b", None)]
    instance.worker.handle(Load(1, [(key, encode("old")) for key in "abc"], expected_only=True))
    assert instance.state() == {"a": "new", "c": "old"}


def test_params_and_inputs_are_each_tasks_own():
    def function(task, state):
        task.params["l"].append(task.inputs.pop("b"))
        return task.params, list(task.inputs)

    instance, inputs = Instance({"l": []}), {name: encode(1) for name in "cba"}
    assert [decode(instance(function, inputs).value) for _ in range(2)] == [[{"l": [1]}, ["a", "c"]]] * 2


def test_a_run_ends_early_on_time_or_on_bytes():
    tasks = [(seq, {}) for seq in range(50)]
    slow = Worker(lambda task, state: None, clock=itertools.count(0, 0.002).__next__)
    heavy = Worker(lambda task, state: state.update({str(task.seq): bytes(1 << 20)}), clock=lambda: 0.0)
    for worker, count in ((slow, 3), (heavy, 4)):
        worker.handle(Open(1, encode({})))
        assert len(worker.handle(Run(1, tasks)).outcomes) == count


def test_requests_for_unknown_instances_are_ignored():
    worker = Instance().worker
    requests = [Close(1), Run(1, [(0, {})]), Load(1, []), Expect(1, ["a"]), Close(1)]
    assert [worker.handle(request) for request in requests] == [None] * 5


def test_users_can_call_their_function_directly():
    state = State()
    state.setdefault("l", []).append(Task(3, {"sensor": 1}).seq)
    assert state == {"l": [3]}
