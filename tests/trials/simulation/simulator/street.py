"""A row of level-1 nodes under one parent, small enough to work out by hand."""

from device_client.positions.walks import Walk
from fogtrail.application import ACTUATOR, SENSOR, Application, Flow, Module
from fogtrail.geo import Point, moved
from fogtrail.protocol.records import Event
from fogtrail.site import Node, Site, Walker
from trials.simulation.simulator.measured import Measurements
from trials.simulation.simulator.simulation import Simulation

ORIGIN = Point(-37.8, 144.96)
# 5 ms each way, 500 bytes up and down, and 3.5 million instructions at 3,500 MIPS.
AT_HOME_S = 0.010 + 0.00004 + 0.00002 + 0.001
# The paper's cost leaves out the 222 bytes of headers, which take this long up and down.
HEADERS_S = 222 * 8 / 100e6 + 222 * 8 / 200e6


def at(east_m, north_m=0.0):
    point = moved(ORIGIN, east_m, north_m)
    return point.lat, point.lon


def chain(length=1):
    names = [f"m{number}" for number in range(length)]
    flows = [
        Flow(a, b, 3.5 * (b != ACTUATOR)) for a, b in zip([SENSOR, *names], [*names, ACTUATOR], strict=True)
    ]
    return Application(name="chain", modules={name: Module(run="x.py:x") for name in names}, flows=flows)


def street(easts_m=(0, 300), *, slots=8, above=8, length=1, walkers=1, noise_m=0.0, **settings):
    nodes = [Node(f"n{number}", 1, *at(east_m), slots=slots) for number, east_m in enumerate(easts_m)]
    nodes += [Node("top", 2, *at(150), mips=8000, slots=above)] if above is not None else []
    return Site(
        **{"name": "street", "policy": "dapt", "migration": "precopy", **settings},
        nodes=tuple(nodes),
        walkers=tuple(Walker(f"w{n}", "chain", gps_noise_m=noise_m) for n in range(walkers)),
        applications={"chain": chain(length)},
    )


def walk(*corners):
    """Each corner is a time and the metres east."""
    return Walk([(time_s, *at(east_m)) for time_s, east_m in corners])


def simulate(site, seconds, way=None, spans=None):
    walks = {walker.id: way or walk((0, 0)) for walker in site.walkers}
    simulation = Simulation(site, seconds, Measurements(walks, spans or {}))
    simulation.run()
    assert not [record.text for record in of(simulation, Event) if record.kind == "policy-error"]
    return simulation


def of(simulation, kind):
    return [record for record in simulation.records if isinstance(record, kind)]


def homes(simulation, device="w0"):
    return [entry.owner.node for entry in simulation.devices[device].session.attachment.plan.modules.values()]
