import itertools
import random

import pytest

from edge_node.policies import Request, Server
from edge_node.policies.search import Search
from fogtrail.application import Flow
from fogtrail.costs import CostModel
from fogtrail.protocol.control import FreeCapacity, NodeInfo
from fogtrail.routes import DEVICE, Topology
from fogtrail.site import Links, Model, Node
from tests.trials.simulation.simulator.street import at
from trials.simulation.faults.workload import random_application


def random_case(chance):
    app = random_application(chance, 10)
    app.flows[:] = [
        Flow(f.source, f.target, chance.uniform(0, 9), chance.choice((1, 500, 90_000))) for f in app.flows
    ]
    nodes = [
        Node(f"n{n}", level, *at(chance.uniform(0, 900)), mips=chance.uniform(500, 9000))
        for n, level in enumerate((1, 1, 1, 1, 2, 3))
    ]
    topology = Topology.settled(nodes, "overlap")
    servers = [
        Server(
            NodeInfo(
                topology.places[n.id], 1, 0, 0, 0, False, FreeCapacity(chance.randint(0, 2), 1e9, n.mips)
            )
        )
        for n in nodes
    ]
    modules = [name for name in app.order if app.modules[name].pin is None]
    placement = {name: DEVICE for name in app.order if name not in modules}
    if is_moving := chance.random() < 0.5:
        placement |= {name: chance.choice(nodes).id for name in modules}
    tolls = {(name, n.id): chance.uniform(0, 0.004) * is_moving for name in modules for n in nodes}
    return (
        Request("w", app, modules, placement, CostModel(app, topology, "n0", Links(), Model()), None),
        servers,
        tolls,
    )


def brute_force(request, servers, tolls):
    for choice in itertools.product(servers, repeat=len(request.modules)):
        moving = {
            m: s for m, s in zip(request.modules, choice, strict=True) if request.placement.get(m) != s.id
        }
        if all(s.has_room(request.app, [m for m in moving if moving[m] is s]) for s in moving.values()):
            changes = {module: server.id for module, server in zip(request.modules, choice, strict=True)}
            yield request.weighted_cost(changes) + sum(tolls[move] for move in changes.items())


def test_branch_and_bound_finds_what_brute_force_does():
    solved = 0
    for seed in range(120):
        request, servers, tolls = random_case(random.Random(seed))
        found = Search(request, servers, lambda *move, tolls=tolls: tolls[move]).run()
        best = min(brute_force(request, servers, tolls), default=None)
        assert (found and found.cost) == pytest.approx(best), seed
        if found:
            solved += 1
            moves = found.placement.items()
            assert request.weighted_cost(found.placement) + sum(map(tolls.get, moves)) == pytest.approx(best)
    assert 60 < solved < 120
