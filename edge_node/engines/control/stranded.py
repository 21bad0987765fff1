"""Instances of which no copy answers: they are waited for, since silence is no evidence that state is gone."""

from edge_node.engines.context import Context
from edge_node.engines.control.plan_replication import PlanReplication
from fogtrail.protocol.plan import Assignment

# A wait of this many times `silence_s` is reported, and the device is then sent to try other controllers as often.
_LONG_SILENCES = 2


class StrandedInstances:
    """The instances of one plan whose owner and backup are both out of reach, and since when.

    The wait ends when a copy answers, when every node that could hold the state has shown that it does not, or
    after the site's `timing.give_up_s`, if it sets one.
    """

    def __init__(self, context: Context, replication: PlanReplication) -> None:
        self._context, self._replication = context, replication
        self._since: dict[str, float] = {}
        self._reported: set[str] = set()
        self._long_s = _LONG_SILENCES * context.settings.timing.silence_s
        self._redirect_at, self._redirects = 0.0, 0

    def __bool__(self) -> bool:
        return bool(self._since)

    @property
    def reported(self) -> tuple[str, ...]:
        return tuple(sorted(self._reported))

    def waits_for(self, module: str, entry: Assignment) -> bool:
        """False once the instance must start again with no state."""
        context, give_up_s = self._context, self._context.settings.timing.give_up_s
        waited_s = context.now - self._since.setdefault(module, context.now)
        holders = self._possible_holders(entry)
        if not holders or (give_up_s is not None and waited_s >= give_up_s):
            return False
        if waited_s >= self._long_s and module not in self._reported:
            self._reported.add(module)
            device = self._replication.plan.device
            ending = "until one answers" if give_up_s is None else f"for up to {give_up_s:g} s"
            text = (
                f"{context.id} cannot reach {' or '.join(holders)}, where the state of {device}'s `{module}` is, so "
                f"its tasks wait {ending}. Check their links and power. To go on without that state, restart "
                "those nodes, or the walker's client."
            )
            context.note("state-unreachable", text, "warning", device, module=module)
        return True

    def end(self, module: str, *, has_returned: bool) -> None:
        since = self._since.pop(module, None)
        if since is None or module not in self._reported:
            return
        self._reported.discard(module)
        if has_returned:
            context, device = self._context, self._replication.plan.device
            text = (
                f"the state of {device}'s `{module}` is within reach again, after {context.now - since:.0f} s"
            )
            context.note("state-reachable", text, "info", device, module=module)

    def other_controller(self, beyond_reach: list[str]) -> str | None:
        """Takes the nodes that the device senses and this node cannot reach. They may be on the state's side."""
        if not (self._reported and beyond_reach) or self._context.now < self._redirect_at:
            return None
        self._redirect_at, self._redirects = self._context.now + self._long_s, self._redirects + 1
        return beyond_reach[(self._redirects - 1) % len(beyond_reach)]

    def _possible_holders(self, entry: Assignment) -> list[str]:
        replication, successor = self._replication, entry.next_backup
        copies = [copy for copy in (entry.owner, *entry.backups) if replication.state(copy) is None]
        if entry.former and replication.state(entry.former) in (None, "starting"):
            copies.append(entry.former)
        if successor and replication.is_alive(successor) and not replication.has_answered(successor.node):
            copies.append(successor)
        return sorted({copy.node for copy in copies})
