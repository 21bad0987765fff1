"""A module's containers on one node: the one that its users share, and one for each user who harms the others.

| what happens                                | who is isolated                   | and then                           |
|---------------------------------------------|-----------------------------------|------------------------------------|
| a task holds the others up                  | its user, once a fresh container  | the task goes on until `timeout_s` |
|                                             | is ready for the others           |                                    |
| the container hangs, or dies a second time  | the user whose task it ran        | the task is tried again, or fails  |
| memory runs out                             | the user furthest beyond `ram_mb` | stopped, if it runs out again      |

A user who has done no harm for a while shares again. HTTP services are left to their own runtime.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Protocol

from edge_node.engines.context import Context
from edge_node.engines.execution.provided import ProvidedContainer
from edge_node.runtimes.interface import ModuleKey, is_hang, is_out_of_memory
from edge_node.runtimes.sandbox import limits_for
from fogtrail.agenda import Alarm
from fogtrail.modules.hints import with_hints
from fogtrail.modules.protocol import Close, Loaded, ModuleRequest, Ran
from fogtrail.services.protocol import Ended

# A container that dies this often without finishing a task is given up.
_MOST_DEATHS = 5
# A task holds the others up once it has taken this long, and this many times the module's usual time.
_PATIENCE_S, _PATIENCE_TASKS = 0.75, 2
# The usual time is a mean over about this many turns.
_USUAL_OVER = 8
_LOOK_AGAIN_S = 0.125
# A fresh container is started ahead of need: after this long, or when one state fills this share of the limit.
_SPARE_AFTER_S, _SPARE_AT_SHARE = 0.25, 0.4
_NEARLY_FULL = 0.6
# The node's accounts leave out these containers' interpreters and models, so their number is limited.
MOST_ISOLATED = 8
FORGIVEN_AFTER_S = 60.0


class ContainerUser(Protocol):
    """An instance, as its container sees it."""

    @property
    def device(self) -> str: ...

    @property
    def state_bytes(self) -> int: ...

    def container_ready(self) -> None: ...

    def container_replied(self, reply: Loaded | Ran) -> None: ...

    def container_died(self, reason: str, *, was_running_us: bool) -> None:
        """Or the user has been taken out of it. Nothing that was sent to it will be answered."""

    def run_out_of_memory(self, reason: str) -> None:
        """It must give up its state."""

    def fail(self, reason: str) -> None: ...


@dataclass
class _Assignment:
    # None while it passes from one container to another.
    container: ProvidedContainer | None
    # When it last held the others up or ended a container.
    blamed_at: float = -math.inf
    out_of_memory_at: float = -math.inf
    # The size of its state when that last had a spare container started.
    spared_mb: float = 0.0


class ModuleContainer:
    """The engine's side of one module's containers. Users address them by instance number, as if they were one.

    New users join the shared container, which runs while an instance or a backup wants it.
    """

    def __init__(self, context: Context, key: ModuleKey) -> None:
        app = context.settings.catalogue[key[0]]
        self.key, self.module = key, app.modules[key[1]]
        self.users: dict[int, ContainerUser] = {}
        # For the node's status: time spent in the module, tasks run, and time spent replaying for backups.
        self.micros = self.tasks = self.replay_micros = 0
        self._context, self._assignments = context, dict[int, _Assignment]()
        self._numbers, self._serials = itertools.count(1), itertools.count(2)
        self._shared = ProvidedContainer(context, key, self.ended)
        # It is started when a user seems about to harm the others, and becomes the shared one if they do.
        self._spare: ProvidedContainer | None = None
        self._spared_for = -math.inf
        self._containers = {key: self._shared}
        # Backups that want it running, so that a restore need not wait for it.
        self._backups = 0
        self._usual_s, self._turns = app.mi[key[1]] / context.node.mips, 0
        self._watching, self._seen_busy_since = Alarm(context.agenda, self._watch), -math.inf

    @property
    def is_running(self) -> bool:
        return self._shared.is_ready

    def is_ready(self, number: int) -> bool:
        assignment = self._assignments.get(number)
        return assignment is not None and assignment.container is not None and assignment.container.is_ready

    def join(self, user: ContainerUser) -> int:
        number = next(self._numbers)
        self.users[number], self._assignments[number] = user, _Assignment(self._shared)
        self._shared.numbers[number] = None
        self._scale(self._shared)
        return number

    def leave(self, number: int) -> None:
        self._unassign(number)
        del self.users[number], self._assignments[number]

    def keep_running(self, change: int) -> None:
        self._backups += change
        if not self._shared.numbers:
            self._scale(self._shared)

    def send(self, request: ModuleRequest) -> None:
        assignment = self._assignments.get(request.instance)
        if assignment and (container := assignment.container):
            container.send(request)
            if len(container.owed) > 1 and not self.module.http:
                self._watching.set(_LOOK_AGAIN_S)

    def became_ready(self, key: ModuleKey) -> None:
        container = self._containers.get(key)
        if container and container.is_provided and not container.is_ready:
            container.mark_ready()
            for number in list(container.numbers):
                if number in container.numbers:
                    self.users[number].container_ready()
            if container is self._spare:
                # It is retired like any idle container, unless it is needed by then.
                container.scale()
                self._watch()

    def replied(self, key: ModuleKey, reply: Loaded | Ran) -> None:
        container, number = self._containers.get(key), reply.instance
        if container is None or not container.is_ready:
            return
        if isinstance(reply, Ended):
            self._service_ended(container, reply)
            return
        container.answered(number, was_run=isinstance(reply, Ran))
        if number not in container.numbers:
            return
        if (
            isinstance(reply, Ran)
            and reply.outcomes
            and (container is self._shared or self._turns < _USUAL_OVER)
        ):
            # One slow task must not teach it much patience.
            task_s = min(reply.outcomes[-1].micros / 1e6, 2 * self._patience_s)
            self._turns = min(self._turns + 1, _USUAL_OVER)
            self._usual_s += (task_s - self._usual_s) / self._turns
        self.users[number].container_replied(reply)
        if isinstance(reply, Ran) and number in container.numbers and not self.module.http:
            self._review(container, number, reply)

    def ended(self, key: ModuleKey, reason: str) -> None:
        container = self._containers.get(key)
        if container is None or not container.is_provided:
            return
        was_ready, running_for = container.is_ready, container.running_for
        container.mark_down()
        # A task that has had its time is given up, so such deaths cannot go on for ever.
        container.deaths += not (is_hang(reason) and running_for is not None)
        reason = with_hints(reason, self.module)
        what = f"the container of {'/'.join(self.key)} on {self._context.node.id}"
        if not was_ready or container.deaths >= _MOST_DEATHS:
            container.deaths = 0
            self._context.note(
                "container-failed", f"{what} cannot run: {reason}", "error", module=self.key[1]
            )
            for number in list(container.numbers):
                if number in container.numbers:
                    self.users[number].fail(f"{what} cannot run: {reason}")
            return
        self._context.note("container-died", f"{what} died: {reason}", "warning", module=self.key[1])
        greediest = self._furthest_beyond_ram(container) if is_out_of_memory(reason) else None
        for number in list(container.numbers):
            if number in container.numbers:
                is_to_blame = number == running_for and greediest is None
                self.users[number].container_died(reason, was_running_us=is_to_blame)
        if greediest in container.numbers:
            self._blame_for_memory(container, greediest)
        elif running_for in container.numbers and not self.module.http:
            # Anything may kill a container once, so only a hang or a second death shows whose fault it is.
            assignment, now = self._assignments[running_for], self._context.now
            is_guilty = is_hang(reason) or now - assignment.blamed_at < FORGIVEN_AFTER_S
            assignment.blamed_at = now
            if is_guilty:
                self._isolate(container, running_for, "has a task that ends its container")
        self._scale(container)

    @property
    def _patience_s(self) -> float:
        return max(_PATIENCE_S, _PATIENCE_TASKS * self._usual_s)

    def _watch(self) -> None:
        shared, spare = self._shared, self._spare
        culprit, waited_s = shared.running_for, self._context.now - shared.busy_since
        # It takes two looks, so that a daemon which was itself held up first reads the replies that have come.
        is_same, self._seen_busy_since = self._seen_busy_since == shared.busy_since, shared.busy_since
        if culprit is None or all(number == culprit for number, _ in shared.owed):
            if len(shared.owed) > 1 and any(is_run for _, is_run in shared.owed):
                self._watching.set(_LOOK_AGAIN_S)
            return
        if is_same and waited_s >= self._patience_s and spare and spare.is_ready:
            # A container that is nearly out of memory stalls on anybody's task.
            greediest = self._furthest_beyond_ram(shared)
            if greediest and self.users[greediest].state_bytes > _NEARLY_FULL * self._limit_bytes(shared):
                self._isolate(shared, greediest, f"has {self._excess(greediest)}")
            else:
                self._isolate(shared, culprit, f"has a task that held the others up for {waited_s:.1f} s")
            return
        # Once for each task, since a spare that cannot start would do no better a moment later.
        is_late = waited_s >= max(_SPARE_AFTER_S, _PATIENCE_TASKS * self._usual_s)
        if is_same and is_late and self._spared_for != shared.busy_since:
            self._spared_for = shared.busy_since
            self._want_spare()
        self._watching.set(_LOOK_AGAIN_S)

    def _want_spare(self) -> None:
        if self._can_isolate:
            spare = self._spare = self._spare or self._new_container()
            spare.scale(is_wanted_empty=True)
            if spare.is_ready:
                spare.scale()

    @property
    def _can_isolate(self) -> bool:
        return len(self._containers) - 1 - (self._spare is not None) < MOST_ISOLATED

    def _isolate(self, container: ProvidedContainer, culprit: int, why: str) -> None:
        """The culprit keeps this container, and with it any task that is still running. The others move."""
        if container is not self._shared or not self._can_isolate:
            return
        others = [number for number in container.numbers if number != culprit]
        if not others:
            return
        if culprit in container.numbers:
            self._assignments[culprit].blamed_at, device = self._context.now, self.users[culprit].device
            text = (
                f"{device} {why}, and now has a container of `{self.key[1]}` to itself on {self._context.id}"
            )
            self._context.note("user-isolated", text, "warning", device, module=self.key[1])
        self._shared, self._spare = self._spare or self._new_container(), None
        for number in others:
            self._share(number)

    def _share(self, number: int) -> None:
        """Moves it to the shared container, with the state that it has by then."""
        if number not in self.users:
            return
        self._unassign(number)
        self.users[number].container_died("it was moved to another container", was_running_us=False)
        if number in self.users:
            shared = self._assignments[number].container = self._shared
            shared.numbers[number] = None
            self._scale(shared)
            if shared.is_ready:
                self.users[number].container_ready()

    def _unassign(self, number: int) -> None:
        assignment = self._assignments[number]
        if container := assignment.container:
            assignment.container = None
            del container.numbers[number]
            container.send(Close(number))
            self._scale(container)

    def _review(self, container: ProvidedContainer, number: int, ran: Ran) -> None:
        """After each of its turns."""
        assignment, size_mb = self._assignments[number], self.users[number].state_bytes / 2**20
        if size_mb > self.module.ram_mb:
            # Where nothing enforces a container's limit, the state would grow until the whole node failed.
            limit_bytes = self._limit_bytes(container)
            if size_mb * 2**20 > limit_bytes:
                self._stop(number)
            elif size_mb > max(_SPARE_AT_SHARE * limit_bytes / 2**20, 1.1 * assignment.spared_mb):
                assignment.spared_mb = size_mb
                if container is self._shared and len(container.numbers) > 1:
                    self._want_spare()
        elif container is not self._shared:
            if any(outcome.micros > self._patience_s * 1e6 for outcome in ran.outcomes):
                assignment.blamed_at = self._context.now
            elif self._context.now - assignment.blamed_at > FORGIVEN_AFTER_S and self._shared.is_ready:
                self._share(number)

    def _limit_bytes(self, container: ProvidedContainer) -> int:
        return limits_for(self.module.ram_mb, len(container.numbers) * self.module.ram_mb, 0.0).memory_bytes

    def _furthest_beyond_ram(self, container: ProvidedContainer) -> int | None:
        sizes = {number: self.users[number].state_bytes for number in container.numbers}
        beyond = [number for number, size in sizes.items() if size > self.module.ram_mb * 2**20]
        return None if self.module.http else max(beyond, key=sizes.__getitem__, default=None)

    def _blame_for_memory(self, container: ProvidedContainer, number: int) -> None:
        assignment, now = self._assignments[number], self._context.now
        if now - assignment.out_of_memory_at < FORGIVEN_AFTER_S:
            self._stop(number)
        else:
            assignment.out_of_memory_at = now
            self._isolate(container, number, f"has {self._excess(number)}")

    def _stop(self, number: int) -> None:
        reason = (
            f"memory ran out, and it had {self._excess(number)}. Keep less in the state, or raise `ram_mb`."
        )
        self._unassign(number)
        self.users[number].run_out_of_memory(reason)
        self._share(number)

    def _excess(self, number: int) -> str:
        size_mb = self.users[number].state_bytes / 2**20
        return f"{size_mb:.0f} MiB of state, where `ram_mb` is {self.module.ram_mb:g}"

    def _service_ended(self, container: ProvidedContainer, ended: Ended) -> None:
        """One user's own server has gone. The others' have not."""
        for request in [request for request in container.owed if request[0] == ended.instance]:
            container.owed.remove(request)
        if (user := self.users.get(ended.instance)) is None:
            return
        what = f"a service of {'/'.join(self.key)} on {self._context.id}"
        reason = with_hints(ended.reason, self.module)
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

    def _new_container(self) -> ProvidedContainer:
        key = (*self.key, str(next(self._serials)))
        self._containers[key] = ProvidedContainer(self._context, key, self.ended)
        return self._containers[key]

    def _scale(self, container: ProvidedContainer) -> None:
        if container is self._shared or container is self._spare or container.numbers:
            container.scale(is_wanted_empty=container is self._shared and self._backups > 0)
        else:
            container.retire()
            self._containers.pop(container.key, None)


class ContainerPool(dict[ModuleKey, ModuleContainer]):
    """By application and module."""

    def __init__(self, context: Context) -> None:
        super().__init__()
        self._context = context

    def __missing__(self, key: ModuleKey) -> ModuleContainer:
        self[key] = ModuleContainer(self._context, key)
        return self[key]

    @property
    def running(self) -> tuple[str, ...]:
        return tuple("/".join(key) for key, container in self.items() if container.is_running)
