"""One user's hung task, crash or growing state, and what the others in that container notice of it."""

import pytest
from msgspec.structs import replace

from edge_node.engines.events import ModuleEnded
from edge_node.engines.execution.containers import FORGIVEN_AFTER_S
from edge_node.runtimes.sandbox import hung
from fogtrail.application import Sensor
from fogtrail.modules.values import decode
from tests.edge_node.engines.stage import STANDING, chain, deploy, node, owners, stage, street, walk
from tests.edge_node.engines.test_fresh_readings import take_time
from trials.simulation.faults import invariants

OUT_OF_MEMORY = "it ran out of memory at its limit of 88 MiB."
OTHERS = ("ada", "cy")


def three_users(trouble, seconds, nodes=None, way=STANDING, takes_s=0.001, migration="live", **module):
    """`trouble(task, state)` runs in each of bo's tasks, and gives the seconds that it takes."""

    def count(task, state):
        state["n"] = state.get("n", 0) + 1
        return state["n"], (task.device == "bo" and trouble(task, state)) or takes_s

    app = replace(chain("m", **module), sensor=Sensor(interval_ms=max(100, 4000 * takes_s)))
    walks = {"ada": STANDING, "bo": way, "cy": STANDING}
    rig = stage(nodes or [node("a")], app, walks, count, migration=migration)
    deploy(take_time(rig, lambda outcome: decode(outcome.value)[1])).begin(seconds)
    return rig


def counts(rig, device):
    return [decode(result.value)["m"][0] for result in rig.results[device]]


def assert_unharmed(rig, tasks, devices=OTHERS, most_ms=2000):
    for device in devices:
        assert counts(rig, device) == list(range(1, tasks + 1))
        assert max(result.latency_ms for result in rig.results[device]) < most_ms


def end_container_of(rig, device, reason):
    module = rig.engines["a"].hosting.containers["app", "m"]
    (number,) = (number for number, user in module.users.items() if user.device == device)
    rig.nodes["a"].hear(ModuleEnded(module._assignments[number].container.key, reason))


def assert_nothing_is_left(rig):
    rig.leave()
    rig.run(40)
    assert list(invariants.released(rig)) == []


def test_a_slow_task_keeps_its_time_while_the_others_go_on_and_its_user_is_forgiven():
    rig = three_users(lambda task, state: 25 * (task.seq == 10), 100)
    rig.run(40)
    assert len(rig.nodes["a"].containers) == 2
    rig.run(FORGIVEN_AFTER_S + 1)
    assert_unharmed(rig, 1000)
    assert_unharmed(rig, 1000, ["bo"], 25_100)
    assert [event.device for event in rig.events("user-isolated")] == ["bo"]
    assert len(rig.nodes["a"].containers) == 1 and not rig.events("container-died")
    assert_nothing_is_left(rig)


@pytest.mark.parametrize(("module", "tries"), [({}, 2), ({"timeout_s": 5}, 1)])
def test_a_hung_task_fails_alone(module, tries):
    rig = three_users(lambda task, state: 1e4 * (task.seq == 10), 15, **module)
    for _ in range(tries):
        rig.run(6)
        assert len(rig.results["bo"]) == 10
        end_container_of(rig, "bo", str(hung(5)))
    rig.run(10)
    assert_unharmed(rig, 150)
    assert counts(rig, "bo") == list(range(1, 150)) and rig.results["bo"][10].seq == 11
    (error,) = rig.events("module-error")
    assert error.device == "bo" and "no answer" in error.text


def test_nobody_is_moved_for_a_task_that_ends_before_a_fresh_container_is_ready():
    rig = three_users(lambda task, state: 0.6 * (task.seq == 10), 30)
    rig.run(31)
    assert not rig.events("user-isolated") and len(rig.nodes["a"].containers) == 1
    assert_unharmed(rig, 300)


def test_a_module_that_is_slow_for_everybody_is_soon_known_to_be():
    rig = three_users(lambda task, state: 0, 40, takes_s=1.0)
    rig.run(45)
    # Its file declares no such cost, so the very first task looks like a hang.
    assert len(rig.events("user-isolated")) <= 1
    assert_unharmed(rig, 10, most_ms=3100)


def test_a_task_that_kills_the_container_does_so_only_twice_to_the_others():
    rig = three_users(lambda task, state: 0.2 * (task.seq == 10), 5)
    rig.run(1.1)
    for _ in range(3):
        end_container_of(rig, "bo", "its container exited with status 139.")
        rig.run(0.6)
    rig.run(5)
    assert_unharmed(rig, 50)
    assert [event.device for event in rig.events("user-isolated")] == ["bo"]
    assert counts(rig, "bo") == list(range(1, 50))


def leak(task, state):
    state[str(task.seq)] = bytes(100_000)


@pytest.mark.parametrize("migration", ["postcopy", "live", "standby"])
def test_the_user_furthest_beyond_ram_mb_pays_and_stays_stopped_after_a_move(migration):
    rig = three_users(leak, 15, street(), walk((0, 0), (5, 0), (10, 300)), migration=migration, ram_mb=1)
    rig.run(3.05)
    end_container_of(rig, "ada", OUT_OF_MEMORY)
    rig.run(1)
    assert not rig.events("out-of-memory")
    end_container_of(rig, "bo", OUT_OF_MEMORY)
    served = len(rig.results["bo"])
    rig.run(15)
    assert_unharmed(rig, 150)
    (event,) = rig.events("out-of-memory")
    assert event.device == "bo" and "4 MiB of state, where `ram_mb` is 1" in event.text
    flow = rig.devices["bo"].session.dataflow
    assert served <= flow.completed <= served + 1 and flow.lost == 150 - flow.completed
    assert owners(rig, "bo") == {"m": "b"} and not rig.events("diverged")
    assert (
        max(replica.instance.state_bytes for e in rig.engines.values() for replica in e.hosting.replicas) < 99
    )
    assert_nothing_is_left(rig)


def test_a_state_is_stopped_at_the_containers_limit_even_where_nothing_enforces_that():
    rig = three_users(lambda task, state: state.update({str(task.seq): bytes(10 << 20)}), 3, ram_mb=1)
    rig.run(4)
    assert_unharmed(rig, 30, most_ms=100)
    assert [event.device for event in rig.events("out-of-memory")] == ["bo"] and len(rig.results["bo"]) < 20


def test_a_stall_near_the_memory_limit_is_blamed_on_the_state_and_not_on_whose_task_it_was():
    def fill(task, state):
        if task.seq == 0:
            state["large"] = bytes(40 << 20)

    rig = three_users(fill, 3, ram_mb=1)
    rig.run(1.05)
    busy_until = rig.nodes["a"].containers["app", "m"].busy_until
    busy_until.update(dict.fromkeys(busy_until, rig.timeline.now + 5))
    rig.run(8)
    assert_unharmed(rig, 30)
    (event,) = rig.events("user-isolated")
    assert event.device == "bo" and "40 MiB of state" in event.text
