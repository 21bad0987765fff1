"""Puts every device's tasks on the simulated links: as a fluid where they hardly queue, and one by one elsewhere."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

from fogtrail.application import Application
from fogtrail.network import demand
from fogtrail.network.model import HUB
from fogtrail.network.shared_link import SharedLink, wire_bytes
from fogtrail.protocol.records import LinkStatus
from fogtrail.site import Site
from trials.simulation.simulator.accounts import Account, Price
from trials.simulation.simulator.fair_shares import FairShares
from trials.simulation.simulator.journey import IdleTimes, Journey
from trials.simulation.simulator.link_load import Demand, LinkLoad
from trials.simulation.simulator.links import SimulatedNetwork
from trials.simulation.simulator.task_sender import TaskSender
from trials.simulation.virtual.timeline import Timeline

# Tasks are sent one by one over a link that is asked for this share of its time. That is exact but slow, so on a
# site with many tasks they stay a fluid, and the link's time is divided among the users anew at each step.
_BUSY_SHARE, _MANY_TASKS_PER_S, _DIVIDE_EVERY_S = 0.1, 500, 1.0
# They go back to being a fluid only well below that, or a link at the limit would change at every step.
_CALM = 0.9
# A user who takes less of a link than this is left out of its load, and a link less busy than that has no status.
_LEAST_SHARE, _LEAST_REPORTED = 1e-4, 1e-3
# A fluid's price is kept until its radio's rate has changed by this share.
_RATE_STEP = 0.1
_MEASURED_DELAY_STEP_S = 0.25


def is_large(site: Site) -> bool:
    """Whether it has too many tasks for any to be sent one by one."""
    return sum(site.applications[walker.app].rate_hz for walker in site.walkers) > _MANY_TASKS_PER_S


@dataclass
class _User:
    id: str
    app: Application
    account: Account
    sender: TaskSender
    journey: Journey | None = None
    is_paused: bool = False
    demands: dict[SharedLink, Demand] = field(default_factory=dict)
    # The radio as it was at the last pricing: its link, and a byte's time on it.
    priced_radio: tuple[SharedLink, float] | None = None


def _is_falling_behind(account: Account) -> bool:
    return account.price is not None and account.price.pace_s > account.interval_s


class Traffic:
    """Keeps each account's price, and each link's load, in step with the journeys and the radios."""

    def __init__(self, site: Site, network: SimulatedNetwork, timeline: Timeline) -> None:
        self.loads: dict[SharedLink, LinkLoad] = {}
        self._site, self._network, self._timeline = site, network, timeline
        self._users: dict[str, _User] = {}
        self._zero_s = self._status_at = 0.0
        self._is_large = is_large(site)
        self._shares = FairShares()
        # On a large site, the links that are busy. A dictionary, so that their order is the same in every run.
        self._contended: dict[LinkLoad, None] = {}
        network.on_link_change = self._link_changed

    def begin(self, accounts: Mapping[str, Account], *, has_varying_delays: bool) -> None:
        """The accounts' time 0 is now."""
        self._zero_s = self._status_at = now = self._timeline.now
        for link in self._network.model.links.values():
            link.status(now, 1.0)
        for place, walker in enumerate(self._site.walkers):
            app, account = self._site.applications[walker.app], accounts[walker.id]
            phase_s = min(account.interval_s, 1.0) * place / len(accounts)
            on_calm = partial(self._consider_calm, walker.id)
            sender = TaskSender(self._network, self._timeline, account, app, now, phase_s, on_calm)
            self._users[walker.id] = _User(walker.id, app, account, sender)
            if self._is_never_fluid(self._users[walker.id]):
                sender.switch(True)
        if self._is_large:
            self._timeline.after(0.0, self._divide)
        if has_varying_delays:
            self._reprice_all()

    def serve(self, device: str, journey: Journey | None, *, is_paused: bool) -> None:
        """From now on its tasks take this way; or, with None, they wait."""
        user = self._users[device]
        user.journey, user.is_paused = journey, is_paused
        self._reprice(user)

    def is_served(self, device: str) -> bool:
        account = self._users[device].account
        is_over = self._timeline.now - self._zero_s > account.due_s(account.tasks)
        return account.price is not None and not is_over

    def latency_ms(self, device: str) -> float | None:
        """What its results take just now. None while it gets none."""
        user = self._users.get(device)
        if user is None or user.account.price is None:
            return None
        account, latency_s = user.account, user.account.price.latency_s
        if user.sender.is_on:
            latency_s += user.sender.wait_s
        elif _is_falling_behind(account):
            account.advance(self._timeline.now - self._zero_s)
            for run in account.runs[-1:]:
                latency_s += run.wait_s + run.wait_step_s * (run.tasks - 1)
        return max(0.0, latency_s * 1000)

    def last_progress(self, device: str) -> float | None:
        """When one of its tasks last got through, if others are still on the links or on their way there."""
        user = self._users[device]
        sender, account = user.sender, user.account
        is_busy = sender.is_busy or (sender.is_on and account.price is not None and account.has_more)
        return sender.progressed_at if is_busy else None

    def close(self, device: str) -> None:
        user = self._users[device]
        user.sender.close()
        user.account.close()
        user.account.runs.sort(key=lambda run: run.seq)
        self._set_demands(user, {})

    def statuses(self) -> Iterator[LinkStatus]:
        """Of each link's use since the last call. Their times count from the first task."""
        now = self._timeline.now
        period_s, self._status_at = now - self._status_at, now
        for link in self._network.model.links.values() if period_s > 0 else ():
            load = self.loads.get(link)
            status = load.status(now, period_s) if load else link.status(now, period_s)
            if status and status.utilisation >= _LEAST_REPORTED:
                status.t -= self._zero_s
                yield status

    def _link_changed(self, device: str) -> None:
        user = self._users.get(device)
        if user is None or user.journey is None:
            return
        legs, priced = self._network.model.path(device, HUB).legs(self._timeline.now), user.priced_radio
        is_same = legs and priced and legs[0].link is priced[0]
        if not (legs and priced and is_same and abs(legs[0].seconds_per_byte / priced[1] - 1) < _RATE_STEP):
            self._reprice(user)

    def _reprice_all(self) -> None:
        for user in self._users.values():
            self._reprice(user)
        self._timeline.after(_MEASURED_DELAY_STEP_S, self._reprice_all)

    def _reprice(self, user: _User) -> None:
        if user.account.is_closed:
            return
        now, journey, own = self._timeline.now, user.journey, self._network.model.path(user.id, HUB)
        times, legs = journey and journey.idle_times(now), own.legs(now)
        user.priced_radio = (legs[0].link, legs[0].seconds_per_byte) if legs else None
        if journey and legs is None and own.usable_at < math.inf:
            self._timeline.at(own.usable_at, self._link_changed, user.id)
        busy = self._set_demands(user, self._demands(user, times) if times else {})
        if busy and not user.sender.is_on:
            user.sender.switch(True)
            self._set_demands(user, user.demands)
        price = self._price(user, journey, times) if journey and times else None
        user.account.change(now - self._zero_s, price, is_paused=user.is_paused)
        user.sender.journey = journey if times else None
        user.sender.send_held()
        for load in busy:
            for other in [self._users[name] for name in load.demands]:
                if not other.sender.is_on:
                    self._reprice(other)

    def _divide(self) -> None:
        now, users = self._timeline.now, self._users
        for load in list(self._contended):
            load.count(now)
            if load.offered_share < _CALM * _BUSY_SHARE:
                load.carried_share = self._contended.pop(load)
        for user in users.values():
            # Only a backlog that is being cleared may have ended by now.
            if user.account.has_backlog and not _is_falling_behind(user.account):
                user.account.advance(now - self._zero_s)

        def is_behind(name: str) -> bool:
            return users[name].account.has_backlog or _is_falling_behind(users[name].account)

        for name in self._shares.divide(self._contended, is_behind):
            user, price = users[name], users[name].account.price
            if price and price.journey:
                pace_s = self._pace_s(user, price.journey)
                # The pace matters only to a backlog, or if it makes one.
                matters = user.account.has_backlog or max(pace_s, price.pace_s) > user.account.interval_s
                if matters and not math.isclose(pace_s, price.pace_s, rel_tol=0.01):
                    user.account.change(
                        now - self._zero_s, price._replace(pace_s=pace_s), is_paused=user.is_paused
                    )
        self._timeline.after(_DIVIDE_EVERY_S, self._divide)

    def _pace_s(self, user: _User, journey: Journey) -> float:
        """No link holds a fluid's backlog back, so the slowest one sets its pace here."""
        if user.app.sensor.max_in_flight is not None:
            return 0.0
        speed = math.inf if user.sender.is_on else self._shares.speed(user.id, user.demands)
        return max(journey.pace_s, user.account.interval_s / speed)

    def _is_never_fluid(self, user: _User) -> bool:
        """A trace gives each task a time of its own, and whether a reading is skipped depends on the last one's."""
        return self._network.model.is_traced(user.id) or user.app.sensor.max_in_flight is not None

    def _consider_calm(self, device: str) -> None:
        user = self._users[device]
        if self._is_never_fluid(user) or user.sender.wait_s > self._site.links.queue_ms / 1000:
            return
        for link in user.demands:
            if self.loads[link].offered_share >= _CALM * _BUSY_SHARE:
                return
        user.sender.switch(False)
        self._reprice(user)

    def _demands(self, user: _User, times: IdleTimes) -> dict[SharedLink, Demand]:
        rate_hz, sums = user.app.rate_hz, dict[SharedLink, Demand]()
        if (most := user.app.sensor.max_in_flight) and user.journey:
            cycle_s = math.ceil(times.latency_s * rate_hz) / rate_hz
            rate_hz = 1 / max(1 / rate_hz, cycle_s / most, user.journey.pace_s)
        messages = [(link, takes_s, size, rate_hz) for link, takes_s, size in times.messages]
        if user.priced_radio:
            link, size = user.priced_radio[0], wire_bytes(demand.telemetry_bytes(user.app))
            messages.append((link, size * user.priced_radio[1], size, 1 / demand.TELEMETRY_EVERY_S))
        for link, takes_s, size, per_s in messages:
            if (share := takes_s * per_s) >= _LEAST_SHARE:
                known = sums.get(link, (0.0, 0.0, 0.0))
                sums[link] = Demand(known[0] + share, known[1] + share * takes_s, known[2] + size * per_s)
        return sums

    def _set_demands(self, user: _User, demands: dict[SharedLink, Demand]) -> list[LinkLoad]:
        """Gives those of its links over which tasks are to be sent one by one."""
        now, busy = self._timeline.now, []
        for link in user.demands:
            if link not in demands:
                self.loads[link].set(now, user.id, None, is_fluid=False)
        user.demands = demands
        for link, part in demands.items():
            load = self.loads.get(link) or self.loads.setdefault(link, LinkLoad(link, now))
            load.set(now, user.id, part, is_fluid=not user.sender.is_on)
            if load.offered_share >= _BUSY_SHARE and self._is_large:
                self._contended[load] = None
            elif load.offered_share >= _BUSY_SHARE:
                busy.append(load)
        return busy

    def _price(self, user: _User, journey: Journey, times: IdleTimes) -> Price:
        model, is_fluid = self._site.model, not user.sender.is_on
        idle_s = max(0.0, times.latency_s - journey.computing_s - times.radio_s)
        energy_j = (
            journey.computing_s * model.cpu_w + times.radio_s * model.transmit_w + idle_s * model.idle_w
        )
        return Price(
            journey.controller,
            times.latency_s,
            energy_j,
            times.module_s,
            times.queue_s,
            self._pace_s(user, journey),
            times.latency_s,
            journey.paper_s,
            journey.paper_j,
            journey,
            times.critical_hops if is_fluid else (),
            user.demands if is_fluid else None,
        )
