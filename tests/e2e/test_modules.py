"""Modules as people write them, and users who misbehave, in whole runs."""

import json

import pytest

from tests.e2e.runs import docker, start_run, summary, table
from tests.e2e.sites import at, node, standing, write_site
from tests.fogtrail.modules.written import write_app

CAMERA = """
    import json, time
    import numpy as np

    def camera(params, seed):
        for seq in range(10**9):
            time.sleep(0.05)
            yield np.full((48, 64, 3), seq % 256, np.uint8)

    class Detector:
        def __init__(self, params):
            time.sleep(1)
            self.takes_s = params["takes_s"]

        def __call__(self, task, state):
            time.sleep(self.takes_s)
            state["sum"] = state.get("sum", np.zeros(3, np.int64)) + task.inputs["sensor"][0, 0]
            return {"sum": state["sum"], "who": task.device, "when": task.time_s, "lat": task.position.lat}

    def draw(seq, value):
        with open(DRAWN, "a") as file:
            print(json.dumps([seq, value["work"]["sum"].dtype.name]), file=file)
"""
TROUBLE = """
    import time

    def readings(params, seed):
        for seq in range(10**9):
            yield params["trouble"] if seed == 1 and seq in range(*params["tasks"]) else None

    def work(task, state):
        if task.inputs["sensor"] == "hang":
            time.sleep(10_000)
        if task.inputs["sensor"] == "leak":
            state[f"leak/{task.seq}"] = bytes(400_000)
        state["n"] = state.get("n", 0) + 1
        return state["n"]
"""
IN_DOCKER = pytest.param("docker", marks=pytest.mark.soak)


def run(tmp_path, walkers, runtime, seconds, status=0):
    if runtime == "docker":
        with docker():
            pass
    site = write_site(tmp_path, [node("a")], walkers)
    with start_run(site, "--seconds", seconds, "--runtime", runtime, "--no-influx") as command:
        command.end(status)
    return tmp_path / "trial"


@pytest.mark.parametrize("runtime", ["process", IN_DOCKER])
def test_a_detector_slower_than_its_camera_gets_fresh_frames(tmp_path, runtime):
    app = write_app(
        tmp_path,
        CAMERA.replace("DRAWN", repr(str(tmp_path / "drawn"))),
        modules={"work": {"run": "chain.py:Detector", "params": {"takes_s": 0.15}}},
        sensor={"source": "chain.py:camera", "interval_ms": 1000, "paced": True, "max_in_flight": 1},
        actuator={"run": "chain.py:draw"},
    )
    trial = run(tmp_path, [standing("w", app=str(app.path))], runtime, 3)
    results, tasks, facts = table(trial, "results"), table(trial, "tasks"), summary(trial)
    total = 0
    for result, task in zip(results, tasks, strict=True):
        total += result["seq"] % 256
        when = pytest.approx(task["due_s"], abs=0.01)
        assert result["value"]["work"] == {"sum": [total] * 3, "who": "w", "when": when, "lat": at(0)["lat"]}
    drawn = [json.loads(line) for line in (tmp_path / "drawn").read_text().splitlines()]
    assert drawn == [[result["seq"], "int64"] for result in results]
    skipped = [seq for row in table(trial, "skipped") for seq in range(row["seq"], row["seq"] + row["count"])]
    assert sorted(skipped + [result["seq"] for result in results]) == list(range(len(skipped) + len(results)))
    assert (facts["tasks"]["sent"], facts["tasks"]["skipped"]) == (len(results), len(skipped))
    assert len(skipped) > len(results) and not facts["tasks"]["lost"] and facts["telemetry"]["complete"]
    assert facts["freshness"]["mean_age_ms"] > 150 and facts["freshness"]["delivered_hz"] < 1 / 0.15


@pytest.mark.parametrize(
    ("trouble", "tasks", "runtime", "kind", "words"),
    [
        ("hang", [50, 51], "process", "module-error", "no answer for 4 s"),
        pytest.param("hang", [50, 51], "docker", "module-error", "no answer for 4 s", marks=pytest.mark.soak),
        pytest.param("leak", [10, 999], "docker", "out-of-memory", "`ram_mb` is 4", marks=pytest.mark.soak),
    ],
)
def test_one_user_fails_with_the_cause_and_the_others_go_on(tmp_path, trouble, tasks, runtime, kind, words):
    sensor = {
        "source": "chain.py:readings",
        "interval_ms": 20,
        "params": {"trouble": trouble, "tasks": tasks},
    }
    modules = {"work": {"run": "chain.py:work", "ram_mb": 4, "timeout_s": 4}}
    app = str(write_app(tmp_path, TROUBLE, modules=modules, sensor=sensor).path)
    walkers = [standing(name, app=app, sensor_seed=seed) for seed, name in enumerate(["ada", "bo", "cy"])]
    seconds = 3 if trouble == "hang" else 12
    trial = run(tmp_path, walkers, runtime, seconds, status=1)
    results, events = table(trial, "results"), table(trial, "events")
    for name in ("ada", "bo", "cy"):
        counts = [row["value"]["work"] for row in results if row["device"] == name]
        assert counts == list(range(1, len(counts) + 1)) and (len(counts) == 50 * seconds) == (name != "bo")
    assert {row["device"] for row in table(trial, "losses")} == {"bo"}
    assert any(e["kind"] == kind and e["device"] == "bo" and words in e["text"] for e in events)
    assert {e["device"] for e in events if e["level"] == "error"} == {"bo"}
