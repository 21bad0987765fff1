"""Skipped readings and tasks' stamps, through moves and failures."""

import pytest
from msgspec.structs import replace

from device_client.session.events import Sampled
from fogtrail.application import Flow, Sensor
from fogtrail.modules.protocol import Ran
from fogtrail.modules.values import decode, encode
from fogtrail.protocol.records import Migration, PlacementChange, TasksSkipped
from tests.edge_node.engines.stage import A_TO_B, chain, deploy, fault, play, stage, street

MODES = ["cold", "precopy", "postcopy", "hybrid", "live", "standby"]


def take_time(rig, seconds_for):
    """Has each task take `seconds_for(outcome)` in its container."""
    start_container = rig.world.modules.start_container

    def start(app, module):
        serve = start_container(app, module)

        def slowly(request):
            reply, takes_s = serve(request)
            if not isinstance(reply, Ran):
                return reply, takes_s
            for outcome in reply.outcomes:
                outcome.micros = round(seconds_for(outcome) * 1e6)
            return reply, sum(outcome.micros for outcome in reply.outcomes) / 1e6

        return slowly

    rig.world.modules.start_container = start
    return rig


def witness(task, state):
    """What it is told of this task, and sums over all that it was told before."""
    seen = [task.seq, round(task.time_s * 1e6), round(task.position.lon * 1e7)]
    state["sums"] = [a + b for a, b in zip(state.get("sums", [0, 0, 0]), seen, strict=True)]
    return {"device": task.device, "seen": seen, "sums": state["sums"], "before": task.inputs.get("first")}


def watch(most, range_m=200, **settings):
    app = replace(chain("first", "second"), sensor=Sensor(interval_ms=20, max_in_flight=most))
    rig = stage(street(range_m=range_m), app, {"w": A_TO_B}, witness, **settings)
    return play(take_time(rig, lambda outcome: 0.03 if most else 0.002), 12)


def assert_one_history(rig):
    sums, results = [0, 0, 0], rig.results["w"]
    for result in results:
        second = decode(result.value)["second"]
        sums = [a + b for a, b in zip(sums, second["seen"], strict=True)]
        assert second["seen"][:2] == [result.seq, result.seq * 20_000] and second["sums"] == sums
        assert second["before"] == {**second, "before": None} and second["device"] == "w"
    east = [decode(result.value)["second"]["seen"][2] for result in results]
    assert east == sorted(east) and east[0] < east[len(east) // 4] < east[-1]
    skipped = [seq for each in rig.of(TasksSkipped) for seq in range(each.seq, each.seq + each.count)]
    assert sorted([*skipped, *(result.seq for result in results)]) == list(range(600))
    flow = rig.devices["w"].session.dataflow
    assert (flow.sent, flow.skipped, flow.lost) == (len(results), len(skipped), 0)


@pytest.mark.parametrize("most", [None, 1])
@pytest.mark.parametrize("mode", MODES)
def test_every_module_sees_the_same_readings_and_stamps_through_a_move(mode, most):
    rig = watch(most, migration=mode)
    rig.leave()
    assert {move.module for move in rig.of(Migration)} == {"first", "second"}
    assert_one_history(rig)


@pytest.mark.parametrize("most", [None, 2])
def test_tasks_that_run_again_after_a_failure_see_the_same(most):
    rig = watch(most, 400, **fault("kill-node", "a", at_s=2))
    rig.leave()
    assert any(change.reason == "restored" for change in rig.of(PlacementChange))
    assert_one_history(rig)


def test_a_module_three_times_slower_than_the_sensor_is_placed_and_builds_no_queue():
    flows = [Flow("sensor", "m", mi=3500 * 0.1), Flow("m", "actuator", mi=0)]
    app = replace(chain("m"), sensor=Sensor(interval_ms=100 / 3, max_in_flight=1), flows=flows)
    rig = deploy(take_time(stage(street(mips=3500), app, function=witness), lambda outcome: 0.1))
    rig.begin(10)
    rig.run(11)
    assert [result.seq for result in rig.results["w"]] == list(range(0, 300, 4))
    assert max(result.latency_ms for result in rig.results["w"]) < 115


def test_a_large_frame_behind_a_gap_keeps_its_stamp_and_waits_for_nothing():
    app = replace(chain("m"), sensor=Sensor(interval_ms=100, max_in_flight=1))
    rig = stage(street(), app, function=lambda task, state: [len(task.inputs["sensor"]), task.time_s])
    deploy(take_time(rig, lambda outcome: 0.25)).begin(0)
    frame, zero = encode(bytes(1_500_000)), rig.timeline.now
    for seq in range(30):
        rig.timeline.at(
            due := zero + seq * 0.1 + 0.001 * (seq > 0), rig.devices["w"].hear, Sampled(frame, due)
        )
    rig.run(5)
    first, *later = rig.results["w"]
    assert len(later) > 3 and max(result.latency_ms for result in later) <= first.latency_ms + 10
    for result in later:
        assert decode(result.value)["m"] == [1_500_000, pytest.approx(result.seq * 0.1 + 0.001)]
