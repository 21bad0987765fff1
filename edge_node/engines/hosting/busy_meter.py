"""How much of its time a node really spends in modules, for its neighbours' policies."""

from collections.abc import Callable

from edge_node.engines.context import Context
from fogtrail.agenda import Alarm
from fogtrail.modules.protocol import Loaded, Ran

_PERIOD_S = 2.0
# A smaller change is not worth an advert to every neighbour.
_STEP = 0.05


class BusyMeter:
    """Seconds spent in modules each second, by the containers' own timings. None until a task has run."""

    def __init__(self, context: Context, on_change: Callable[[], None]) -> None:
        self.busy: float | None = None
        self._context, self._on_change = context, on_change
        self._micros, self._since = 0, 0.0
        self._alarm = Alarm(context.agenda, self._measure)

    def count(self, reply: Loaded | Ran) -> None:
        if isinstance(reply, Ran):
            if self._alarm.entry is None:
                self._begin()
            for outcome in reply.outcomes:
                self._micros += outcome.micros

    def _begin(self) -> None:
        self._micros, self._since = 0, self._context.now
        self._alarm.set(_PERIOD_S)

    def _measure(self) -> None:
        busy = round(self._micros / 1e6 / (self._context.now - self._since), 3)
        if self.busy is None or abs(busy - self.busy) >= _STEP * max(1.0, busy):
            self.busy = busy
            self._on_change()
        if self._micros:
            self._begin()
