import pytest

from fogtrail.application import load_application
from fogtrail.modules.loading import copy_application
from fogtrail.site_file import load_site
from tests.e2e.sites import node, standing, write_site
from trials.live.local.client_group import client_groups, start_offsets_s


def sizes(folder, walkers, cores):
    site = load_site(write_site(folder, [node("a")], walkers))
    found = client_groups(site, cores)
    assert sorted(walker.id for party in found for walker in party) == sorted(w["id"] for w in walkers)
    return [len(party) for party in found]


@pytest.mark.parametrize(
    ("walkers", "cores", "wanted"), [(2, 2, [1, 1]), (3, 2, [3]), (21, 2, [7, 7, 7]), (9, 8, [3, 2, 2, 2])]
)
def test_walkers_share_processes_only_when_cores_are_short(tmp_path, walkers, cores, wanted):
    assert sizes(tmp_path, [standing(f"w{n}", app="ecg") for n in range(walkers)], cores) == wanted


def test_a_walker_with_a_sensor_of_the_users_own_keeps_its_process(tmp_path):
    (tmp_path / "own.py").write_text("def read(params, seed):\n    yield 1\ndef m(task, state):\n    pass\n")
    (tmp_path / "own.toml").write_text(
        'name = "own"\nsensor = {source = "own.py:read"}\nmodules.m = {run = "own.py:m"}\n'
        'flows = [{from = "sensor", to = "m"}, {from = "m", to = "actuator"}]\n'
    )
    walkers = [standing(f"w{n}", app=app) for n, app in enumerate(["own.toml", "ecg", "own.toml", "eeg"])]
    assert sizes(tmp_path, walkers, 2) == [2, 1, 1]


def test_a_copy_of_a_built_in_application_shares_until_its_code_is_changed(tmp_path):
    copy_application(load_application("ecg"), tmp_path)
    walkers = [standing(f"w{n}", app="ecg.toml") for n in range(3)]
    assert sizes(tmp_path, walkers, 2) == [3]
    with (tmp_path / "ecg.py").open("a") as code:
        code.write("seen = []\n")
    assert sizes(tmp_path, walkers, 2) == [1, 1, 1]


def test_walkers_begin_spread_over_one_sensor_interval(tmp_path):
    site = load_site(write_site(tmp_path, [node("a")], [standing(f"w{n}", app="ecg") for n in range(4)]))
    assert start_offsets_s(site) == pytest.approx({"w0": 0, "w1": 0.0025, "w2": 0.005, "w3": 0.0075})
