"""The nodes' energy and money, against figures worked out by hand."""

import pytest
from pytest import approx

import trials
from fogtrail.costs import CostModel
from fogtrail.errors import InputError
from fogtrail.routes import Topology
from fogtrail.site_file import load_site

# 10 tasks a second of 20 million instructions: a fifth of either node.
APP = """name = "one"
sensor = { interval_ms = 100 }
modules.work = { run = "m.py:work", deterministic = false }
flows = [
  { from = "sensor", to = "work", mi = 20, bytes = 1000 },
  { from = "work", to = "actuator", mi = 0, bytes = 500 },
]
"""
SITE = """name = "two"
walkers = [{ id = "w", app = "app.toml", lat = 0.001, lon = 0.001 }]
[[nodes]]
id = "near"
level = 1
lat = 0.001
lon = 0.001
mips = 1000
ram_mb = 1000
idle_w = 10
busy_w = 60
price_per_hour = 3.6
price_per_gb = 100
[[nodes]]
id = "far"
level = 2
lat = 0.001
lon = 0.001
mips = 1000
"""


@pytest.fixture
def site(tmp_path):
    (tmp_path / "m.py").write_text("def work(task, state): ...")
    (tmp_path / "app.toml").write_text(APP)
    (tmp_path / "site.toml").write_text(SITE)
    return tmp_path / "site.toml"


def rows_of(trial, node):
    return [row for row in trial.rows("nodes") if row["node"] == node and row["period_s"] == 1]


def test_a_tasks_cost_to_the_nodes_counts_only_with_a_weight(site):
    def costs(**weights):
        found = load_site(site, {f"model.{key}": value for key, value in weights.items()})
        topology = Topology.settled(found.nodes, "none")
        return CostModel(found.catalogue["one"], topology, "near", found.links, found.model)

    plain, weighted, here = costs(), costs(server_energy_weight=2, money_weight=1000), {"work": "near"}
    assert plain.on_servers("work", "near", {}) == approx((0.02 * 50, 0.02 * 0.001))
    assert plain.on_servers("work", "far", {}) == approx((0.02 * 3.7, 1000 * 100e-9))
    assert plain.weighted_task(here) == plain.weighted(plain.task(here))
    assert weighted.weighted_task(here) - plain.weighted_task(here) == approx(2 * 1 + 1000 * 2e-5)


def test_each_node_reports_its_use_over_time(site, tmp_path):
    with trials.simulate(site, 10, tmp_path / "t", {"walkers.end_s": 6}) as trial:
        near, far, servers = rows_of(trial, "near"), rows_of(trial, "far"), trial.summary["servers"]
        sent = sum(sum(row["sent_bytes"].values()) for row in trial.rows("nodes") if row["node"] == "near")
    assert [row["cpu_percent"] for row in near] == approx([20] * 6 + [0] * 4)
    assert [row["modelled_j"] for row in near] == approx([20] * 6 + [10] * 4)
    assert [row["modelled_j"] for row in far] == approx([2.7] * 10)
    assert near[0]["memory_percent"] > 0 == near[-1]["memory_percent"]
    assert (servers["energy_j"], servers["active_energy_j"]) == approx((160 + 27, 60))
    assert servers["cost"] == approx(10 * 0.001 + sent * 100e-9)
    assert servers["utilisation"] == approx(1.2 / 20)


def test_a_dead_node_draws_nothing(site, tmp_path):
    fault = {"kind": "kill-node", "target": "far", "at_s": 2.5, "for_s": 4}
    with trials.simulate(site, 10, tmp_path / "t", {"faults": [fault]}) as trial:
        assert sum(row["modelled_j"] for row in rows_of(trial, "far")) == approx(6 * 2.7)


@pytest.mark.parametrize("policy", ["dapt", "urmila", "lookahead", "optimal"])
@pytest.mark.parametrize("weight", [{}, {"model.server_energy_weight": 1}, {"model.money_weight": 10_000}])
def test_a_weight_sends_work_to_the_cheaper_node(site, tmp_path, policy, weight):
    with trials.simulate(
        site, 2, tmp_path / "t", {"policy": policy, "nodes.price_per_gb": 0, **weight}
    ) as trial:
        assert [rows_of(trial, node)[0]["cpu_percent"] for node in ("near", "far")] == approx(
            [0, 20] if weight else [20, 0]
        )


def test_a_busy_power_below_the_idle_one_is_refused(site):
    with pytest.raises(InputError, match="below `idle_w`"):
        load_site(site, {"nodes.near.busy_w": 5})
