"""A site file's faults, done to real processes."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping

from broker.link import orders
from broker.loop import until
from fogtrail.active_faults import KILLS, ActiveFaults
from fogtrail.protocol.records import Event
from fogtrail.site import Fault
from trials.live.local.child import Child
from trials.live.local.node import LocalNode

# An end comes just after a start that is due at the same time, so that no message slips between the two.
_END_LAG_S = 0.001


class Faults:
    """The injector of a site's faults into a local run."""

    def __init__(
        self, nodes: Mapping[str, LocalNode], clients: Mapping[str, Child], record: Callable[[Event], None]
    ) -> None:
        self._nodes, self._clients, self._record = nodes, clients, record
        # The nodes that have been told to die in a phase of a move.
        self.doomed: set[str] = set()
        self._active = ActiveFaults()
        self._impaired: dict[tuple[str, str | None], None] = {}
        # Starting a node takes a while, and the next fault must find it in a known state.
        self._locks = {name: asyncio.Lock() for name in nodes}

    async def inflict(self, fault: Fault, due: float) -> None:
        """Causes the fault at `due`, and returns when it has ended or is there to stay."""
        await asyncio.sleep(due - time.monotonic())
        if fault.kind == "kill-node" and fault.phase:
            await self._await_death(fault, orders.DieIn(fault.phase))
            due = time.monotonic()
        self._note("fault", fault.description, fault)
        if fault.kind == "kill-container":
            if not await self._nodes[fault.target or ""].kill_containers(fault.module):
                self._note("fault-missed", f"{fault.description} found no container to kill", fault)
            return
        active = self._active.begin(fault, due)
        await self._apply(fault)
        if fault.lasts_s is not None:
            await asyncio.sleep(active.ends_at + _END_LAG_S - time.monotonic())
            self._note("fault-ended", f"{fault.description} has ended", fault)
            self._active.end(active)
            await self._apply(fault)

    def brief(self, client: Child) -> None:
        """Puts a client that has just started under the faults that are in force."""
        client.tell(self._off_air())
        for target, peer in self._impaired:
            self._impair(target, peer, only=client)

    def _off_air(self) -> orders.OffAir:
        return orders.OffAir(frozenset(name for name in self._nodes if self._active.on(name, *KILLS)))

    async def _await_death(self, fault: Fault, order: orders.DieIn) -> None:
        target = fault.target or ""
        node = self._nodes[target]
        self.doomed.add(target)
        node.tell(order)
        try:
            await until(lambda: node.daemon is None or not node.daemon.is_running, math.inf)
        except asyncio.CancelledError:
            self._note("fault-missed", f"{fault.description} never came: no move entered that phase", fault)
            raise
        self.doomed.discard(target)

    async def _apply(self, fault: Fault) -> None:
        """Brings what the fault acts on into line with all the faults in force."""
        target = fault.target or ""
        if fault.kind in ("cut-link", "degrade-link"):
            self._impaired[target, fault.peer] = None
            self._impair(target, fault.peer)
        elif fault.kind == "fail-migrations":
            for name in [target] if target else self._nodes:
                self._nodes[name].tell(orders.FailShare(self._active.failing_share(name)))
        else:
            async with self._locks[target]:
                await self._apply_to_node(target, may_start=fault.kind in KILLS)

    async def _apply_to_node(self, name: str, *, may_start: bool) -> None:
        node = self._nodes[name]
        off_air = self._off_air()
        for client in self._clients.values():
            client.tell(off_air)
        if self._active.on(name, *KILLS):
            node.kill()
            # Most end with the daemon's socket, but one that is busy or hung would not.
            await node.kill_containers(None)
            return
        if self._active.on(name, "kill-broker"):
            node.stop_broker()
        elif node.daemon or may_start:
            await node.start_broker()
        if may_start:
            node.start_daemon()
        if self._active.on(name, "pause-node"):
            node.pause()
        else:
            node.resume()

    def _impair(self, target: str, peer: str | None, only: Child | None = None) -> None:
        """Each end impairs what it receives."""
        parties: dict[str, LocalNode | Child] = {**self._nodes, **self._clients}
        for name, party in parties.items():
            if only not in (None, party):
                continue
            if name == target and peer is None:
                party.tell(orders.Impair(None, *self._active.impairment((name, None))))
            elif name == target or peer in (None, name):
                sender = peer if name == target and peer else target
                links = (name, sender), (sender, name), (sender, None)
                party.tell(orders.Impair(sender, *self._active.impairment(*links)))

    def _note(self, kind: str, text: str, fault: Fault) -> None:
        node = fault.target if fault.target in self._nodes else None
        device = fault.target if fault.target in self._clients else None
        self._record(Event(time.monotonic(), kind, text, "warning", device, node))
