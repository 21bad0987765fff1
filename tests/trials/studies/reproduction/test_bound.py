import random
from itertools import product

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.optimize import linprog

from fogtrail.costs import CostModel
from fogtrail.routes import DEVICE, Topology
from trials.planning.paper import paper_site
from trials.studies.reproduction.bound import PlacementCosts, least_total, lower_bound
from trials.studies.reproduction.jobs import Job, outcome_of, site_of


def tiny(app, seed):
    return paper_site(seed, 3, app, slots=(2, 3, 1, 99), grid=(2, 1), level_2_nodes=1, size_m=(600, 100))


def every_placement(site, app, modules, controller):
    """Its cost, by the cost model itself, and the slots and MIPS that it takes of each node."""
    model = CostModel(app, Topology.settled(site.nodes, site.clusters), controller.id, site.links, site.model)
    for hosts in product(site.node, repeat=len(modules)):
        where = dict(zip(modules, hosts, strict=True))
        mips = [sum(app.demand_mips(m) for m in modules if where[m] == node) for node in site.node]
        yield model.weighted_task(where | {"display": DEVICE}), [*map(hosts.count, site.node), *mips]


@pytest.mark.parametrize(("app", "seed"), [("ecg", 1), ("eeg", 2)])
def test_the_search_agrees_with_a_program_that_lists_every_placement(app, seed):
    site = tiny(app, seed)
    costs, choices = PlacementCosts(site), [(0,), (0,), (0, 1)]
    listed = [list(every_placement(site, costs.app, costs.modules, node)) for node in costs.controllers]
    room = np.array([*(node.slots for node in site.nodes), *(node.mips for node in site.nodes)])
    chance = random.Random(seed)
    prices = np.array([chance.uniform(0, 0.05) for _ in room])
    least, start = costs.cheapest(prices)
    assert least == pytest.approx(
        [min(cost + prices @ (use / room) for cost, use in ways) for ways in listed]
    )

    ways = [(user, *way) for user, choice in enumerate(choices) for at in choice for way in listed[at]]
    users, objective, uses = map(np.array, zip(*ways, strict=True))
    whole = linprog(objective, uses.T, room, [users == user for user in range(3)], np.ones(3))
    assert 0.997 * whole.fun <= least_total(costs, choices, start)[0] <= whole.fun * (1 + 1e-9)
    assert whole.fun > 1.5 * 3 * objective.min()


def test_a_lone_user_with_room_to_spare_is_served_at_the_bound():
    job = Job("optimal", "eeg", 1000, 1, 10, site="small")
    site = site_of(job)
    site = replace(site, nodes=tuple(replace(node, mips=3500.0) for node in site.nodes))
    assert outcome_of(job, site)[10]["awct"] == pytest.approx(lower_bound(site, 10))


def test_shorter_windows_allow_less_and_so_raise_the_bound():
    site = site_of(Job("dapt", "ecg", 1000, 20, site="small"))
    assert lower_bound(site, 200, 200) < lower_bound(site, 200, 20)
