"""One container for each module: started, scaled to its instances, restarted, and retired when idle."""

import itertools
from collections import deque
from typing import Protocol

from edge_node.engines.context import Context
from edge_node.engines.events import Provide, Retire, ToModule
from edge_node.runtimes.interface import ModuleKey
from fogtrail.agenda import Alarm
from fogtrail.modules.hints import with_hints
from fogtrail.modules.protocol import Close, Loaded, ModuleRequest, Ran, Run
from fogtrail.services.protocol import Ended

# An unused container is kept this long, for a user who turns back or the next one to come.
IDLE_S = 20.0
# A container that dies this often without finishing a task is given up.
_MOST_DEATHS = 5


class ContainerUser(Protocol):
    """An instance, as its container sees it."""

    def container_ready(self) -> None: ...

    def container_replied(self, reply: Loaded | Ran) -> None: ...

    def container_died(self, reason: str, *, was_running_us: bool) -> None: ...

    def fail(self, reason: str) -> None: ...


class ModuleContainer:
    """The engine's side of one module's container, which all its users on this node share.

    It runs while an instance or a backup wants it. It holds no state that the instances do not mirror.
    """

    def __init__(self, context: Context, key: ModuleKey) -> None:
        self.key, self.is_ready, self.is_provided = key, False, False
        self.module = context.settings.catalogue[key[0]].modules[key[1]]
        self.users: dict[int, ContainerUser] = {}
        # Backups that want it running, so that a restore need not wait for it.
        self._backups = 0
        self._context = context
        self._numbers = itertools.count(1)
        # Requests are answered in order, so the oldest unanswered one is what a dying container was doing.
        self._runs: deque[int] = deque()
        self._deaths = 0
        self._idle = Alarm(context.agenda, self._retire)
        self._starting = Alarm(context.agenda, self._start_timed_out)
        # For the node's status: time spent in the module, tasks run, and time spent replaying for backups.
        self.micros = self.tasks = self.replay_micros = 0

    def join(self, user: ContainerUser) -> int:
        number = next(self._numbers)
        self.users[number] = user
        self._scale()
        return number

    def leave(self, number: int) -> None:
        del self.users[number]
        self.send(Close(number))
        self._scale()

    def keep_running(self, change: int) -> None:
        self._backups += change
        if not self.users:
            self._scale()

    def send(self, request: ModuleRequest) -> None:
        if self.is_ready:
            if isinstance(request, Run):
                self._runs.append(request.instance)
            self._context.agenda.emit(ToModule(self.key, request))

    def became_ready(self) -> None:
        if self.is_provided and not self.is_ready:
            self.is_ready = True
            self._starting.cancel()
            for user in list(self.users.values()):
                user.container_ready()

    def replied(self, reply: Loaded | Ran) -> None:
        if isinstance(reply, Ended):
            self._service_ended(reply)
            return
        if isinstance(reply, Ran) and reply.instance in self._runs:
            self._runs.remove(reply.instance)
            self._deaths = 0
        if self.is_ready and (user := self.users.get(reply.instance)):
            user.container_replied(reply)

    def ended(self, reason: str) -> None:
        if not self.is_provided:
            return
        was_ready, culprit = self.is_ready, self._runs[0] if self._runs else None
        self._mark_down()
        self._deaths += 1
        reason = with_hints(reason, self.module)
        what = f"the container of {'/'.join(self.key)} on {self._context.node.id}"
        if was_ready and self._deaths < _MOST_DEATHS:
            self._context.note("container-died", f"{what} died: {reason}", "warning", module=self.key[1])
            for number, user in list(self.users.items()):
                user.container_died(reason, was_running_us=number == culprit)
            self._scale()
        else:
            self._deaths = 0
            self._context.note(
                "container-failed", f"{what} cannot run: {reason}", "error", module=self.key[1]
            )
            for user in list(self.users.values()):
                user.fail(f"{what} cannot run: {reason}")

    def _service_ended(self, ended: Ended) -> None:
        """One user's own server has gone. The others' have not."""
        self._runs = deque(number for number in self._runs if number != ended.instance)
        if not self.is_ready or (user := self.users.get(ended.instance)) is None:
            return
        what, reason = (
            f"a service of {'/'.join(self.key[:2])} on {self._context.id}",
            with_hints(ended.reason, self.module),
        )
        if ended.cannot_start:
            self._context.note(
                "container-failed", f"{what} cannot run: {reason}", "error", module=self.key[1]
            )
            user.fail(f"{what} cannot run: {reason}")
            return
        self._context.note("container-died", f"{what} died: {reason}", "warning", module=self.key[1])
        user.container_died(reason, was_running_us=ended.was_running)
        if self.users.get(ended.instance) is user:
            user.container_ready()

    def _scale(self) -> None:
        context, count = self._context, len(self.users)
        if count or self._backups:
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

    def _start_timed_out(self) -> None:
        self._context.agenda.emit(Retire(self.key))
        self.ended("it did not start in time. Raise `timing.start_s` if this machine is only slow.")

    def _retire(self) -> None:
        self._mark_down()
        self._context.agenda.emit(Retire(self.key))

    def _mark_down(self) -> None:
        self.is_ready = self.is_provided = False
        self._runs.clear()
        self._idle.cancel()
        self._starting.cancel()


class ContainerPool(dict[ModuleKey, ModuleContainer]):
    def __init__(self, context: Context) -> None:
        super().__init__()
        self._context = context

    def __missing__(self, key: ModuleKey) -> ModuleContainer:
        self[key] = ModuleContainer(self._context, key)
        return self[key]

    @property
    def running(self) -> tuple[str, ...]:
        return tuple("/".join(key) for key, container in self.items() if container.is_ready)
