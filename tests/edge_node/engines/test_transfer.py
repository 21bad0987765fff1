import random

import pytest
from msgspec.structs import replace

from edge_node.engines.migration.chunking import carried_bytes
from edge_node.engines.migration.transfer import StateChannel
from fogtrail.application import Sensor
from fogtrail.protocol.records import Migration
from fogtrail.protocol.state import Chunk
from fogtrail.site import Links, Timing
from tests.edge_node.engines.stage import A_TO_B, chain, node, play, stage, street, walk
from tests.edge_node.engines.test_migration import assert_as_in_one_process, heavy
from trials.simulation.faults import workload


@pytest.fixture
def chunks(monkeypatch):
    """When each chunk was sent, to which node, and its KiB."""
    sent, send = [], StateChannel.send

    def watched(self, message):
        if isinstance(message, Chunk):
            sent.append((self.context.now, self.peer.node, carried_bytes(message) / 1024))
        send(self, message)

    monkeypatch.setattr(StateChannel, "send", watched)
    return sent


def test_a_move_has_most_of_an_interface_that_it_shares_with_checkpoints(chunks):
    function = heavy(300, 1)
    # A parent with no slots replays nothing, so it is sent changes.
    nodes = [node("a", backhaul_mbps=40), node("b", 300), node("p", 300, 2, slots=0)]
    rig = play(stage(nodes, None, {"w": A_TO_B}, function, migration="live"), 14)
    (move,) = rig.of(Migration)

    def kib_a_second(node, since, until):
        return sum(kib for at, to, kib in chunks if to == node and since <= at < until) / (until - since)

    during = move.t - 1.2, move.t - 0.2
    assert move.phases_ms["copy"] > 1500
    assert kib_a_second("p", *during) < 1200 < 3500 < kib_a_second("b", *during)
    assert kib_a_second("p", move.t, move.t + 4) > 2400
    assert_as_in_one_process(rig, function)


def test_a_walker_who_comes_back_brings_only_what_has_changed():
    function, walks = heavy(100, 100), {"w": walk((0, 0), (3, 0), (5, 300), (10, 300), (12, 0))}
    rig = play(stage(street(), None, walks, function, migration="live", links=Links(node_mbps=10)), 15)
    there, back = rig.of(Migration)
    assert there.bytes > 100 * 32768 > 6 * back.bytes
    assert_as_in_one_process(rig, function)


def test_large_results_that_the_device_soon_has_stay_out_of_checkpoints(chunks):
    noise = random.Random(0).randbytes(1 << 20)
    app = replace(chain("m"), sensor=Sensor(interval_ms=170))
    rig = play(stage(street(), app, None, lambda task, state: noise), 5)
    assert len(rig.results["w"]) == 29 and sum(kib for _, _, kib in chunks) < 1024


@pytest.mark.parametrize(("task_s", "arrives"), [(0.007, True), (0.0101, False)])
def test_a_live_move_may_replay_for_as_long_as_it_gains(monkeypatch, task_s, arrives):
    monkeypatch.setattr(workload, "_TASK_S", task_s)
    function, walks = heavy(200, 1000), {"w": walk((0, 0), (3, 0), (6, 300))}
    rig = play(
        stage(street(), None, walks, function, links=Links(node_mbps=20), timing=Timing(start_s=3)), 20
    )
    failures = [event.text for event in rig.events("migration-failed")]
    if arrives:
        assert not failures and rig.of(Migration)[0].phases_ms["catch_up"] > 4000
    else:
        assert "could not catch up" in failures[0]
    assert_as_in_one_process(rig, function)
