"""The default prediction, on walks through a 3 by 3 grid whose middle node is the controller."""

import random
from collections import deque

import pytest
from msgspec.structs import replace

from device_client.coverage import Coverage
from device_client.walking import Walking
from edge_node.policies import Dapt, Mobility, Server, View
from edge_node.policies.forecast import Forecast
from edge_node.policies.maas import Maas
from fogtrail.protocol.control import FreeCapacity, NodeInfo, RadioReading, extend_trail
from fogtrail.routes import TreePosition
from fogtrail.site import Radio, Site, Walker
from tests.edge_node.engines.stage import node, walk

GRID = [
    node(f"{row}{column}" or "middle", east * 150, north_m=north * 150, range_m=110)
    for north, row in ((1, "north"), (0, ""), (-1, "south"))
    for east, column in ((-1, "west"), (0, ""), (1, "east"))
]
EASTWARDS = walk((0, -50), (75, 55))
SENSES = {"gps": (False, True), "gps and signal": (True, True), "signal": (True, False)}


def seen(way, seed=0, senses="gps", noise_m=10, nodes=GRID):
    """What the first node of a walk is shown every third second, for as long as the walker stays with it."""
    has_radio, has_gps = SENSES[senses]
    site = Site(name="grid", seed=seed, nodes=tuple(nodes), radio=Radio() if has_radio else None)
    walking = Walking(site, Walker("w", lat=0, lon=0, gps_noise_m=noise_m), Coverage(nodes), emulate=True)
    walking.source, walking.tells_position = way, has_gps
    load, trail, radio = FreeCapacity(8, 1e3, 1e3), deque(maxlen=64), deque(maxlen=48)
    servers = {
        n.id: Server(NodeInfo(TreePosition(n.id, 1, 1), 1, n.lat, n.lon, n.range_m, False, load))
        for n in nodes
    }
    view = View(servers.pop("middle"), None, list(servers.values()), [], [], random.Random(0))
    for time_s in range(0, int(way.duration_s) + 1, 3):
        moved = walking.step(time_s, time_s)
        if has_gps:
            extend_trail(trail, moved.whereabouts)
        if has_radio:
            extend_trail(
                radio, RadioReading(time_s, "middle", None, None, dict(list(moved.heard.items())[:6]))
            )
        yield view, Mobility(walking.coverage.beacon["middle"], trail, moved.sensed, 2.0, radio, fill_s=20)


def answers(way, seed=0, policy=Dapt, **options):
    """The prediction that holds at each step."""
    held = [None]
    for view, mobility in seen(way, seed, **options):
        mobility.predicted = held[-1]
        held.append(policy().predict(view, mobility) or held[-1])
    return held[1:]


@pytest.mark.parametrize(("senses", "least"), [("gps", 9), ("gps and signal", 8), ("signal", 6)])
def test_a_straight_walk_is_mostly_foreseen(senses, least):
    # By chance alone it would be right once in eight.
    assert sum(answers(EASTWARDS, seed, senses=senses)[-1] == "east" for seed in range(10)) >= least


@pytest.mark.parametrize("senses", ["gps", "gps and signal"])
def test_a_walker_who_stops_keeps_their_standby(senses):
    way = walk((0, -50), (75, 55), (255, 55))
    assert sum(answers(way, seed, senses=senses)[-1] == "east" for seed in range(5)) >= 4


@pytest.mark.parametrize("senses", ["gps", "gps and signal"])
def test_a_walker_who_turns_back_gets_another(senses):
    way = walk((0, -30), (60, 55), (125, -40))
    assert sum(answers(way, seed, senses=senses)[-1] == "west" for seed in range(5)) >= 4


def test_someone_who_stands_with_an_exact_fix_needs_none():
    assert set(answers(walk((0, 50), (30, 50)), noise_m=0)) == {None}


def test_with_only_the_access_points_the_walk_is_taken_to_go_on():
    view, mobility = next(seen(EASTWARDS))
    radio = [RadioReading(time_s, "west" if time_s < 30 else "middle") for time_s in range(0, 60, 2)]
    assert Dapt().predict(view, Mobility(mobility.controller, (), (), 2.0, radio)) == "east"


def test_each_policy_foresees_its_own_choice():
    row = [node("middle", range_m=200), node("near", 220, range_m=200), node("far", 360, range_m=200)]
    way, options = walk((0, 0), (9, 18)), {"noise_m": 0, "nodes": row}
    assert (answers(way, **options)[0], answers(way, policy=Maas, **options)[0]) == ("far", "near")


def test_the_shares_of_a_later_time_go_to_later_nodes():
    row = [replace(node(name, 150 * place), range_m=100) for place, name in enumerate(("middle", "b", "c"))]
    view, mobility = next(seen(walk((0, 0), (10, 10)), noise_m=0, nodes=row))
    forecast = Forecast(mobility, view.members)
    assert forecast.stay_s() == pytest.approx(100, abs=0.1)
    assert forecast.shares(70, 30) == pytest.approx({"middle": 0.632, "b": 0.368}, abs=0.002)
    assert forecast.shares(260, 30) == {"c": 1}
