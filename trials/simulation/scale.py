"""How a node's control traffic and memory change with the size of the site: python -m trials.simulation.scale"""

import argparse
import gc
import math
import sys
import time
from statistics import fmean
from types import FunctionType, ModuleType

from msgspec.structs import replace

from fogtrail.geo import moved
from fogtrail.site import Node, Site
from trials.planning.paper import CENTRE, MIPS, SLOTS, paper_site
from trials.simulation.simulator.metrics import metrics
from trials.simulation.simulator.simulation import Simulation

_CELL_M = (2000 / 6, 200.0)
# Ten walkers a node would swamp the paper's slots and MIPS with `ecg`, so they run a light graph on more slots.
_APP, _WALKERS_A_NODE, _SLOTS = "steps", 10, (32, *SLOTS[1:])
_MOST_WEIGHED = 20


def tiled_site(nodes: int, policy: str) -> Site:
    """The paper's grid, grown to about that many nodes, with a level-2 node over each six. One node tops the fog."""
    columns = 2 * max(1, round(math.sqrt(nodes * 6 / 7 * _CELL_M[1] / _CELL_M[0]) / 2))
    rows = 3 * math.ceil((nodes - 2) * 6 / 7 / columns / 3)
    width_m, height_m = columns * _CELL_M[0], rows * _CELL_M[1]
    site = paper_site(
        0,
        round(columns * rows * 7 / 6) * _WALKERS_A_NODE,
        _APP,
        slots=_SLOTS,
        grid=(columns, rows),
        level_2_nodes=0,
        size_m=(width_m, height_m),
    )
    points = [
        moved(CENTRE, (column + 1) * _CELL_M[0] - width_m / 2, (row + 1.5) * _CELL_M[1] - height_m / 2)
        for column in range(0, columns, 2)
        for row in range(0, rows, 3)
    ]
    level_2 = [
        Node(f"l2-{n}", 2, p.lat, p.lon, mips=MIPS[1], slots=SLOTS[1]) for n, p in enumerate(points, 1)
    ]
    return replace(
        site, policy=policy, nodes=(*site.nodes, *level_2), timing=replace(site.timing, report_s=1.0)
    )


def held_kib(simulation: Simulation, node: str) -> float:
    """Of all that the node's engines refer to, without the site's settings, the simulator, or modules' state."""
    engine = simulation.nodes[node].engine
    assert engine is not None
    seen, waiting, size = (
        {id(simulation), id(engine.context.settings), id(engine.context.new_store)},
        [engine],
        0,
    )
    while waiting:
        item: object = waiting.pop()
        if id(item) not in seen and not isinstance(item, type | ModuleType | FunctionType):
            seen.add(id(item))
            size += sys.getsizeof(item)
            waiting += gc.get_referents(item)
    return size / 1024


def measure(nodes: int, policy: str, seconds: float) -> str:
    began, site = time.process_time(), tiled_site(nodes, policy)
    simulation = Simulation(site, seconds)
    simulation.run()
    found, cpu_s = metrics(simulation), time.process_time() - began
    cells = [policy, len(site.nodes), len(site.walkers), round(cpu_s), round(found["pdt_ms"]), found["lost"]]
    for level in (1, 2, 3):
        names = [node.id for node in site.nodes if node.level == level]
        cells.append(
            round(fmean(simulation.network.received[simulation.nodes[name].address] for name in names))
        )
        cells.append(
            round(fmean(held_kib(simulation, name) for name in names[:: 1 + len(names) // _MOST_WEIGHED]))
        )
    return ",".join(map(str, cells))


def main() -> None:
    parser = argparse.ArgumentParser("python -m trials.simulation.scale", description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[100, 1000])
    parser.add_argument(
        "--policies", nargs="+", default=["dapt"], help="keep `urmila` to a few hundred nodes"
    )
    parser.add_argument("--seconds", type=float, default=5.0)
    args = parser.parse_args()
    gc.disable()
    by_level = ",".join(f"messages_{level},kib_{level}" for level in (1, 2, 3))
    print(f"policy,nodes,walkers,cpu_s,pdt_ms,lost,{by_level}", flush=True)
    for policy in args.policies:
        for nodes in args.nodes:
            print(f"simulating {policy} on about {nodes} nodes", file=sys.stderr)
            print(measure(nodes, policy, args.seconds), flush=True)
            gc.collect()


if __name__ == "__main__":
    main()
