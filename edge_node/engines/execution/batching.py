"""Keeps a user's tasks together on their way through a busy node, since a batch costs little more than one task."""

from collections.abc import Callable

from fogtrail.agenda import Alarm, Clock

# A module that takes less than this for a task costs less than the daemon's own handling of that task.
QUICK_MICROS = 300


class TaskBatcher:
    """One user's instances on one node. Only quick ones are waited for: a slow one works beside the others.

    Left alone, a backlog spreads over the modules' queues, a task in each, and none of it is batched. So an
    instance waits while one further down the graph is at work, which happens only if the daemon has fallen a
    sensor interval behind.
    """

    def __init__(self, clock: Clock) -> None:
        # For each quick instance that is at work, the number of its schedule.
        self.depths: list[int] = []
        self._postponed: dict[Callable[[], None], None] = {}
        self._alarm = Alarm(clock, self._resume)

    def enter(self, depth: int) -> None:
        self.depths.append(depth)

    def leave(self, depth: int) -> None:
        self.depths.remove(depth)
        if self._postponed:
            self._alarm.set(0)

    def postpone(self, action: Callable[[], None]) -> None:
        """Until an instance has finished, if any is at work, and the outputs that stay here are delivered."""
        self._postponed[action] = None
        if not self.depths:
            self._alarm.set(0)

    def _resume(self) -> None:
        actions, self._postponed = self._postponed, {}
        for action in actions:
            action()
