"""A service for one user, one request at a time and with no daemon, as `app run` needs it."""

import asyncio
import logging
from collections.abc import Callable

from edge_node.runtimes.docker.containers import ContainerLauncher
from edge_node.runtimes.interface import ModuleKey
from edge_node.runtimes.services.runtime import ServiceRuntime
from fogtrail.application import Application
from fogtrail.errors import RunError
from fogtrail.modules.protocol import Load, Loaded, ModuleRequest, Open, Ran
from fogtrail.modules.state import Store
from fogtrail.services.protocol import Ended
from fogtrail.site import Timing

log = logging.getLogger(__name__)


class BlockingService:
    """A node's runtime for one service, on an event loop that turns only while a request waits.

    Like a node, it starts a server again that was killed for a slow task. One that dies by itself ends the run.
    """

    def __init__(self, launcher: ContainerLauncher, app: Application, name: str) -> None:
        self._key, self._module, self._place = (
            (app.name, name),
            app.modules[name],
            f"{app.path}, module {name}",
        )
        self._loop = asyncio.new_event_loop()
        self._heard: asyncio.Queue[Loaded | Ran | None] = asyncio.Queue()
        self._runtime = ServiceRuntime(launcher, {app.name: app}, self, Timing().start_s)
        self._store, self._open = Store(), Open(0, b"")
        self._may_have_ended = False

    def handle(self, request: ModuleRequest) -> Loaded | Ran | None:
        if isinstance(request, Open):
            self._open = request
            self._begin()
            return None
        reply = self._ask(lambda: self._runtime.send(self._key, request))
        if isinstance(reply, Ended) and self._may_have_ended and not reply.cannot_start:
            self._runtime.retire(self._key)
            self._begin()
            reply = self._ask(lambda: self._runtime.send(self._key, request))
        self._check(reply)
        if isinstance(reply, Ran):
            for outcome in reply.outcomes:
                self._store.apply(outcome.writes)
                self._may_have_ended = outcome.micros >= self._module.timeout_s * 1e6
        return reply

    def close(self) -> None:
        self._loop.run_until_complete(self._runtime.close())
        self._loop.close()

    def module_ready(self, key: ModuleKey) -> None:
        self._heard.put_nowait(None)

    def module_replied(self, key: ModuleKey, reply: Loaded | Ran) -> None:
        self._heard.put_nowait(reply)

    def module_ended(self, key: ModuleKey, reason: str) -> None:
        self._heard.put_nowait(Ended(0, reason))

    def runtime_warning(self, text: str) -> None:
        log.warning("%s", text)

    def _begin(self) -> None:
        def load() -> None:
            self._runtime.send(self._key, self._open)
            self._runtime.send(self._key, Load(self._open.instance, list(self._store.values.items())))

        self._check(self._ask(lambda: self._runtime.provide(self._key, self._module.ram_mb, 1.0)))
        self._check(self._ask(load))

    def _ask(self, action: Callable[[], None]) -> Loaded | Ran | None:
        self._loop.call_soon(action)
        return self._loop.run_until_complete(self._heard.get())

    def _check(self, reply: Loaded | Ran | None) -> None:
        if isinstance(reply, Ended):
            raise RunError(self._place, reply.reason, "Fix the service, and run it again.")
