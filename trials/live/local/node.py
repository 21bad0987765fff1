"""One node of a local run: its broker, its daemon, and what can be done to them."""

import asyncio
import contextlib
import signal
from collections.abc import Callable
from pathlib import Path

from broker.link import orders
from broker.server.orphan_guard import OrphanGuard
from broker.server.private_broker import PrivateBroker
from edge_node.runtimes.selection import containers_of
from trials.live.local.child import Child


class LocalNode:
    """One node's processes in a local run. `broker` is None where the run uses one from outside."""

    def __init__(
        self,
        arguments: list[str],
        state: Path,
        log_file: Path,
        broker: PrivateBroker | None,
        on_host: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext,
    ) -> None:
        self.state, self.broker, self._on_host = state, broker, on_host
        # None while it is dead on purpose.
        self.daemon: Child | None = None
        self._arguments, self._log_file = ["node", *arguments, f"--state={state}"], log_file
        # The faults that hold now, which a restarted daemon is told again.
        self._standing: dict[object, orders.Order] = {}
        self._thaws: list[OrphanGuard] = []

    async def start(self) -> None:
        await self.start_broker()
        self.start_daemon()

    def start_daemon(self) -> None:
        if self.daemon is None:
            with self._on_host():
                self.daemon = Child.start(self._arguments, self._log_file)
            for order in self._standing.values():
                self.daemon.tell(order)

    async def start_broker(self) -> None:
        if self.broker:
            await asyncio.to_thread(self.broker.start)

    def stop_broker(self) -> None:
        if self.broker:
            self.broker.stop()

    def tell(self, order: orders.Order) -> None:
        if not isinstance(order, orders.DieIn):
            self._standing[order.peer if isinstance(order, orders.Impair) else type(order)] = order
        if self.daemon:
            self.daemon.tell(order)

    def kill(self) -> None:
        """The daemon and the broker. Its containers stay for the next daemon, or the run's end, to clear."""
        daemon, self.daemon = self.daemon, None
        self._release_thaws()
        if daemon:
            daemon.kill()
        self.stop_broker()

    async def kill_containers(self, module: str | None) -> int:
        def kill() -> int:
            containers = containers_of(self.state, module)
            for container in containers:
                container.kill()
            return len(containers)

        return await asyncio.to_thread(kill)

    def pause(self) -> None:
        if self.daemon and self.daemon.is_running:
            # A stopped daemon could not notice that the run has been killed.
            self._thaws.append(OrphanGuard(self.daemon.process.pid, "CONT"))
        self._signal(signal.SIGSTOP)

    def resume(self) -> None:
        self._signal(signal.SIGCONT)
        self._release_thaws()

    def _signal(self, number: int) -> None:
        for part in (self.daemon, self.broker):
            if part and part.process:
                with contextlib.suppress(ProcessLookupError):
                    part.process.send_signal(number)

    def _release_thaws(self) -> None:
        while self._thaws:
            self._thaws.pop().release()
