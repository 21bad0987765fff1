"""Skipped readings in the simulator, against arithmetic and against the real engines."""

import numpy as np
import pytest
from msgspec.structs import replace

from fogtrail.application import ACTUATOR, SENSOR, Flow, Sensor
from fogtrail.site import Model
from tests.edge_node.engines.stage import play
from tests.edge_node.engines.test_fresh_readings import take_time
from tests.trials.simulation.simulator.street import street, walk
from trials.results.reporting.report import write_report
from trials.results.store.freshness import ResultAge, freshness_figures
from trials.simulation.faults.rig import Rig
from trials.simulation.simulator.measured import Measurements
from trials.simulation.simulator.output import simulate_into
from trials.simulation.simulator.simulation import Simulation


def camera(tmp_path, most, **settings):
    """A reading every 40 ms, and a module that takes 120."""
    site = street(**settings)
    flows = [Flow(SENSOR, "m0", 3500 * 0.12), Flow("m0", ACTUATOR, 0)]
    (tmp_path / "app.toml").touch()
    app = replace(site.applications["chain"], flows=flows, path=tmp_path / "app.toml")
    sensor = Sensor(interval_ms=40, max_in_flight=most, paced=True)
    return replace(site, applications={"chain": replace(app, sensor=sensor)})


def summary_of(site, tmp_path, way=None):
    walks = {walker.id: way or walk((0, 0)) for walker in site.walkers}
    return simulate_into(tmp_path / "trial", Simulation(site, 16, Measurements(walks)), {})


def test_one_task_at_a_time_takes_every_fourth_reading(tmp_path):
    summary = summary_of(camera(tmp_path, 1, above=None), tmp_path)
    assert [summary["tasks"][key] for key in ("sent", "completed", "skipped", "lost")] == [100, 100, 300, 0]
    assert summary["latency_ms"]["max"] == pytest.approx(130, abs=1) and summary["telemetry"]["complete"]
    # The age climbs from the latency, for the 160 ms until the next result.
    assert list(summary["freshness"].values()) == pytest.approx([6.25, 130 + 80, 130 + 160], rel=0.01)
    page = write_report(tmp_path / "trial").read_text()
    assert "300 readings skipped" in page and "6.25" in page


@pytest.mark.parametrize("most", [1, 3])
def test_it_agrees_with_the_engines_on_a_walk_out_of_coverage(tmp_path, most):
    site, way = (
        camera(tmp_path, most, above=None, easts_m=(0,)),
        ((0, 0), (5, 0), (5.1, 900), (8, 900), (8.1, 0)),
    )
    summary = summary_of(site, tmp_path, walk(*way))
    rig = take_time(Rig(site, {"w0": walk(*way)}, lambda task, state: 1), lambda outcome: 0.12)
    rig.nodes["n0"].start()
    results = play(rig, 16).results["w0"]
    assert summary["tasks"]["sent"] + summary["tasks"]["skipped"] == 400 and not summary["tasks"]["lost"]
    assert summary["tasks"]["completed"] == pytest.approx(len(results), rel=0.1)
    assert summary["latency_ms"]["p50"] == pytest.approx(np.median([r.latency_ms for r in results]), rel=0.1)
    assert summary["freshness"]["peak_age_ms"] > 2900


def test_two_users_of_one_core_take_turns(tmp_path):
    summary = summary_of(camera(tmp_path, 1, above=None, walkers=2, model=Model(contention=True)), tmp_path)
    assert summary["latency_ms"]["p50"] == pytest.approx(250, abs=1)


def test_the_age_is_the_area_under_the_sawtooth():
    age = ResultAge(0.0, 1.0, results=-1)
    # Results come at 1, 2 and 3 s for the readings of 0, 1 and 2 s, and at 7 s for that of 5 s.
    age.add(np.array([0.0, 5.0]), np.array([1.0, 2.0]), np.array([3, 1]), np.array([1.0, 0.0]))
    age.wait_until(11.0)
    assert list(freshness_figures([age]).values()) == pytest.approx([3 / 10, (3 + 12 + 16) * 100, 6000])
