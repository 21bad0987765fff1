"""Drives a node's engines with a real clock, real brokers and real containers."""

import asyncio
import contextlib
import gc
import logging
import os
import random
import secrets
import signal
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import msgspec

from broker.link import orders
from broker.link.layer import Link
from broker.loop import Waker, until
from broker.mqtt.directory import Directory
from broker.telemetry.uplink import Uplink
from edge_node.access_point import AccessPointMonitor
from edge_node.engines import events as engine_events
from edge_node.engines.clustering.discovery import discover
from edge_node.engines.events import NodeEffect, NodeEvent
from edge_node.engines.node import NodeEngine, NodeSetup
from edge_node.policies.loading import policy_loader
from edge_node.resources import ResourceMonitor, memory_for_modules_mb
from edge_node.runtimes.interface import ModuleKey
from edge_node.runtimes.selection import open_runtime
from fogtrail import __version__
from fogtrail.errors import InputError, RunError
from fogtrail.modules.protocol import Loaded, Ran
from fogtrail.protocol import topics
from fogtrail.protocol.control import OPERATOR, Drain, Packet, Presence
from fogtrail.protocol.link_events import Received, Send, Unwatch, Watch
from fogtrail.protocol.records import AnyRecord, Event
from fogtrail.site import Node, Phase, Site

log = logging.getLogger(__name__)

_BROKER_PATIENCE_S = 5.0
# A status costs more than anything else that an idle daemon does.
_STATUS_EVERY_S, _IDLE_STATUS_EVERY_S = 1.0, 2.5
# Python schedules a full collection by the number of objects, and ours are few but hold chunks of state.
_COLLECT_EVERY_S = 20.0
# Each container that answers at once deepens the stack.
_MOST_NESTED = 16
_AFTER_A_FAILURE = "Start the daemon again, and please report this, with its log."
_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "error": logging.ERROR}


@dataclass(frozen=True)
class DaemonOptions:
    # For the spool, and what the runtime keeps.
    folder: Path
    # "docker", "process", or None for Docker where it answers.
    runtime: str | None = None
    emulate: bool = False
    # How long a clean shutdown waits for users to move away.
    drain_s: float = 20.0
    # The folder of hostapd's control sockets, on a node that is an access point.
    hostapd: Path | None = None


class Daemon:
    """The real-time driver of one node's engine. It is made on a running loop, and `serve` returns after `stop`.

    It decides nothing itself. If the engine raises, its state cannot be trusted: nothing more is handled or sent,
    and `serve` raises, so that the node ends as in a crash and its instances are restored from their backups.
    """

    def __init__(self, site: Site, node: Node, directory: Directory, options: DaemonOptions) -> None:
        self._site, self._directory, self._options = site, directory, options
        self._loop = asyncio.get_running_loop()
        node = msgspec.structs.replace(node, ram_mb=node.ram_mb or memory_for_modules_mb())
        # Small enough for JavaScript's numbers, and never zero.
        incarnation = 1 + secrets.randbits(40)
        chance = random.Random(f"{site.seed}/{node.id}")
        self._engine = NodeEngine(NodeSetup(site, node, incarnation, chance, policy_loader(site)))
        self._context = self._engine.context
        self._runtime = open_runtime(options.runtime, site, node, options.folder, self)
        me = topics.node(node.id)
        self._uplink = Uplink(me, options.folder / "spool", site.limits.spool_mb, self._send_telemetry)
        self._link = Link(site, directory, me, self.handle, self._uplink.receive, emulate=options.emulate)
        self._waker = Waker(lambda: self.handle([None]))
        self._resource_monitor = ResourceMonitor(self._engine, options.folder if options.emulate else None)
        self._stopping = asyncio.Event()
        self._is_hurried = self._is_closed = self._will_flush = False
        self._fatal_phase: Phase | None = None
        self._failure: Exception | None = None
        self._beats = self._nested = 0

    async def serve(self, on_ready: Callable[[Link], None] = lambda _: None) -> None:
        node = self._context.node
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self._link.close)
            stack.push_async_callback(self._flush_telemetry)
            stack.push_async_callback(self._runtime.close)
            await self._runtime.start()
            await self._reach_own_broker()
            self._record(
                Event(
                    self._loop.time(),
                    "node-up",
                    f"{node.id} is up, with {self._runtime.name} modules",
                    node=node.id,
                )
            )
            self.rediscover()
            beating = asyncio.create_task(self._beat())
            if folder := self._options.hostapd:
                monitor = AccessPointMonitor(self._site.name, node.id, self._directory, folder)
                watching = monitor.run(lambda seen: self.handle([seen]), self.runtime_warning)
                stack.callback(asyncio.create_task(watching).cancel)
            on_ready(self._link)
            await self._stopping.wait()
            await self._drain()
            beating.cancel()
            self._is_closed = True
            if self._failure:
                self._link.announce(Presence(self._context.incarnation, "lost", version=__version__))
                raise RunError(node.id, f"met an internal error ({self._failure!r})", _AFTER_A_FAILURE)
            self._record_status()
            self._link.announce(Presence(self._context.incarnation, "left", version=__version__))

    def stop(self, *, at_once: bool = False) -> None:
        """A second call does not wait for users to move."""
        self._is_hurried |= at_once or self._stopping.is_set()
        self._stopping.set()

    def rediscover(self) -> None:
        """To be called when the directory has changed."""
        self._link.rediscover()
        node = self._context.node
        listed = self._directory.nodes[node.id]
        if (listed.lat, listed.lon) != (node.lat, node.lon):
            self.handle([engine_events.Relocated(listed.lat, listed.lon)])
        self.handle([discover(self._context.node, self._directory.nodes.values(), self._site.clusters)])

    def obey(self, order: orders.Order) -> None:
        if isinstance(order, orders.Impair):
            self._link.emulation.impair(order)
        elif isinstance(order, orders.ShareLinks):
            self._link.emulation.share(order)
        elif isinstance(order, orders.FailShare):
            self.handle([engine_events.FailMigrations(order.share)])
        elif isinstance(order, orders.DieIn):
            self._fatal_phase = order.phase

    def handle(self, events: Sequence[NodeEvent]) -> None:
        if self._is_closed:
            return
        for event in events:
            try:
                for effect in self._engine.handle(self._loop.time(), event):
                    self._carry_out(effect)
            except Exception as error:
                self._fail(event, error)
                return
        if not (self._link.has_more or self._runtime.awaits_replies):
            self._flush()
            self._collect()
        elif not self._will_flush:
            # More is about to come, and what it leads to can share these writes.
            self._will_flush = True
            self._loop.call_soon(self._flush)

    def module_ready(self, key: ModuleKey) -> None:
        self.handle([engine_events.ModuleReady(key)])

    def module_replied(self, key: ModuleKey, reply: Loaded | Ran) -> None:
        self.handle([engine_events.ModuleReplied(key, reply)])

    def module_ended(self, key: ModuleKey, reason: str) -> None:
        self.handle([engine_events.ModuleEnded(key, reason)])

    def runtime_warning(self, text: str) -> None:
        self._record(Event(self._loop.time(), "runtime", text, "warning", node=self._context.node.id))

    def _fail(self, event: NodeEvent, error: Exception) -> None:
        log.exception("could not handle %.300r", event)
        node = self._context.id
        text = f"{node} met an internal error ({error!r:.200}), and is stopping. {_AFTER_A_FAILURE}"
        self._record(Event(self._loop.time(), "internal-error", text, "error", node=node))
        self._failure, self._is_closed = error, True
        self.stop(at_once=True)

    def _flush(self) -> None:
        self._will_flush = False
        self._runtime.flush()
        self._link.flush()
        self._waker.wake_at(self._engine.deadline)

    def _collect(self) -> None:
        """A quick module has often answered before the write returns. That saves a turn of the event loop."""
        if self._nested < _MOST_NESTED:
            self._nested += 1
            try:
                self._runtime.collect()
            finally:
                self._nested -= 1

    def _carry_out(self, effect: NodeEffect) -> None:
        match effect:
            case engine_events.ToModule():
                self._runtime.send(effect.key, effect.request, more=True)
            case Send() | Watch() | Unwatch():
                self._link.carry_out(effect)
            case engine_events.Provide():
                self._runtime.provide(effect.key, effect.ram_mb, effect.cpu_share)
            case engine_events.Retire():
                self._runtime.retire(effect.key)
            case engine_events.EnteredPhase():
                if effect.phase == self._fatal_phase:
                    os.kill(os.getpid(), signal.SIGKILL)
            case engine_events.BugContained():
                log.error("the cause of that internal error", exc_info=effect.error)
            case _:
                self._record(effect)

    def _record(self, record: AnyRecord) -> None:
        self._uplink.record(record)
        if isinstance(record, Event):
            log.log(_LEVELS[record.level], "%s", record.text)

    def _record_status(self) -> None:
        status = self._resource_monitor.status(self._loop.time(), self._link.dropped)
        status.sent_bytes = self._link.take_sent_bytes()
        self._uplink.record(status)

    def _send_telemetry(self, payload: bytes) -> bool:
        return self._link.send_telemetry(self._context.node.id, payload)

    async def _reach_own_broker(self) -> None:
        endpoint = self._directory.endpoint(self._context.node.id)
        home = self._link.open_home(self._context.incarnation)
        if not await home.wait_until_up(_BROKER_PATIENCE_S):
            fix = "Start Mosquitto there, or correct the node's `broker` or `host`."
            raise InputError(endpoint, f"the broker cannot be reached ({home.problem})", fix)

    async def _beat(self) -> None:
        context, heartbeat_s = self._context, self._site.timing.heartbeat_s
        status_at, collect_at, known_problems = 0.0, 0.0, set[str]()
        place = self._engine.clustering.place
        while True:
            self._beats += 1
            state: Literal["up", "draining"] = "draining" if context.draining else "up"
            held = self._engine.hosting.copies, self._engine.controlling.devices
            names = __version__, context.configuration.policy_name, context.configuration.migration
            self._link.announce(Presence(context.incarnation, state, self._beats, *held, *names))
            now = self._loop.time()
            if now >= status_at or place != self._engine.clustering.place:
                place = self._engine.clustering.place
                status_at = now + (_STATUS_EVERY_S if any(held) else _IDLE_STATUS_EVERY_S) - heartbeat_s / 2
                self._record_status()
                problems = self._link.problems
                for url in problems.keys() - known_problems:
                    log.warning("the broker at %s cannot be reached (%s); still trying", url, problems[url])
                known_problems = set(problems)
            if now >= collect_at:
                collect_at = now + _COLLECT_EVERY_S
                gc.collect()
            await asyncio.sleep(heartbeat_s)
            self._resource_monitor.note_lag(self._loop.time() - now - heartbeat_s)

    async def _drain(self) -> None:
        engine, node = self._engine, self._context.node.id

        def is_done() -> bool:
            return self._is_hurried or not (engine.hosting.copies or engine.controlling.devices)

        if not is_done():
            log.info(
                "moving users away, for up to %g s; stop it again to leave at once", self._options.drain_s
            )
            self.handle([Received(topics.HUB, Packet(OPERATOR, node, Drain()))])
            if not await until(is_done, self._options.drain_s):
                log.warning("some users had nowhere to go; their instances will be restored from checkpoints")

    async def _flush_telemetry(self) -> None:
        await self._uplink.close(0.5 if self._is_hurried else 2.0)
