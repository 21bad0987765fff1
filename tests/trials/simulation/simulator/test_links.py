"""The simulator's links, against arithmetic and against the fault rig, which sends every real message."""

import numpy as np
import pytest
from msgspec.structs import replace

from device_client.session.events import Sampled
from fogtrail.application import ACTUATOR, SENSOR, Application, Flow, Module, Sensor
from fogtrail.modules.values import encode
from fogtrail.network.trace import LinkTrace
from fogtrail.protocol.records import LinkStatus, Migration
from fogtrail.site import Fault, Limits, Links, Node, Site, Walker
from tests.trials.simulation.simulator.street import at, of, simulate, street, walk
from trials.results.store.reader import Trial
from trials.simulation.faults.rig import Rig
from trials.simulation.simulator import traffic
from trials.simulation.simulator.measured import Measurements
from trials.simulation.simulator.metrics import metrics
from trials.simulation.simulator.output import simulate_into
from trials.simulation.simulator.simulation import Simulation
from trials.simulation.virtual.network import Network

READING_BYTES = 6000
# 25 readings a second, each with 100 bytes of envelope, MQTT's header and five frames' headers.
WALKER_MBPS = 25 * (6000 + 100 + 56 + 5 * 66) * 8e-6


def uplink(walkers=4, pin=2, backhaul_mbps=None, params=None, faults=(), **links):
    """Every walker stands at one node, and its module is at that node's parent."""
    app = Application(
        name="upload",
        sensor=Sensor(interval_ms=40),
        modules={"m": Module(run="x.py:x", pin=pin, params=params or {})},
        flows=[Flow(SENSOR, "m", 0, READING_BYTES), Flow("m", ACTUATOR, 0, 4)],
    )
    lat, lon = at(0)
    return Site(
        name="uplink",
        links=Links(**links),
        nodes=(Node("low", 1, lat, lon, backhaul_mbps=backhaul_mbps), Node("top", 2, lat, lon, slots=40)),
        walkers=tuple(Walker(f"w{number}", "upload", lat=lat, lon=lon) for number in range(walkers)),
        applications={"upload": app},
        faults=faults,
    )


def simulated_ms(site, seconds, traces=None):
    simulation = Simulation(site, seconds, Measurements(traces=traces or {}))
    simulation.run()
    assert metrics(simulation)["lost"] == 0
    return np.array(
        [
            (run.price.latency_s + run.link_wait_s + run.wait_s + index * run.wait_step_s) * 1000
            for account in simulation.accounts.values()
            for run in account.runs
            for index in range(run.tasks)
        ]
    )


def sent_ms(site, seconds, traces=None):
    rig = Rig(site, function=lambda task, state: 1, new_network=lambda *given: Network(*given, traces))
    for party in (*rig.nodes.values(), *rig.devices.values()):
        party.start()
    assert rig.run_until(lambda: all(device.session.is_deployed for device in rig.devices.values()))
    rig.begin(0)
    tasks = 0
    for place, device in enumerate(rig.devices.values()):
        rate_hz = site.applications[device.walker.app].rate_hz
        tasks += round(seconds * rate_hz)
        for seq in range(round(seconds * rate_hz)):
            due = rig.timeline.now + (seq + place / len(rig.devices)) / rate_hz
            rig.timeline.at(due, device.hear, Sampled(encode(bytes(READING_BYTES)), due))
    assert rig.run_until(lambda: sum(map(len, rig.results.values())) == tasks)
    return np.array([task.latency_ms for tasks in rig.results.values() for task in tasks])


@pytest.mark.parametrize("load", [0.05, 0.8, 1.25, 3])
@pytest.mark.parametrize("key", ["node_mbps", "backhaul_mbps"])
def test_users_share_a_link_as_real_messages_do(key, load):
    site = uplink(**{key: 4 * WALKER_MBPS / load})
    ours, real = (np.percentile(run(site, 4), [50, 99]) for run in (simulated_ms, sent_ms))
    assert ours == pytest.approx(real, rel=0.1)
    if load > 1 and key == "node_mbps":
        # The task that is due half way waits for the excess of two seconds. A backhaul carries telemetry too.
        assert ours[0] == pytest.approx(2000 * (load - 1) + 70, rel=0.1)


def unequal(load, intervals_ms=(25, 40, 80)):
    site = uplink(len(intervals_ms), node_mbps=sum(WALKER_MBPS * 40 / ms for ms in intervals_ms) / load)
    app = site.applications["upload"]
    apps = {f"a{ms}": replace(app, name=f"a{ms}", sensor=Sensor(interval_ms=ms)) for ms in intervals_ms}
    walkers = tuple(replace(walker, app=name) for walker, name in zip(site.walkers, apps, strict=True))
    return replace(site, walkers=walkers, applications=apps)


def test_a_light_user_does_not_wait_for_the_backlog_of_heavy_ones():
    ours, real = (np.percentile(run(unequal(1.5), 8), [10, 50, 99]) for run in (simulated_ms, sent_ms))
    assert real[0] < 500 and real[2] > 4000
    assert ours[1:] == pytest.approx(real[1:], rel=0.1)


@pytest.mark.parametrize("outage_s", [0.5, 4])
def test_a_trace_holds_tasks_up_through_an_outage(outage_s):
    site, traces = uplink(1, pin=1), {"w0": LinkTrace([2, outage_s, 60], [8, 0, 4])}
    ours, real = (np.percentile(run(site, 12, traces), [10, 99]) for run in (simulated_ms, sent_ms))
    assert ours == pytest.approx(real, rel=0.15)
    assert ours[1] == pytest.approx(outage_s * 1000, rel=0.2)


def test_jitter_gives_every_hop_its_deviation():
    calm, jittery = (simulated_ms(uplink(1, jitter_ms=ms), 40) for ms in (0, 2))
    assert jittery.mean() == pytest.approx(calm.mean(), abs=0.4)
    # Four hops.
    assert calm.std() < 0.01 and jittery.std() == pytest.approx(2 * 4**0.5, rel=0.1)


def test_a_fluid_waits_behind_the_other_users_too(monkeypatch):
    monkeypatch.setattr(traffic, "_MANY_TASKS_PER_S", 0)
    latencies_ms = simulated_ms(uplink(20, node_mbps=20 * WALKER_MBPS / 0.6), 10)
    # In an M/D/1 queue at this load, 60% of the messages wait, and the mean wait is 0.75 of a message's time.
    waits_ms, message_ms = latencies_ms - latencies_ms.min(), 40 * 0.6 / 20
    assert (waits_ms > 0.01).mean() == pytest.approx(0.6, abs=0.08)
    assert waits_ms.mean() == pytest.approx(0.75 * message_ms, rel=0.2)


@pytest.mark.parametrize("load", [1.3, 3])
def test_fluids_share_an_overfull_link_as_single_tasks_do(load, monkeypatch):
    site = uplink(node_mbps=4 * WALKER_MBPS / load)
    one_by_one = np.percentile(simulated_ms(site, 8), [50, 99])
    monkeypatch.setattr(traffic, "_MANY_TASKS_PER_S", 0)
    assert np.percentile(simulated_ms(site, 8), [50, 99]) == pytest.approx(one_by_one, rel=0.1)


def test_an_overfull_link_fills_the_buffer_and_the_rest_is_lost():
    simulation = simulate(replace(uplink(1, node_mbps=WALKER_MBPS / 2), limits=Limits(buffer_tasks=50)), 12)
    assert metrics(simulation)["lost"] == pytest.approx(300 - 150 - 50, abs=6)


def test_tasks_that_were_queued_at_a_node_that_died_are_sent_again():
    site = uplink(node_mbps=2 * WALKER_MBPS, faults=(Fault("restart-node", 2, "low"),))
    assert len(simulated_ms(site, 4)) == 400


def test_a_cut_stops_what_was_already_queued_too():
    site = uplink(node_mbps=2 * WALKER_MBPS, faults=(Fault("cut-link", 2, "low", "top", for_s=1),))
    calm_ms = simulated_ms(replace(site, faults=()), 2).max()
    assert simulated_ms(site, 2).max() > calm_ms + 900 < sent_ms(site, 2).max()


def test_checkpoints_share_the_link_with_tasks():
    light, heavy = (
        simulated_ms(uplink(1, node_mbps=20, params={"state_mb": size, "change_per_s": 0.5}), 20)
        for size in (0, 8)
    )
    assert light.max() < light.min() + 1
    # They are paced, so a task waits behind a few chunks at most, not behind a full queue.
    assert 1 < heavy.max() - light.min() < 15 < Links().queue_ms


def test_moves_share_a_backhaul_and_cross_two_hops_in_the_time_of_one():
    site = street(migration="cold", clusters="none", walkers=2, links=Links(node_mbps=50))
    moves = of(simulate(site, 45, walk((0, 0), (30, 300))), Migration)
    assert [move.downtime_ms for move in moves] == [
        pytest.approx(2 * 64e6 * 8 / 50e3 * 1514 / 1448, rel=0.1)
    ] * 2


def test_the_trial_has_the_bytes_sent_and_each_links_use(tmp_path):
    site = uplink(node_mbps=8 * WALKER_MBPS)
    (tmp_path / "x.py").write_text("def x(task, state): ...\n")
    (tmp_path / "app.toml").write_text("")
    site = replace(
        site, applications={"upload": replace(site.applications["upload"], path=tmp_path / "app.toml")}
    )
    summary = simulate_into(tmp_path / "trial", Simulation(site, 5), {})
    assert summary["traffic_bytes"]["tasks"] == pytest.approx(500 * READING_BYTES, rel=0.05)
    assert 0 < summary["traffic_bytes"]["state"] < 50_000
    with Trial(tmp_path / "trial") as trial:
        shares = [s.utilisation for s in trial.records(LinkStatus) if (s.node, s.peer) == ("low", "top")]
    assert shares[:4] == pytest.approx([0.5] * 4, abs=0.03)
