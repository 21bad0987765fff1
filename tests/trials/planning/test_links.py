import re

import pytest
from msgspec.structs import replace

from fogtrail.application import Application, Flow, Module, Sensor
from fogtrail.geo import Point, moved
from fogtrail.network.shared_link import LinkName
from fogtrail.routes import SettledHierarchy, Topology
from fogtrail.site import Links, Model, Node, Radio, Site, Walker
from trials.planning.forecast import forecast
from trials.planning.node_paths import NodePaths
from trials.planning.paper import paper_site
from trials.planning.plan_text import plan_lines

HOME = Point(48.0, 8.0)
RADIO = Radio(reference_dbm=-30, exponent=2.5, shadowing_db=0, rates=((-80, 4), (-60, 40)))


def at(east_m):
    point = moved(HOME, east_m, 0)
    return {"lat": point.lat, "lon": point.lon}


def site(easts_m=(0,), pin=None, slots=8, backhaul_mbps=None, **settings):
    """Each walker sends 2 Mbit/s of readings, which is 2.1 with headers."""
    flows = [Flow("sensor", "m", bytes=25_000), Flow("m", "actuator", mi=0, bytes=0)]
    modules = {"m": Module(run="m.py:m", ram_mb=50, pin=pin)}
    app = Application(name="camera", sensor=Sensor(interval_ms=100), modules=modules, flows=flows)
    nodes = [
        Node(name, 1, **at(x), slots=slots, backhaul_mbps=backhaul_mbps) for name, x in (("a", 0), ("b", 900))
    ]
    walkers = tuple(Walker(f"w{n}", "app", **at(east_m)) for n, east_m in enumerate(easts_m))
    return Site(
        name="s",
        nodes=(*nodes, Node("top", 2, **at(0))),
        walkers=walkers,
        applications={"app": app},
        **settings,
    )


def warnings(site, seconds=10):
    return [line for line in plan_lines(site, forecast(site, seconds)) if line.startswith("warning")]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (
            {"links": Links(device_up_mbps=1.5)},
            r"w0's uplink will be overfull throughout: .* 2\.1\d* Mbit/s of 1\.5",
        ),
        (
            {"easts_m": (0, 0, 0), "pin": 2, "links": Links(node_mbps=5)},
            r"a -> top .* 3 walkers need 6\.3\d* Mbit/s of 5",
        ),
        (
            {"easts_m": (0, 0, 0), "slots": 1, "backhaul_mbps": 3},
            r"a's backhaul \(out\) .* need 4\.[23]",
        ),
        ({"easts_m": (5, 100, 100), "radio": RADIO}, r"a's radio .* 3 walkers need 10\d% of its airtime"),
        ({"pin": "device", "model": Model(device_mips=8)}, "camera will be overloaded: .* 10 MIPS of 8"),
    ],
)
def test_what_will_be_overfull_gets_a_warning(settings, words):
    assert any(re.search(words, line) for line in warnings(site(**settings)))


def test_what_just_fits_gets_none():
    assert warnings(site(links=Links(device_up_mbps=2.2))) == []
    assert warnings(site((0, 0), pin=2, links=Links(node_mbps=4.4))) == []
    assert warnings(site((5, 5, 100), radio=RADIO)) == []


def test_a_traced_walker_is_held_against_the_mean_of_its_trace(tmp_path):
    (tmp_path / "trace.txt").write_text("0 3\n1 0\n2 3\n3 0\n")
    traced = replace(
        site(), path=tmp_path / "site.toml", walkers=(Walker("w", "app", **at(0), link_trace="trace.txt"),)
    )
    (line,) = warnings(traced)
    assert "w's uplink" in line and "the mean of its trace" in line


def test_a_move_is_timed_beside_the_stay(tmp_path):
    corners = enumerate((0, 900, 0))
    rows = (f"2025-01-01T00:0{minute}:00Z,{at(x)['lat']},{at(x)['lon']}\n" for minute, x in corners)
    (tmp_path / "walk.csv").write_text("time,lat,lon\n" + "".join(rows))
    walked = replace(
        site(backhaul_mbps=5), path=tmp_path / "site.toml", walkers=(Walker("w", "app", track="walk.csv"),)
    )
    plan = forecast(walked)
    there, back = plan.moves
    # 50 MB and their headers at 5 Mbit/s, a container's start, and a round trip by way of the parent.
    assert there.takes_s == pytest.approx(80 * 1514 / 1448 + 0.52 + 0.1)
    assert (there.stay_s, back.stay_s) == (pytest.approx(60, abs=0.1), None)
    assert any("w stays 60 s at b, and its move takes 84 s" in line for line in warnings(walked, 120))
    assert plan.loads[0].link == LinkName("up", device="w")


def test_the_forecasts_routes_are_those_of_the_settled_site():
    paper = paper_site(0, 1)
    paths = NodePaths(paper, SettledHierarchy(paper.nodes, paper.clusters))
    settled = Topology.settled(paper.nodes, paper.clusters)
    assert all(paths.path(a, b) == settled.path(a, b) for a in paper.node for b in paper.node)
