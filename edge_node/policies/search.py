"""Branch and bound over placements of a whole graph."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from edge_node.policies.view import Request, Server
from fogtrail.application import ACTUATOR, Application
from fogtrail.costs import Cost
from fogtrail.routes import DEVICE

# Costs closer than this are equal, and then the placement that was found first stands.
_TIE = 1e-12


class Found(NamedTuple):
    cost: float
    placement: dict[str, str]


class Search:
    """A branch-and-bound search for one request's placement.

    Minimises the weighted cost of a task, plus `toll(module, node)` for each of the request's modules.

    Each of the request's modules may stay where it is, or go to one of `servers` that has room. The room that a
    module leaves is not offered to the others, since it is held until the move has ended.
    """

    def __init__(
        self, request: Request, servers: Sequence[Server], toll: Callable[[str, str], float] | None = None
    ) -> None:
        self._request, self._costs, self._app = request, request.costs, request.app
        self._servers = {server.id: server for server in servers}
        self._placement = {**request.placement, ACTUATOR: DEVICE}
        known = {*request.modules, *self._placement}
        schedules = (
            [name for name in names if name in known] for names in (*self._app.schedules, [ACTUATOR])
        )
        # Each module, and whether it is the last of its schedule.
        self._steps = [(name, name == names[-1]) for names in schedules for name in names]
        self._tolls = {name: self._options(name, toll) for name, _ in self._steps}
        self._onward: dict[str, dict[str, float]] = {}
        self._users: dict[str, list[str]] = {node: [] for node in self._servers}
        self._counts_servers = request.costs.counts_servers
        self._best: Found | None = None
        self._limit = self._steps_left = math.inf

    def run(self, below: float = math.inf, most_steps: float = math.inf) -> Found | None:
        """None if no placement fits, or none costs less than `below`. Cut short, it gives the best so far."""
        if all(self._tolls.values()):
            self._limit, self._steps_left = below, most_steps
            self._bound_the_rest()
            self._descend(0, 0.0, Cost(0.0, 0.0), 0.0)
        return self._best

    def _options(self, module: str, toll: Callable[[str, str], float] | None) -> dict[str, float]:
        present = self._placement.get(module)
        nodes = [] if present is None else [present]
        if module not in self._request.modules:
            return dict.fromkeys(nodes, 0.0)
        fits = self._request.fits
        nodes += [node for node, server in self._servers.items() if node != present and fits(module, server)]
        return {node: toll(module, node) if toll else 0.0 for node in nodes}

    def _bound_the_rest(self) -> None:
        """A schedule costs at least as much as any one of its modules, so one chain of them bounds the task."""
        costs, chain = self._costs, [name for name in _longest_chain(self._app) if name in self._tolls]
        self._onward[ACTUATOR] = {DEVICE: 0.0}
        for module, successor in zip(chain[-2::-1], chain[::-1], strict=False):
            self._onward[module] = {
                node: min(
                    costs.weighted(costs.module(successor, other, {module: node}))
                    + toll
                    + self._onward[successor][other]
                    for other, toll in self._tolls[successor].items()
                )
                for node in self._tolls[module]
            }

    def _descend(self, step: int, spent: float, dearest: Cost, onward: float) -> None:
        """`spent` is for the finished schedules and all tolls, and `dearest` for the schedule in hand."""
        if step == len(self._steps):
            self._best = Found(spent, {name: self._placement[name] for name in self._request.modules})
            self._limit = spent
            return
        (module, ends_schedule), costs = self._steps[step], self._costs
        present, branches = self._request.placement.get(module), []
        for node, toll in self._tolls[module].items():
            if node in (present, DEVICE) or self._servers[node].has_room(
                self._app, [*self._users[node], module]
            ):
                own = costs.module(module, node, self._placement)
                if self._counts_servers:
                    toll += costs.weighted_servers(module, node, self._placement)
                cost = Cost(max(dearest.time_s, own.time_s), max(dearest.energy_j, own.energy_j))
                rest = self._onward[module][node] if module in self._onward else onward
                branches.append((spent + toll + costs.weighted(cost) + rest, node, toll, cost, rest))
        branches.sort(key=lambda branch: branch[0])
        for bound, node, toll, cost, rest in branches:
            if bound >= self._limit - _TIE or self._steps_left <= 0:
                return
            self._steps_left -= 1
            self._placement[module] = node
            users = [] if node in (present, DEVICE) else self._users[node]
            users.append(module)
            if ends_schedule:
                self._descend(step + 1, spent + toll + costs.weighted(cost), Cost(0.0, 0.0), 0.0)
            else:
                self._descend(step + 1, spent + toll, cost, rest)
            users.pop()


def _longest_chain(app: Application) -> list[str]:
    """One module of each schedule, each fed by the one before, and then the actuator."""
    chain = [ACTUATOR]
    for schedule in reversed(app.schedules):
        chain.append(
            max((name for name in schedule if name in app.predecessors[chain[-1]]), key=app.mi.__getitem__)
        )
    return chain[::-1]
