"""Every expected figure is worked out by hand from the paper's equations, with round numbers."""

import pytest
from pytest import approx

from fogtrail.application import Application, Flow, Module
from fogtrail.costs import CostModel
from fogtrail.routes import DEVICE, Topology, TreePosition
from fogtrail.site import Links, Model

# 1,000 bytes take 1 ms up from the device, 0.5 ms down to it, and 0.1 ms between nodes.
LINKS = Links(device_up_mbps=8, device_down_mbps=16, node_mbps=80)
TOPOLOGY = Topology(
    [
        TreePosition("a", 1, 1000, "p", ("b",)),
        TreePosition("b", 1, 2000, "p", ("a",)),
        TreePosition("p", 2, 4000),
    ]
)
DIAMOND = Application(
    name="diamond",
    modules={name: Module(ram_mb=10) for name in ("split", "left", "right", "join")},
    flows=[
        Flow("sensor", "split", 2, 1000),
        Flow("split", "left", 4, 1000),
        Flow("split", "right", 8, 2000),
        Flow("left", "join", 1, 1000),
        Flow("right", "join", 3, 1000),
        Flow("join", "actuator", 0.5, 1000),
    ],
)
SPREAD = {"split": "a", "left": "b", "right": "p", "join": "a"}


def costs(app=DIAMOND, links=LINKS, **model):
    return CostModel(app, TOPOLOGY, "a", links, Model(**model))


def test_the_device_transmits_on_its_own_hop_and_idles_on_the_rest():
    assert costs().transmission(1000, DEVICE, "p") == approx((0.0011, 0.001 * 1.3 + 0.0001 * 0.3))
    assert costs().transmission(1000, "p", DEVICE) == approx((0.0006, 0.0005 * 1.3 + 0.0001 * 0.3))
    assert costs().transmission(1000, "a", "b") == approx((0.0001, 0.0001 * 0.3))
    assert costs().transmission(1000, "a", "a") == (0, 0)


def test_a_join_sums_its_instructions_and_waits_for_its_furthest_input():
    # 4 ms to run, 25 ms from the parent, 0.1 ms to transmit.
    assert costs().module("join", "a", SPREAD) == approx((0.0291, 0.0291 * 0.3))


def test_a_module_on_the_device_draws_the_processor_power():
    assert costs().execution("split", DEVICE) == approx((0.004, 0.004 * 0.9))


def test_a_task_costs_the_dearest_module_of_each_schedule_and_the_way_back():
    # split 5 + 1 + 2; right 25 + 0.2 + 2, over left's 4 + 0.1 + 2; join 29.1; actuator 5 + 0.5 + 1.
    time_s = (8 + 27.2 + 29.1 + 6.5) / 1000
    energy_j = (1.5 * 1.3 + 1 * 0.9 + (70.8 - 2.5) * 0.3) / 1000
    task = costs().task(SPREAD)
    assert task == approx((time_s, energy_j))
    assert costs().weighted(task) == approx((time_s + energy_j) / 2)
    assert costs(time_weight=1, energy_weight=0).weighted(task) == approx(time_s)


def test_the_critical_path_does_not_wait_for_a_schedule_to_end():
    app = Application(
        name="uneven",
        modules={name: Module() for name in ("slow", "quick", "then")},
        flows=[
            Flow("sensor", "slow", 20, 0),
            Flow("sensor", "quick", 1, 0),
            Flow("quick", "then", 10, 0),
            Flow("slow", "actuator", 0, 0),
            Flow("then", "actuator", 0, 0),
        ],
    )
    together = dict.fromkeys(app.modules, "a")
    assert costs(app).critical_path_s(together) == approx(0.005 + 0.020 + 0.005)
    assert costs(app).task(together).time_s == approx(0.005 + 0.020 + 0.010 + 0.005)


def test_the_sensor_delay_counts_once():
    delayed = Links(device_up_mbps=8, device_down_mbps=16, node_mbps=80, sensor_ms=2)
    assert costs(links=delayed).critical_path_s(SPREAD) - costs().critical_path_s(SPREAD) == approx(0.002)


@pytest.mark.parametrize(("destination", "time_ms"), [("b", 4 + 20 + 100 + 1), ("p", 25 + 20 + 100 + 0.5)])
def test_a_migration_costs_latency_stop_dirty_state_and_one_task(destination, time_ms):
    cost = costs(dirty_share=0.1, stop_resume_ms=20).migration("split", "a", destination)
    assert cost == approx((time_ms / 1000, 0.3 * time_ms / 1000))


def test_upward_ranks():
    # Over a and b, a million instructions take 0.75 ms on average and 1,000 bytes 0.05 ms. The device idles
    # throughout, so a second weighs 0.5 + 0.5 × 0.3.
    join = 4 * 0.75
    left, right = 4 * 0.75 + 0.05 + join, 8 * 0.75 + 0.05 + join
    in_ms = {"join": join, "left": left, "right": right, "split": 2 * 0.75 + 0.1 + right}
    assert costs().upward_ranks(["a", "b"]) == approx({name: ms * 0.65 / 1000 for name, ms in in_ms.items()})
