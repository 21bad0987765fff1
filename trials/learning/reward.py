"""The reward of each step: minus the latency of the tasks that it saw served, as their part of the episode's mean."""

from collections import Counter

from trials.simulation.simulator.accounts import TaskRun
from trials.simulation.simulator.simulation import Simulation


class LatencyReward:
    """One episode's rewards. A task that is lost counts as `worst_ms`, so that serving nobody never pays."""

    def __init__(self, simulation: Simulation, worst_ms: float) -> None:
        self._simulation, self._worst_ms = simulation, worst_ms
        self._runs_counted: Counter[str] = Counter()
        self._given = 0.0

    def so_far(self) -> float:
        simulation, total_ms = self._simulation, 0.0
        for device, account in simulation.accounts.items():
            account.advance(simulation.timeline.now - simulation.zero_s)
            total_ms += sum(map(self._total_ms, account.runs[self._runs_counted[device] :]))
            self._runs_counted[device] = len(account.runs)
        reward = -total_ms / max(1, sum(account.tasks for account in simulation.accounts.values()))
        self._given += reward
        return reward

    def at_the_end(self) -> float:
        """With what the simulator knows only then: the losses, and a fluid's jitter and waits on links."""
        accounts = self._simulation.accounts.values()
        runs = [run for account in accounts for run in account.runs]
        lost = sum(loss.tasks for account in accounts for loss in account.losses)
        total_ms = sum(map(self._total_ms, runs)) + lost * self._worst_ms
        return -total_ms / max(1, lost + sum(run.tasks for run in runs)) - self._given

    def _total_ms(self, run: TaskRun) -> float:
        first_ms, step_ms = (
            (run.price.latency_s + run.wait_s + run.link_wait_s) * 1000,
            run.wait_step_s * 1000,
        )
        if not step_ms:
            return run.tasks * min(self._worst_ms, first_ms)
        return sum(min(self._worst_ms, first_ms + index * step_ms) for index in range(run.tasks))
