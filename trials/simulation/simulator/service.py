"""Follows where, and whether, each device's tasks are being served, and tells the traffic and the checkpoints."""

from collections import defaultdict
from collections.abc import Mapping

from fogtrail.application import Application
from fogtrail.routes import DEVICE
from trials.simulation.simulator.accounts import Account
from trials.simulation.simulator.checkpoints import Checkpoints
from trials.simulation.simulator.nodes import SimulatedNode
from trials.simulation.simulator.pricing import Pricing
from trials.simulation.simulator.traffic import Traffic
from trials.simulation.simulator.walkers import SimulatedDevice

# The controller, and each module's node in the graph's order; None for a module that nobody serves.
_State = tuple[str | None, tuple[str | None, ...]]


class ServiceTracker:
    """A tracker of which instances serve each device."""

    def __init__(
        self,
        pricing: Pricing,
        traffic: Traffic,
        checkpoints: Checkpoints,
        nodes: Mapping[str, SimulatedNode],
        devices: Mapping[str, SimulatedDevice],
    ) -> None:
        self.accounts: dict[str, Account] = {}
        self._pricing, self._nodes, self._devices = pricing, nodes, devices
        self._traffic, self._checkpoints = traffic, checkpoints
        self._states: dict[str, _State] = {}
        # Dictionaries for sets, so that the order never depends on the hash seed.
        self._users: dict[str, dict[str, float]] = defaultdict(dict)

    def review(self, device: str, *, routes_changed: bool = False) -> None:
        if device not in self.accounts:
            return
        plan = None if self.accounts[device].is_closed else self._devices[device].session.attachment.plan
        self._checkpoints.follow(device, self._app(device), plan)
        before, state = self._states.get(device), self._state(device)
        if state != before or routes_changed:
            self._states[device] = state
            is_shared = self._pricing.site.model.contention
            for user in self._shift_load(device, before, state) if is_shared else (device,):
                self._price(user)

    def _app(self, device: str) -> Application:
        return self._pricing.site.applications[self._devices[device].walker.app]

    def _state(self, device: str) -> _State:
        attachment = self._devices[device].session.attachment
        plan = attachment.plan
        if plan is None or not plan.deployed or plan.closed:
            return None, ()

        def server(module: str) -> str | None:
            if module not in plan.modules:
                return DEVICE
            # Where two copies run side by side, the newer is the one to stay.
            for copy in reversed(plan.modules[module].running_copies):
                if self._nodes[copy.node].serves(device, module, copy):
                    return copy.node
            return None

        return attachment.controller, tuple(map(server, self._app(device).order))

    def _price(self, device: str) -> None:
        (controller, nodes), app, journey = self._states[device], self._app(device), None
        placement = {module: node for module, node in zip(app.order, nodes, strict=False) if node}
        is_paused = controller is not None and None in nodes
        if controller is not None and not is_paused:
            journey = self._pricing.journey(device, app, controller, placement)
        self._traffic.serve(device, journey, is_paused=is_paused)

    def _shift_load(self, device: str, before: _State | None, state: _State) -> dict[str, None]:
        """Gives the users whose share of a CPU has changed."""
        app, concerned = self._app(device), {device: None}
        for node in dict.fromkeys((*(before[1] if before else ()), *state[1])):
            if node is not None and node != DEVICE:
                users = self._users[node]
                here = [module for module, host in zip(app.order, state[1], strict=False) if host == node]
                mips, turns = app.rate_hz * sum(app.mi[module] for module in here), self._pricing.turns[node]
                users[device] = 0.0 if app.sensor.max_in_flight else mips
                if app.sensor.max_in_flight:
                    turns[device] = min(1.0, mips / self._pricing.site.node[node].mips)
                if node not in state[1]:
                    del users[device]
                    turns.pop(device, None)
                self._pricing.demand_mips[node] = sum(users.values())
                concerned |= dict.fromkeys(users)
        return concerned
