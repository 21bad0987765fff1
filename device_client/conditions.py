"""The events that tell when a walker loses or regains its position, or its coverage."""

from fogtrail.protocol.records import Event


class Conditions:
    """What was last said of a walker's fix and coverage. It is taken to start with both."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._has_fix = self._is_covered = True

    def changes(
        self, now: float, *, is_covered: bool, has_fix: bool = True, problem: str | None = None
    ) -> list[Event]:
        """`problem` is why there is no fix. Without one, coverage is not known to be lost."""
        device, events = self._device, []
        is_covered = is_covered or not has_fix
        if has_fix != self._has_fix:
            events.append(
                Event(now, "fix", f"{device} has a position again", "info", device)
                if has_fix
                else Event(now, "no-fix", f"{device} has no position: {problem}", "warning", device)
            )
        if is_covered != self._is_covered:
            events.append(
                Event(now, "coverage", f"{device} is in coverage again", "info", device)
                if is_covered
                else Event(now, "no-coverage", f"{device} is out of coverage", "warning", device)
            )
        self._has_fix, self._is_covered = has_fix, is_covered
        return events
