"""The `Runtime`: follows each module's sandbox from its launch to its removal, without blocking the loop."""

import asyncio
import logging
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from edge_node.runtimes.frame_socket import FrameSocket
from edge_node.runtimes.interface import ModuleKey, RuntimeListener
from edge_node.runtimes.protocol_guard import ProtocolGuard, opening
from edge_node.runtimes.sandbox import (
    HANG_S,
    Launcher,
    Sandbox,
    SandboxError,
    SandboxLimits,
    hung,
    limits_for,
    with_output,
)
from fogtrail.application import Application
from fogtrail.modules.protocol import Hello, ModuleRequest, Open, Reply

log = logging.getLogger(__name__)

T = TypeVar("T")

# Limits are lowered late, so that a user who comes straight back costs no call to the engine.
SHRINK_AFTER_S = 2.0
HUGE_FRAME_BYTES = 8 << 20
_TICK_S, _SHORTEST_TICK_S = 0.5, 0.02


class Supervisor:
    """The runtime that launches, follows and removes modules' sandboxes."""

    def __init__(
        self,
        launcher: Launcher,
        catalogue: Mapping[str, Application],
        listener: RuntimeListener,
        hang_s: float = HANG_S,
    ) -> None:
        self.name = launcher.name
        self.launcher, self.catalogue, self.listener, self.hang_s = launcher, catalogue, listener, hang_s
        self._modules: dict[ModuleKey, _Module] = {}
        self._unflushed: list[_Module] = []
        self._flushed: list[_Module] = []
        # Those that have been written to, until they owe nothing.
        self.working: set[_Module] = set()
        self._lives: set[asyncio.Task[None]] = set()
        self._threads = ThreadPoolExecutor(8, "runtime")

    async def start(self) -> None:
        loop = asyncio.get_running_loop()

        def warn(text: str) -> None:
            loop.call_soon_threadsafe(self.listener.runtime_warning, text)

        await self.off_loop(lambda: self.launcher.prepare(warn))

    def provide(self, key: ModuleKey, ram_mb: float, cpu_share: float) -> None:
        limits = limits_for(self.catalogue[key[0]].modules[key[1]].ram_mb, ram_mb, cpu_share)
        if key in self._modules:
            self._modules[key].want(limits)
            return
        module = self._modules[key] = _Module(self, key, limits)
        life = asyncio.get_running_loop().create_task(self._follow(module))
        self._lives.add(life)
        life.add_done_callback(self._lives.discard)

    def send(self, key: ModuleKey, request: ModuleRequest, *, more: bool = False) -> None:
        if module := self._modules.get(key):
            module.send(request, more=more)
            if more and module not in self._unflushed:
                self._unflushed.append(module)

    def flush(self) -> None:
        self._flushed, self._unflushed = self._unflushed, []
        for module in self._flushed:
            module.flush()

    def collect(self) -> None:
        for module in self._flushed:
            if module.channel:
                module.channel.read()

    @property
    def awaits_replies(self) -> bool:
        return bool(self.working)

    def retire(self, key: ModuleKey) -> None:
        if module := self._modules.pop(key, None):
            module.stop(None)

    async def close(self) -> None:
        for key in list(self._modules):
            self.retire(key)
        await asyncio.gather(*self._lives, return_exceptions=True)
        await self.off_loop(self.launcher.close)
        self._threads.shutdown(wait=False)

    def is_retired(self, module: "_Module") -> bool:
        return self._modules.get(module.key) is not module

    def off_loop(self, work: Callable[[], T]) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._threads, work)

    async def _follow(self, module: "_Module") -> None:
        try:
            try:
                reason = await module.live()
            except (SandboxError, OSError) as error:
                reason = str(error)
            except Exception as error:
                # Whatever went wrong, the daemon must hear that the module is down.
                log.exception("The runtime failed.")
                reason = f"the runtime failed: {error!r}"
            module.stop(None)
            if not self.is_retired(module):
                del self._modules[module.key]
                self.listener.module_ended(module.key, reason)
        finally:
            module.stop(None)
            if module.sandbox:
                await self.off_loop(module.sandbox.remove)


class _Module:
    def __init__(self, supervisor: Supervisor, key: ModuleKey, limits: SandboxLimits) -> None:
        self.key = key
        self.sandbox: Sandbox | None = None
        self._supervisor = supervisor
        self._wanted = self._asked = self._in_force = limits
        self._wanted_at = 0.0
        self._protocol_guard = ProtocolGuard()
        self.channel: FrameSocket | None = None
        self._reading: asyncio.Task[None] | None = None
        # A new instance waits here for its memory. Those already open have theirs, and carry on.
        self._held: dict[int, list[ModuleRequest]] = {}
        self._stopped = threading.Event()
        self._fault: SandboxError | None = None
        self._changed = asyncio.Event()

    def want(self, limits: SandboxLimits) -> None:
        if limits != self._wanted:
            self._wanted, self._wanted_at = limits, asyncio.get_running_loop().time()
            self._changed.set()

    def send(self, request: ModuleRequest, *, more: bool = False) -> None:
        if self.channel is None or not self._protocol_guard.greeted:
            return
        if request.instance in self._held or (isinstance(request, Open) and self._lacks_memory()):
            self._held.setdefault(request.instance, []).append(request)
        elif self._protocol_guard.admit(request):
            for piece in self._protocol_guard.pack(request):
                self.channel.write(piece, more=more)

    def flush(self) -> None:
        if self.channel and not self._stopped.is_set():
            self.channel.flush()
            if self._protocol_guard.awaits_reply:
                self._supervisor.working.add(self)

    def stop(self, fault: SandboxError | None) -> None:
        self._fault = self._fault or fault
        self._supervisor.working.discard(self)
        self._stopped.set()
        self._changed.set()
        if self.channel:
            self.channel.close()
        if self._reading:
            self._reading.cancel()

    async def live(self) -> str:
        """Returns why the module ended."""
        supervisor, (app, module) = self._supervisor, self.key[:2]
        sandbox = self.sandbox = await supervisor.off_loop(
            lambda: supervisor.launcher.launch(supervisor.catalogue[app], module, self._asked, self._stopped)
        )
        if self._stopped.is_set():
            return "it was retired"
        self.channel = FrameSocket(sandbox.connection, self._receive, self.stop)
        self.channel.write(opening(supervisor.catalogue[app].modules[module]))
        watch = asyncio.create_task(self._watch(self.channel))
        try:
            while not self._stopped.is_set():
                await self._scale(sandbox)
                await self._changed.wait()
                self._changed.clear()
        finally:
            watch.cancel()
        if supervisor.is_retired(self):
            return "it was retired"
        reason = str(self._fault) if self._fault else await supervisor.off_loop(sandbox.autopsy)
        return with_output(reason, await supervisor.off_loop(sandbox.last_output))

    def _receive(self, body: memoryview) -> None:
        if len(body) < HUGE_FRAME_BYTES:
            self._report(self._protocol_guard.read(body))
        elif self.channel:
            self.channel.pause()
            self._reading = asyncio.create_task(self._receive_huge(body, self.channel))

    async def _receive_huge(self, body: memoryview, channel: FrameSocket) -> None:
        try:
            self._report(await self._protocol_guard.read_in_steps(body))
        except SandboxError as error:
            self.stop(error)
        finally:
            channel.resume()

    def _report(self, reply: Reply) -> None:
        if not self._protocol_guard.awaits_reply:
            self._supervisor.working.discard(self)
        if isinstance(reply, Hello):
            self._supervisor.listener.module_ready(self.key)
        else:
            self._supervisor.listener.module_replied(self.key, reply)

    def _lacks_memory(self) -> bool:
        # While a change is under way, only the lower of the two limits is certain.
        return self._wanted.memory_bytes > min(self._in_force.memory_bytes, self._asked.memory_bytes)

    async def _scale(self, sandbox: Sandbox) -> None:
        settled = asyncio.get_running_loop().time() - self._wanted_at >= SHRINK_AFTER_S
        grows = self._lacks_memory() or self._wanted.cpu_shares > self._asked.cpu_shares
        if self._wanted != self._asked and (grows or settled):
            self._asked = self._wanted
            self._in_force = await self._supervisor.off_loop(lambda: sandbox.scale(self._asked))
        if not self._lacks_memory():
            held, self._held = self._held, {}
            for requests in held.values():
                for request in requests:
                    self.send(request)

    async def _watch(self, channel: FrameSocket) -> None:
        # Ticks are counted, not time, so that a node that was itself paused does not blame its modules.
        guard, task_s = (
            self._protocol_guard,
            self._supervisor.catalogue[self.key[0]].modules[self.key[1]].timeout_s,
        )
        tick_s = max(_SHORTEST_TICK_S, min(_TICK_S, task_s / 8))
        silent_s, heard, was_owed = 0.0, channel.received_bytes, False
        # How long a start may take is for the site to say, and the engine times it.
        while silent_s < (limit_s := task_s if guard.awaits_task else self._supervisor.hang_s):
            await asyncio.sleep(tick_s)
            is_owed = guard.greeted and guard.awaits_reply
            silent = was_owed and is_owed and channel.received_bytes == heard
            silent_s, heard, was_owed = (
                (silent_s + tick_s if silent else 0.0),
                channel.received_bytes,
                is_owed,
            )
            if self._wanted != self._asked:
                self._changed.set()
        self.stop(hung(limit_s))
