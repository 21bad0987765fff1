"""One module's placement or migration as an observation, a mask and actions, from no more than the node knows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from edge_node.policies.lookahead.future_cost import forecast_of
from edge_node.policies.lookahead.move_choice import waiting
from edge_node.policies.view import Request, Server, View

# A trained model fits one layout and one meaning of the numbers. Any change to either needs a new version.
VERSION = 1
_OTHERS = 6
ACTIONS = ("keep", "pass_up", "here", "parent", *(f"other_{rank}" for rank in range(1, _OTHERS + 1)))
_KEEP, _PASS_UP = 0, 1


class UserFeatures(NamedTuple):
    is_migration: float
    deciding_level: float
    modules_left: float
    module_mips: float
    state_size: float
    time: float
    stay_so_far: float
    stay_left: float
    speed: float
    has_latency: float
    latency: float


class ActionFeatures(NamedTuple):
    """Of the node that an action leads to. All are 0 for one that is not allowed."""

    allowed: float = 0.0
    extra_cost: float = 0.0
    extra_cost_together: float = 0.0
    is_controller: float = 0.0
    next_controller: float = 0.0
    has_siblings: float = 0.0
    free_slots: float = 0.0
    busy: float = 0.0
    link_rate: float = 0.0
    transfer: float = 0.0
    pause: float = 0.0


FEATURES = (
    *UserFeatures._fields,
    *(f"{action}.{name}" for action in ACTIONS for name in ActionFeatures._fields),
)


class Decision(NamedTuple):
    """Every number of `observation` lies from 0 to 1. `nodes` has the node of each action that has one."""

    device: str
    module: str
    is_migration: bool
    observation: list[float]
    mask: list[bool]
    nodes: list[str | None]
    # What each action would save a task by the cost model, in milliseconds of waiting: over staying, or over the best.
    gains_ms: list[float]


class Decisions:
    """A request, module by module. Each decision is made from the choices that `apply` has been given so far."""

    def __init__(self, view: View, request: Request, *, is_migration: bool) -> None:
        self._view, self._request, self._is_migration = view, request, is_migration
        self._servers = {server.id: server for server in view.servers}
        self._ms = waiting(request.costs, 0.001) or 0.1
        forecast = forecast_of(view, request)
        self._chances = forecast.next_controllers() if forecast else {}
        self._stay_s, self._speed_mps = (
            (forecast.stay_s(), forecast.speed_mps) if forecast else (math.inf, 0.0)
        )

    def __iter__(self) -> Iterator[Decision]:
        """A module for which no node in view has room is left out, and so passes up."""
        request = self._request
        for index, module in enumerate(request.modules):
            nodes, left = self._nodes(module), request.modules[index:]
            mask = [node is not None for node in nodes]
            mask[_PASS_UP] = self._is_migration and self._view.parent is not None
            if any(mask):
                numbers = [*self._of_user(module, left)]
                alone = {node: request.weighted_cost({module: node}) for node in nodes if node}
                for features in self._of_actions(module, left, nodes, mask, alone):
                    numbers += features
                before = alone.get(nodes[_KEEP] or "", min(alone.values(), default=0.0))
                gains_ms = [(before - alone[node]) / self._ms if node else 0.0 for node in nodes]
                yield Decision(request.device, module, self._is_migration, numbers, mask, nodes, gains_ms)

    def apply(self, decision: Decision, action: int) -> None:
        if not (0 <= action < len(ACTIONS) and decision.mask[action]):
            allowed = [number for number, is_allowed in enumerate(decision.mask) if is_allowed]
            raise ValueError(
                f"action {action} is not allowed for `{decision.module}`. Choose one of {allowed}."
            )
        if action == _KEEP:
            self._request.keep(decision.module)
        elif node := decision.nodes[action]:
            self._request.assign(decision.module, self._servers[node])

    def _nodes(self, module: str) -> list[str | None]:
        view, request, costs = self._view, self._request, self._request.costs
        present = request.placement.get(module) if self._is_migration else None

        def is_open(server: Server) -> bool:
            return server.id != present and request.fits(module, server)

        def rank(server: Server) -> tuple[bool, bool, float, float, int, str]:
            is_new = not any(request.placement.get(other) == server.id for other in request.app.order)
            way_s = costs.route(costs.controller, server.id).latency_s
            has_no_state = server.id not in costs.standbys.get(module, ())
            return (
                is_new,
                has_no_state,
                way_s,
                -self._chances.get(server.id, 0.0),
                -server.free_slots,
                server.id,
            )

        others = (
            s for s in self._servers.values() if s is not view.me and s is not view.parent and is_open(s)
        )
        ranked = [server.id for server in sorted(others, key=rank)[:_OTHERS]]
        named = [server.id if server and is_open(server) else None for server in (view.me, view.parent)]
        return [present, None, *named, *ranked, *[None] * (_OTHERS - len(ranked))]

    def _of_user(self, module: str, left: list[str]) -> UserFeatures:
        request = self._request
        return UserFeatures(
            float(self._is_migration),
            _scaled(self._view.me.level - 1, 1),
            _scaled(len(left) - 1, 1),
            _scaled(request.app.demand_mips(module), 200),
            _scaled(request.state_bytes(module), 32e6),
            _scaled(request.time_s, 300),
            _scaled(request.stay_s, 30),
            _scaled(self._stay_s, 60),
            _scaled(self._speed_mps, 1.5),
            float(request.latency_ms is not None),
            _scaled(request.latency_ms or 0.0, 30),
        )

    def _of_actions(
        self, module: str, left: list[str], nodes: list[str | None], mask: list[bool], alone: dict[str, float]
    ) -> Iterator[ActionFeatures]:
        request, costs = self._request, self._request.costs
        together = {node: request.weighted_cost(dict.fromkeys(left, node)) for node in alone}
        # Costs count from the best action's, in units of 10 ms of waiting.
        least, least_together = min(alone.values(), default=0.0), min(together.values(), default=0.0)
        unit = 10 * self._ms
        siblings = [node for name, node in request.placement.items() if name != module]
        for node, is_allowed in zip(nodes, mask, strict=True):
            if node is None:
                yield ActionFeatures(float(is_allowed))
                continue
            server, source = self._servers.get(node), request.placement.get(module)
            move = request.move(module, node) if self._is_migration else None
            yield ActionFeatures(
                1.0,
                _scaled(alone[node] - least, unit),
                _scaled(together[node] - least_together, unit),
                float(node == costs.controller),
                min(1.0, self._chances.get(node, 0.0)),
                siblings.count(node) / max(1, len(siblings)),
                _scaled(server.free_slots, 4) if server else 0.0,
                _scaled(server.busy, 0.5) if server else 0.0,
                _scaled(request.link_mbps(source or costs.controller, node), 100),
                _scaled(move.transfer_s, 10) if move else 0.0,
                _scaled(move.pause_s, 0.2) if move else 0.0,
            )


def _scaled(value: float, half: float) -> float:
    """From 0 to 1, and 0.5 at `half`."""
    return 1 - half / (half + max(0.0, value))
