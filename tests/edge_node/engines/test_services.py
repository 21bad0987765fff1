"""A service with a volume, in the engines: it is stopped for each move, and never runs in two places."""

import msgspec
import pytest

from fogtrail.application import Http
from fogtrail.protocol.records import Migration
from fogtrail.site import MODES, Model
from tests.edge_node.engines import stage
from tests.trials.simulation.simulator import street

SERVICE = {"image": "server", "http": Http(80), "volume": "/data"}


@pytest.mark.parametrize("mode", MODES)
def test_every_task_is_posted_once_whatever_the_sites_mode(mode):
    posted = []

    def count(task, state):
        posted.append(task.seq)
        state["count"] = state.get("count", 0) + 1
        return state["count"]

    app = stage.chain("m", **SERVICE)
    rig = stage.play(stage.stage(stage.street(), app, {"w": stage.A_TO_B}, count, migration=mode))
    assert stage.owners(rig) == {"m": "b"}
    assert posted == list(range(len(rig.results["w"])))
    assert {move.mode for move in rig.records if isinstance(move, Migration)} == {
        "cold" if mode == "cold" else "precopy"
    }


@pytest.mark.parametrize("mode", MODES)
def test_the_simulator_counts_the_servers_start_as_a_stop_in_service(mode):
    def downtimes_ms(start_ms):
        site = street.street(migration=mode, model=Model(container_start_ms=start_ms), walkers=2)
        app = site.applications["chain"]
        module = msgspec.structs.replace(app.modules["m0"], run=None, ram_mb=1, **SERVICE)
        site = msgspec.structs.replace(
            site, applications={"chain": msgspec.structs.replace(app, modules={"m0": module})}
        )
        simulation = street.simulate(site, 60, street.walk((0, 0), (40, 300)))
        return sorted(move.downtime_ms for move in street.of(simulation, Migration))

    quick, slow = downtimes_ms(100), downtimes_ms(2100)
    assert [later - sooner for sooner, later in zip(quick, slow, strict=True)] == pytest.approx(
        [2000] * 2, abs=20
    )
