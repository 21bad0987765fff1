"""A lower bound on the mean weighted cost of a task, over all users at once, for any policy.

Time is cut into windows. In each, a linear program gives every user a controller and a placement, within the nodes'
slots and MIPS. It allows whatever a policy can do at any moment of the window, and more: any controller that is ever
in range, moves that are free and instant, and a user who is split between placements.

Placements are too many to list, so HiGHS solves for some, and its prices for room show which to add. What is returned
is the Lagrangian bound at those prices, which holds however early the search stops.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog
from scipy.sparse import coo_array

from device_client.positions.selection import open_walk
from fogtrail.application import ACTUATOR, SENSOR
from fogtrail.costs import CostModel
from fogtrail.geo import Point, offset_m
from fogtrail.routes import DEVICE, Topology
from fogtrail.site import Site

Array = NDArray[np.float64]

WINDOW_S = 20.0
# A device keeps its controller for a moment after leaving its range.
_GRACE_S, _STEP_S, _MARGIN_M = 1.0, 0.5, 1.0
# The search stops this close to the linear program's optimum.
_GAP, _MOST_ROUNDS = 0.002, 500
# For each node's worth of room that is lacking. It only keeps the first programs feasible.
_OVERDRAFT_COST = 100.0
_MOST_CELLS = 20_000_000


class Column(NamedTuple):
    """One way to serve a user: the index of a controller, and of each module's node."""

    controller: int
    hosts: tuple[int, ...]


class PlacementCosts:
    """The paper's weighted cost of every placement of one application, as one table for each schedule.

    A table has an axis for the controller and one for each module; those that it does not depend on have length 1.
    """

    def __init__(self, site: Site) -> None:
        (name,) = {walker.app for walker in site.walkers}
        self.app = app = site.applications[name]
        self.nodes, self.controllers = site.nodes, [node for node in site.nodes if node.level == 1]
        self.modules = [name for name in app.order if app.modules[name].pin != "device"]
        topology = Topology.settled(site.nodes, site.clusters)
        self._models = [CostModel(app, topology, c.id, site.links, site.model) for c in self.controllers]
        weights = np.array([site.model.time_weight, site.model.energy_weight])
        self._tables = [
            np.maximum.reduce(np.broadcast_arrays(*map(self._table_of, schedule))) @ weights
            for schedule in (*app.schedules, [ACTUATOR])
        ]
        # The share of each node's slots, and then of its MIPS, that each module takes.
        self._shares = np.array(
            [
                [
                    [1 / max(n.slots, 1e-3) for n in site.nodes],
                    [app.demand_mips(m) / n.mips for n in site.nodes],
                ]
                for m in self.modules
            ]
        )

    def cost(self, column: Column) -> float:
        return sum(float(_at(table, (column.controller, *column.hosts))) for table in self._tables)

    def room(self, column: Column) -> Iterator[tuple[int, float]]:
        """What it takes, by the index of a price."""
        for (module, host), kind in product(enumerate(column.hosts), range(2)):
            yield kind * len(self.nodes) + host, self._shares[module, kind, host]

    def cheapest(self, prices: Array) -> tuple[Array, list[Column]]:
        """For each controller, with room at these prices. It is exact: modules are eliminated one by one."""
        rents = (self._shares * prices.reshape(2, -1)).sum(axis=1)
        terms = list(self._tables)
        steps = []
        for axis, rent in enumerate(rents, 1):
            total = rent.reshape([-1 if other == axis else 1 for other in range(len(rents) + 1)])
            for term in sorted((term for term in terms if term.shape[axis] > 1), key=np.size):
                total = total + term
            terms = [term for term in terms if term.shape[axis] == 1] + [total.min(axis, keepdims=True)]
            steps.append(total)
        columns = []
        for controller in range(len(self.controllers)):
            index: list[int | slice] = [controller, *[0] * len(steps)]
            for axis in range(len(steps), 0, -1):
                index[axis] = slice(None)
                index[axis] = int(_at(steps[axis - 1], index).argmin())
            columns.append(Column(controller, tuple(i for i in index[1:] if isinstance(i, int))))
        return np.zeros(len(columns)) + sum(term.ravel() for term in terms), columns

    def _table_of(self, module: str) -> Array:
        """Its last axis holds the time and the energy."""
        ends = [module, *self.app.predecessors[module]]
        placed = [name for name in self.modules if name in ends]
        models = self._models if len(placed) < len(set(ends)) else self._models[:1]
        shape = [len(models), *(len(self.nodes) if name in placed else 1 for name in self.modules), 2]
        if math.prod(shape) > _MOST_CELLS:
            raise ValueError(f"`{module}` has too many inputs for a bound on a site of this size")
        on_device = {name: DEVICE for name in ends if name != SENSOR}
        placements = [
            on_device | dict(zip(placed, hosts, strict=True))
            for hosts in product([node.id for node in self.nodes], repeat=len(placed))
        ]
        costs = [model.module(module, where[module], where) for model in models for where in placements]
        return np.array(costs).reshape(shape)


def _at(table: Array, index: Sequence[int | slice]) -> Array:
    found: Array = table[
        tuple(
            i if size > 1 or isinstance(i, slice) else 0 for i, size in zip(index, table.shape, strict=True)
        )
    ]
    return found


def lower_bound(site: Site, seconds: float, window_s: float = WINDOW_S) -> float:
    """On `awct`, for a site whose walkers all run one application from start to end, inside the nodes' discs."""
    costs, total = PlacementCosts(site), 0.0
    columns = costs.cheapest(np.zeros(2 * len(site.nodes)))[1]
    for length_s, choices in _windows(site, costs, seconds, window_s):
        bound, columns = least_total(costs, choices, columns)
        total += bound * length_s
    return total / seconds / len(site.walkers)


def least_total(
    costs: PlacementCosts, choices: Sequence[tuple[int, ...]], start: Sequence[Column]
) -> tuple[float, list[Column]]:
    """A bound on the sum of the users' costs, given each one's choice of controllers; and columns worth keeping.

    `start` needs a column for every controller.
    """
    groups, best = Counter(choices), -math.inf
    columns = {column: (costs.cost(column), list(costs.room(column))) for column in start}
    for _ in range(_MOST_ROUNDS):
        value, prices = _solve(costs, groups, columns)
        least, found = costs.cheapest(prices)
        bound = sum(users * least[list(choice)].min() for choice, users in groups.items()) - prices.sum()
        best = max(best, float(bound))
        new = [column for column in found if column not in columns]
        if value - best <= _GAP * value or not new:
            break
        columns |= {column: (costs.cost(column), list(costs.room(column))) for column in new}

    def excess(column: Column) -> float:
        cost, room = columns[column]
        return float((cost + sum(prices[row] * share for row, share in room)) / least[column.controller])

    return best, [*found, *(column for column in columns if excess(column) < 1.1)]


def _solve(
    costs: PlacementCosts,
    groups: Counter[tuple[int, ...]],
    columns: dict[Column, tuple[float, list[tuple[int, float]]]],
) -> tuple[float, Array]:
    """The optimum over these columns, and the price of each node's slots and MIPS.

    The variables are the users of each column, each group's users at each of its controllers, and the overdrafts.
    """
    rooms, controllers = 2 * len(costs.nodes), len(costs.controllers)
    objective = [cost for cost, _ in columns.values()]
    limits = [(row, at, share) for at, (_, room) in enumerate(columns.values()) for row, share in room]
    balances = [(column.controller, at, 1.0) for at, column in enumerate(columns)]
    for row, choice in enumerate(groups, controllers):
        for controller in choice:
            balances += [(controller, len(objective), -1.0), (row, len(objective), 1.0)]
            objective.append(0.0)
    limits += [(row, len(objective) + row, -1.0) for row in range(rooms)]
    objective += [_OVERDRAFT_COST] * rooms

    def matrix(entries: list[tuple[int, int, float]], height: int) -> coo_array:
        rows, ats, values = zip(*entries, strict=True)
        return coo_array((values, (rows, ats)), shape=(height, len(objective)))

    users = [0] * controllers + list(groups.values())
    result = linprog(
        objective, matrix(limits, rooms), np.ones(rooms), matrix(balances, len(users)), users, method="highs"
    )
    if not result.success:
        raise RuntimeError(f"HiGHS found no optimum: {result.message}")
    return result.fun, np.maximum(0.0, -result.ineqlin.marginals)


def _windows(
    site: Site, costs: PlacementCosts, seconds: float, window_s: float
) -> Iterator[tuple[float, list[tuple[int, ...]]]]:
    """Each window's length, and the controllers that each walker could have at some moment of it."""
    origin, times = costs.controllers[0], np.arange(0.0, seconds + _GRACE_S + _STEP_S, _STEP_S)
    spots = np.array([complex(*offset_m(origin, node)) for node in costs.controllers])
    ranges_m, in_range = np.array([node.radius_m for node in costs.controllers]), []
    for walker in site.walkers:
        corners = open_walk(site, walker).waypoints(float(times[-1]))
        way = [complex(*offset_m(origin, Point(lat, lon))) for _, lat, lon in corners]
        at = np.interp(times, [corner[0] for corner in corners], way)
        in_range.append(abs(at[:, None] - spots) <= ranges_m + abs(np.diff(at)).max() + _MARGIN_M)
    for start_s in np.arange(0.0, seconds, window_s):
        end_s = min(start_s + window_s, seconds)
        during = (times >= start_s - _GRACE_S) & (times <= end_s + _GRACE_S)
        choices = [tuple(np.flatnonzero(covered[during].any(axis=0)).tolist()) for covered in in_range]
        yield float(end_s - start_s), [choice or tuple(range(len(spots))) for choice in choices]
