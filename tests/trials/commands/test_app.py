import json
import os
import tomllib

import pytest

from fogtrail.application import load_application
from tests.fogtrail.modules.written import write_app
from tests.needs import fogtrail


def lines(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_standard_output_holds_only_results_and_a_failure_costs_one_task(tmp_path):
    code = """
        import os
        print("importing")
        def work(task, state):
            print("chatter"), os.write(1, b"more chatter")
            state["sum"] = state.get("sum", 0) + task.inputs["sensor"]
            assert task.seq != 2, "not two"
            return state["sum"]
    """
    done = fogtrail("app", "run", write_app(tmp_path, code).path, status=1)
    assert lines(done)[:3] == [{"seq": n, "value": {"work": total}} for n, total in ((0, 0), (1, 1), (3, 4))]
    assert len(lines(done)) == 99
    assert "line 7, in work" in done.stderr and "1 of 100 tasks failed" in done.stderr
    assert not (tmp_path / "__pycache__").exists()


def test_sets_have_one_order_whatever_the_environment(tmp_path):
    app = write_app(tmp_path, "def work(task, state): return list(set('abcdefghijkl'))")
    runs = [fogtrail("app", "run", app.path, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"]
    assert runs[0].stdout == runs[1].stdout != ""


def test_a_recording_runs_to_its_end_at_the_rate_given(tmp_path):
    (tmp_path / "ecg.csv").write_text("mv\n" + "0.1\n" * 300)
    done = fogtrail("app", "run", "ecg", "--input", tmp_path / "ecg.csv", "--sensor", "hz=200")
    assert [line["seq"] for line in lines(done)] == list(range(150))


def test_bad_input_is_one_message(tmp_path):
    done = fogtrail("app", "run", write_app(tmp_path, "import absent_package").path, status=2)
    assert done.stdout == "" and len(done.stderr.splitlines()) == 1


def test_calibrate_prints_mips():
    assert tomllib.loads(fogtrail("calibrate").stdout)["mips"] > 0


def test_calibrate_prints_the_application_with_its_costs(tmp_path):
    code = """
        from fogtrail.apps.load import burn
        def work(task, state):
            burn(task.params["mi"])
            state[str(task.seq % 4)] = bytes(1 << 20) if task.seq < 4 else None
            return bytes(1000)
    """
    modules = {"work": {"run": "chain.py:work", "ram_mb": 1, "params": {"mi": 20}}}
    done = fogtrail("calibrate", write_app(tmp_path, code, modules=modules).path, "--tasks", 60)
    (tmp_path / "measured.toml").write_text(done.stdout)
    app = load_application(tmp_path / "measured.toml")
    assert [flow.bytes for flow in app.flows] == [1, 1003]
    assert app.modules["work"].ram_mb == 6 and app.modules["work"].params == {"mi": 20}
    # Both sides are CPU time in one process, so this holds on a machine of any speed.
    assert app.mi["work"] / 20 == pytest.approx(2, abs=1.75)


def test_calibrate_finds_the_memory_of_a_model_and_the_pace_of_a_camera(tmp_path):
    code = """
        import time
        class work:
            def __init__(self, params):
                self.weights = b"w" * (100 << 20)
            def __call__(self, task, state):
                state["n"] = task.seq
        def camera(params, seed):
            while True:
                yield time.sleep(0.02)
        def draw(seq, value): ...
    """
    sensor, actuator = (
        {"source": "chain.py:camera", "paced": True, "interval_ms": 1},
        {"run": "chain.py:draw"},
    )
    app = write_app(tmp_path, code, sensor=sensor, actuator=actuator)
    (tmp_path / "measured.toml").write_text(fogtrail("calibrate", app.path, "--tasks", 5).stdout)
    measured = load_application(tmp_path / "measured.toml")
    assert 100 < measured.modules["work"].ram_mb < 150 and measured.modules["work"].state_mb < 0.001
    assert measured.sensor.interval_ms >= 20 and measured.sensor.paced and measured.actuator == app.actuator
