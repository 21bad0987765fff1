"""Overlapping faults, in virtual time and on a local run's nodes."""

import asyncio
import time

import pytest

from broker.link import orders
from fogtrail.site import Fault
from tests.edge_node.engines.stage import stage, street
from tests.trials.simulation.simulator import street as simulated
from trials.live.local.faults import Faults
from trials.simulation.simulator.metrics import metrics


def latency_ms(*faults):
    return metrics(simulated.simulate(simulated.street(faults=faults), 6))["latency_ms"]


def slow(at_s, for_s, delay_ms=30):
    return Fault("degrade-link", at_s, "w0", for_s=for_s, delay_ms=delay_ms)


def test_faults_that_touch_act_as_one():
    assert latency_ms(slow(0.1, 0.2), slow(0.3, 1.7), slow(2, 3)) == pytest.approx(latency_ms(slow(0.1, 4.9)))


def test_the_delays_of_faults_that_overlap_add_up():
    apart = latency_ms(slow(1, 1), slow(2, 1, 60), slow(3, 2))
    assert latency_ms(slow(1, 4), slow(2, 1)) == pytest.approx(apart)


@pytest.mark.parametrize("long", ["kill-node", "restart-node", "pause-node", "kill-broker"])
@pytest.mark.parametrize("short", ["kill-node", "restart-node", "pause-node", "kill-broker"])
def test_a_virtual_node_is_silent_until_its_last_fault_has_ended(long, short):
    rig = stage(street())
    rig.inflict(Fault(long, 0, "a", for_s=3))
    rig.inflict(Fault(short, 0, "a", for_s=1))
    rig.run(2)
    assert rig.nodes["a"].heartbeat is None
    rig.run(1.1)
    assert rig.nodes["a"].heartbeat is not None


def test_a_restart_brings_back_a_node_that_was_killed_for_good():
    rig = stage(street())
    rig.inflict(Fault("kill-node", 0, "a"))
    rig.inflict(Fault("restart-node", 0, "a"))
    rig.run(2.1)
    assert rig.nodes["a"].heartbeat is not None


class NodeDouble:
    def __init__(self):
        self.daemon, self.has_broker, self.is_paused, self.orders = True, True, False, []
        self.tell = self.orders.append

    def kill(self):
        self.daemon, self.has_broker, self.is_paused = None, False, False

    async def kill_containers(self, module):
        return 0

    async def start_broker(self):
        self.has_broker = True

    def stop_broker(self):
        self.has_broker = False

    def start_daemon(self):
        self.daemon = True

    def pause(self):
        self.is_paused = True

    def resume(self):
        self.is_paused = False


def after_the_short_one(long, short):
    async def play():
        nodes = {"a": NodeDouble(), "b": NodeDouble()}
        faults = Faults(nodes, {}, lambda event: None)
        lasting = asyncio.create_task(faults.inflict(long, time.monotonic()))
        await asyncio.sleep(0.002)
        await faults.inflict(short, time.monotonic())
        lasting.cancel()
        return nodes

    return asyncio.run(play())


@pytest.mark.parametrize("long", ["restart-node", "pause-node", "kill-broker"])
@pytest.mark.parametrize("short", ["restart-node", "pause-node", "kill-broker"])
def test_a_local_node_keeps_the_fault_that_is_still_in_force(long, short):
    node = after_the_short_one(Fault(long, 0, "a", for_s=60), Fault(short, 0, "a", for_s=0.001))["a"]
    assert (not node.daemon, node.is_paused, node.has_broker) == (
        long == "restart-node",
        long == "pause-node",
        long == "pause-node",
    )


def test_both_ends_of_a_local_link_keep_the_fault_that_is_still_in_force():
    nodes = after_the_short_one(
        Fault("degrade-link", 0, "a", delay_ms=20, loss=0.5),
        Fault("degrade-link", 0, "b", "a", for_s=0.001, delay_ms=5, loss=0.5),
    )
    assert nodes["b"].orders == [orders.Impair("a", *each) for each in ((20, 0.5), (25, 0.75), (20, 0.5))]
    assert nodes["a"].orders == [orders.Impair(None, 20, 0.5), orders.Impair("b", 5, 0.5), orders.Impair("b")]
