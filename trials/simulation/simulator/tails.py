"""Gives the tasks that were priced as a fluid their waits on the links, and their jitter, each by a draw."""

import math
import random
from bisect import bisect_right
from collections.abc import Iterator, Mapping

from fogtrail.network.shared_link import SharedLink
from fogtrail.network.stream import jitter_shape
from fogtrail.site import Site
from trials.simulation.simulator.accounts import Account, TaskRun
from trials.simulation.simulator.link_load import LinkLoad

# A larger trial gives one draw to several consecutive tasks, so that its tables stay small.
_MOST_DRAWS = 60_000
# A link on which no wait is as long as this is taken to be idle.
_LEAST_WAIT_S = 0.0005


def add_tails(
    site: Site, accounts: Mapping[str, Account], loads: Mapping[SharedLink, LinkLoad], zero_s: float
) -> None:
    """Splits the accounts' runs. `zero_s` is their time 0 on the links' clock."""
    busy = {link: load for link, load in loads.items() if _can_delay(load)}
    runs = [run for account in accounts.values() for run in account.runs]
    # Tasks whose waits rise or fall each get a row of their own, too.
    tasks = sum(run.tasks for run in runs if busy or site.links.jitter_ms or run.wait_step_s)
    tasks_per_draw = math.ceil(tasks / _MOST_DRAWS) or 1
    for device, account in accounts.items():
        tail = _Tail(site, device, account, busy, zero_s)
        account.runs = [part for run in account.runs for part in tail.split(run, tasks_per_draw)]


def _can_delay(load: LinkLoad) -> bool:
    is_shared = any(each.users > 1 and each.burst_s > each.share * _LEAST_WAIT_S for each in load.history)
    return is_shared or any(free_at - now > _LEAST_WAIT_S for now, free_at in load.link.history or ())


class _Tail:
    """One device's draws."""

    def __init__(
        self, site: Site, device: str, account: Account, busy: Mapping[SharedLink, LinkLoad], zero_s: float
    ) -> None:
        self._account, self._busy, self._zero_s = account, busy, zero_s
        self._jitter_s, self._random = (
            site.links.jitter_ms / 1000,
            random.Random(f"{site.seed}/{device}/tail"),
        )
        # When the task before got its result, since results come in order.
        self._delivered_s = -math.inf

    def split(self, run: TaskRun, tasks_per_draw: int) -> Iterator[TaskRun]:
        price, account = run.price, self._account
        loads = [self._busy[leg.link] for _, legs in price.hops for leg in legs if leg.link in self._busy]
        if not (loads or (self._jitter_s and price.hops) or (run.wait_step_s and tasks_per_draw > 1)):
            yield run
            return
        for first in range(0, run.tasks, tasks_per_draw):
            tasks = min(tasks_per_draw, run.tasks - first)
            wait_s = run.wait_s + (first + (tasks - 1) / 2) * run.wait_step_s
            left_s = account.due_s(run.seq + first) + wait_s
            # At any moment of its interval, since real sensors are not in step with anything.
            at = self._zero_s + left_s + self._random.random() * min(1.0, tasks * account.interval_s)
            extra_s = sum(self._wait_s(load, run, at) for load in loads)
            for delay_s, _ in price.hops if self._jitter_s else ():
                extra_s += self._random.gammavariate(*jitter_shape(delay_s, self._jitter_s)) - delay_s
            if tasks_per_draw == 1 and price.hops:
                self._delivered_s = max(self._delivered_s, left_s + price.latency_s + extra_s)
                extra_s = self._delivered_s - left_s - price.latency_s
            yield TaskRun(
                run.seq + first, tasks, price, wait_s, 0.0, run.interrupted, run.link_wait_s + extra_s
            )

    def _wait_s(self, load: LinkLoad, run: TaskRun, at: float) -> float:
        """Behind what was sent piece by piece, and behind the messages of the other users who are a fluid."""
        queue = load.link.history or []
        index = bisect_right(queue, (at, math.inf))
        wait_s = max(0.0, queue[index - 1][1] - at) if index else 0.0
        index = bisect_right(load.history, (at, math.inf))
        fluid, own = load.history[max(0, index - 1)], (run.price.demands or {}).get(load.link)
        share, burst_s = fluid.share - (own.share if own else 0), fluid.burst_s - (own.burst_s if own else 0)
        if share > 1e-6 and burst_s > 0:
            # As in an M/D/1 queue, it finds a geometric number of messages, each partly sent. Here each of the
            # others sends at a steady pace, and so has no more than one there.
            for _ in range(fluid.users - bool(own)):
                if self._random.random() >= share:
                    break
                wait_s += self._random.random() * burst_s / share
        return wait_s
