import itertools

import pytest

from edge_node.engines.node import NodeEngine
from fogtrail.application import Application, Flow, Module
from fogtrail.modules.protocol import Ran
from fogtrail.protocol.link_events import Send
from fogtrail.protocol.tasks import Data
from tests.edge_node.engines.stage import assert_exact, chain, fault, node, play, stage, worst_latency_ms
from trials.simulation.faults.workload import RealModules, new_worker

NODES = [node("a"), node("p", 0, 2)]


@pytest.fixture
def batches(monkeypatch):
    """Makes each exchange with a container take `takes_ms`, of which the module claims `module_ms` a task."""

    def arrange(takes_ms, module_ms=0.0):
        sizes = []

        def start_container(self, app, module):
            worker = new_worker()

            def serve(request):
                reply = worker.handle(request)
                if isinstance(reply, Ran):
                    sizes.append(len(reply.outcomes))
                    for outcome in reply.outcomes:
                        outcome.micros = round(module_ms * 1000)
                return reply, takes_ms / 1000

            return serve

        monkeypatch.setattr(RealModules, "start_container", start_container)
        return sizes

    return arrange


def test_a_node_that_keeps_up_holds_nothing_back(batches):
    sizes = batches(3)
    rig = play(stage(NODES, chain("m1", "m2", "m3")), 2)
    assert sizes == [1] * 600
    assert_exact(rig)


def test_quick_modules_on_a_lagging_node_take_tasks_in_batches(batches):
    sizes = batches(7)
    rig = play(stage(NODES, chain("m1", "m2", "m3")), 2)
    assert sum(sizes) == 600 and len(sizes) < 310
    assert worst_latency_ms(rig) < 55
    assert_exact(rig)


def test_slow_modules_work_side_by_side(batches):
    sizes = batches(7, module_ms=7)
    rig = play(stage(NODES, chain("m1", "m2", "m3")), 2)
    assert sizes == [1] * 600
    assert_exact(rig)


def test_a_container_that_dies_at_work_does_not_hold_the_others_for_ever(batches):
    batches(7)
    for at_s in (1.0, 1.007, 1.014):
        rig = stage(NODES, chain("m1", "m2", "m3"), **fault("kill-container", "a", at_s, module="m3"))
        assert_exact(play(rig, 2))


def test_two_branches_send_their_outputs_together(monkeypatch):
    together, handle = [], NodeEngine.handle

    def watched(self, now, event):
        effects = handle(self, now, event)
        bodies = [effect.packet.body for effect in effects if isinstance(effect, Send)]
        together.append({body.source for body in bodies if isinstance(body, Data) and body.items})
        return effects

    monkeypatch.setattr(NodeEngine, "handle", watched)
    flows = [Flow(*ends) for name in "xy" for ends in itertools.pairwise(["sensor", name, "actuator"])]
    app = Application(name="app", modules={"x": Module(), "y": Module()}, flows=flows)
    assert_exact(play(stage(NODES, app), 1))
    # The first task shows that they are quick.
    assert together.count({"x", "y"}) == 99
