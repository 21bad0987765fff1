"""One container as the engine knows it: started, scaled to its instances, and retired when idle."""

from collections import deque
from collections.abc import Callable

from edge_node.engines.context import Context
from edge_node.engines.events import Provide, Retire, ToModule
from edge_node.runtimes.interface import ModuleKey
from fogtrail.agenda import Alarm
from fogtrail.modules.protocol import Load, ModuleRequest, Run

# An unused container is kept this long, for a user who turns back or the next one to come.
IDLE_S = 20.0


class ProvidedContainer:
    """A container that the runtime is asked to provide, the instances in it, and the requests that it owes.

    It holds no state that the instances do not mirror. `on_no_start` is called if it takes too long to start.
    """

    def __init__(
        self, context: Context, key: ModuleKey, on_no_start: Callable[[ModuleKey, str], None]
    ) -> None:
        self.key, self.is_ready, self.is_provided = key, False, False
        # The numbers of its instances. A dictionary, so that their order is the same in every run.
        self.numbers: dict[int, None] = {}
        # The instance of each unanswered request and whether it is a `Run`, oldest first.
        self.owed: deque[tuple[int, bool]] = deque()
        # Since when it has been working on the oldest.
        self.busy_since = 0.0
        # How often it has died since it last finished a task.
        self.deaths = 0
        self._context, self._on_no_start = context, on_no_start
        self._idle = Alarm(context.agenda, self.retire)
        self._starting = Alarm(context.agenda, self._start_timed_out)

    @property
    def running_for(self) -> int | None:
        """Requests are answered in order, so the oldest unanswered one is what it is doing."""
        return self.owed[0][0] if self.owed and self.owed[0][1] else None

    def send(self, request: ModuleRequest) -> None:
        if not self.is_ready:
            return
        if isinstance(request, (Run, Load)):
            if not self.owed:
                self.busy_since = self._context.now
            self.owed.append((request.instance, isinstance(request, Run)))
        self._context.agenda.emit(ToModule(self.key, request))

    def answered(self, number: int, *, was_run: bool) -> None:
        if (number, was_run) in self.owed:
            self.owed.remove((number, was_run))
            self.busy_since = self._context.now
            if was_run:
                self.deaths = 0

    def scale(self, *, is_wanted_empty: bool = False) -> None:
        context, count = self._context, len(self.numbers)
        if count or is_wanted_empty:
            self._idle.cancel()
            if not self.is_provided:
                self.is_provided = True
                self._starting.set(context.settings.timing.start_s)
        elif self.is_provided:
            self._idle.set(IDLE_S)
        if self.is_provided:
            app = context.settings.catalogue[self.key[0]]
            share = count * app.demand_mips(self.key[1]) / context.node.mips
            context.agenda.emit(Provide(self.key, count * app.modules[self.key[1]].ram_mb, share))

    def mark_ready(self) -> None:
        self.is_ready = True
        self._starting.cancel()

    def mark_down(self) -> None:
        self.is_ready = self.is_provided = False
        self.owed.clear()
        self._idle.cancel()
        self._starting.cancel()

    def retire(self) -> None:
        if self.is_provided:
            self.mark_down()
            self._context.agenda.emit(Retire(self.key))

    def _start_timed_out(self) -> None:
        self._context.agenda.emit(Retire(self.key))
        reason = (
            "it did not start in time. Raise `timing.start_s` if this machine, or its model, is only slow."
        )
        self._on_no_start(self.key, reason)
