"""Plays one seed: its faults, then calm, then the devices leave."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterator

from fogtrail.protocol.records import Event
from trials.simulation.faults import invariants, progress
from trials.simulation.faults.patterns import BEGINS_S, FaultSchedule
from trials.simulation.faults.rig import Rig
from trials.simulation.faults.scenario import pattern_of, scenario
from trials.simulation.faults.unreliable_network import UnreliableNetwork

# Once the faults have ended, results are current again within so many seconds, plus so many times the bytes over
# the rate: once to restore, once for the new backups, and once for a move that was under way.
RECOVERY_S, RECOVERY_TRANSFERS = 10.0, 3
# Likewise until the last move has ended, and the last backup is where it belongs.
_SETTLE_S, _SETTLE_TRANSFERS = 120.0, 10
_CURRENT_S = 2.0
_CHECK_EVERY_S = 0.25


@dataclasses.dataclass
class SeedOutcome:
    seed: int
    problems: list[str]
    # How often each kind of record came, to show what the seeds exercise.
    happened: Counter[str]
    # The time that it took to recover, as a share of what it was allowed.
    recovery_share: float = 0.0


class FaultRun:
    """One seed on a rig, with the invariants that are checked along the way."""

    def __init__(self, seed: int) -> None:
        story = scenario(seed)
        self._seed, self._transfer_s = seed, story.transfer_s
        self.rig = Rig(story.site, story.walks, story.function, UnreliableNetwork)
        assert isinstance(self.rig.network, UnreliableNetwork)
        self.chaos = self.rig.network
        self._schedule = FaultSchedule(pattern_of(seed), story, self.rig, self.chaos)
        self._problems: list[str] = []

    def play(self) -> SeedOutcome:
        rig, schedule = self.rig, self._schedule
        schedule.begin()
        rig.timeline.at(BEGINS_S, rig.begin, schedule.ends_s - BEGINS_S)
        self._check_always()
        rig.run(schedule.ends_s)
        if schedule.steady_from_s is not None:
            self._problems += progress.steady(rig, schedule.steady_from_s)
        recovery_share = self._recover()
        if not self._problems:
            self._await(invariants.settled)
        if not self._problems:
            has_lost_state = schedule.may_lose_state and rig.events("state-lost")
            self._problems += (invariants.accounted_for if has_lost_state else invariants.exact)(rig)
        if pattern_of(self._seed) == "slow-links":
            self._problems += progress.never_short_of_room(rig)
        if not self._problems:
            rig.leave()
            self._await(invariants.released)
        kinds = (
            record.kind if isinstance(record, Event) else type(record).__name__ for record in rig.records
        )
        return SeedOutcome(self._seed, self._problems, Counter(kinds), recovery_share)

    def _recover(self) -> float:
        """The sensors go on meanwhile, since a backlog that only shrinks without them is no recovery."""
        rig, allowed_s = self.rig, RECOVERY_S + RECOVERY_TRANSFERS * self._transfer_s
        for second in range(1, int(allowed_s) + 1):
            rig.sense(1.0)
            rig.run(1.0)
            if second >= _CURRENT_S and not any(progress.caught_up(rig, _CURRENT_S)):
                return second / allowed_s
        late = f"no progress: {allowed_s:.0f} s after the faults"
        self._problems += (f"{late}, {problem}" for problem in progress.caught_up(rig, _CURRENT_S))
        return 1.0

    def _check_always(self) -> None:
        if not self._problems:
            self._problems += invariants.always(self.rig)
            self.rig.timeline.after(_CHECK_EVERY_S, self._check_always)

    def _await(self, invariant: Callable[[Rig], Iterator[str]]) -> None:
        most_s = _SETTLE_S + _SETTLE_TRANSFERS * self._transfer_s
        if not self.rig.run_until(lambda: not any(invariant(self.rig)), most_s):
            self._problems += invariant(self.rig)


def play(seed: int) -> SeedOutcome:
    try:
        return FaultRun(seed).play()
    except Exception as error:
        return SeedOutcome(seed, [f"an engine raised {error!r}"], Counter())
