"""Small sites for protocol cases, played in virtual time with the real engines."""

import itertools

from device_client.positions.walks import Walk
from fogtrail.application import Application, Flow, Module
from fogtrail.geo import Point, moved
from fogtrail.site import Fault, Node, Site, Walker
from trials.simulation.faults import invariants
from trials.simulation.faults.rig import Rig
from trials.simulation.faults.workload import entangle

ORIGIN = Point(45, 7)


def node(name, east_m=0, level=1, north_m=0, **settings):
    point = moved(ORIGIN, east_m, north_m)
    return Node(name, level, point.lat, point.lon, **settings)


def street(**settings):
    """Three nodes 300 m apart, each in a cluster with the next, beneath one parent."""
    return [
        node("a", 0, **settings),
        node("b", 300, **settings),
        node("c", 600, **settings),
        node("p", 300, 2),
    ]


def chain(*names, **settings):
    ends = ["sensor", *names, "actuator"]
    flows = [Flow(source, target) for source, target in itertools.pairwise(ends)]
    return Application(name="app", modules={name: Module(**settings) for name in names}, flows=flows)


def walk(*stops):
    """Each stop is a time and metres east, and perhaps north."""
    points = [(stop[0], moved(ORIGIN, stop[1], stop[2] if len(stop) > 2 else 0)) for stop in stops]
    return Walk([(time_s, point.lat, point.lon) for time_s, point in points])


STANDING = walk((0, 0))
A_TO_B = walk((0, 0), (6, 300))


def stage(nodes, app=None, walks=None, function=entangle, **settings):
    """The nodes are up and have found each other; the devices have yet to start."""
    walks = {"w": STANDING} if walks is None else walks
    site = Site(
        name="stage",
        nodes=tuple(nodes),
        walkers=tuple(Walker(name, "app") for name in walks),
        applications={"app": app or chain("m")},
        **{"policy": "dapt", **settings},
    )
    rig = Rig(site, walks, function)
    for each in rig.nodes.values():
        each.start()
    rig.run(1)
    return rig


def deploy(rig):
    for device in rig.devices.values():
        device.start()
    assert rig.run_until(lambda: all(device.session.is_deployed for device in rig.devices.values()))
    return rig


def play(rig, seconds=10):
    """Deploys, walks, and waits for every result."""
    deploy(rig).begin(seconds)
    rig.run(seconds)
    assert rig.run_until(
        lambda: not any(device.session.dataflow.under_way for device in rig.devices.values())
    )
    return rig


def owners(rig, device="w"):
    return {
        name: entry.owner.node for name, entry in rig.devices[device].session.attachment.plan.modules.items()
    }


def fault(kind, target=None, at_s=3, **settings):
    return {"faults": (Fault(kind, at_s, target, **settings),)}


def assert_exact(rig):
    assert all(rig.results[name] for name in rig.devices)
    assert list(invariants.exact(rig)) == []


def worst_latency_ms(rig, device="w"):
    return max(task.latency_ms for task in rig.results[device])
