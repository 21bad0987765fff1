"""Starts a whole site on this machine, records it, and takes it down again."""

import asyncio
import contextlib
import itertools
import logging
import math
import os
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from broker.link import orders
from broker.loop import until
from broker.server.private_broker import mosquitto_problem
from edge_node.runtimes.selection import clear_orphans, prepare_image
from fogtrail.errors import RunError
from fogtrail.protocol.records import Event
from fogtrail.site import Fault, Site, Walker
from trials.live.local.addressing import Addressing, state_folder, wire_openly, wire_securely
from trials.live.local.arrivals import early_groups, late_groups
from trials.live.local.child import Child
from trials.live.local.client_group import start_offsets_s
from trials.live.local.faults import Faults
from trials.live.local.links import LocalLinks
from trials.live.local.node import LocalNode
from trials.live.local.observer import SiteObserver
from trials.live.local.overload import OverloadDetector, calm_down
from trials.live.local.workspace import spools_kept_on_failure, workspace
from trials.live.recording import influx_export
from trials.live.recording.importing import import_spools
from trials.live.recording.influx import Influx, InfluxClient, InfluxError
from trials.live.recording.recorder import Recorder, Setup
from trials.results.store.summary import write_summary

log = logging.getLogger(__name__)

# How many start at once for each core. More would only make each other's heartbeats late.
_STARTING_A_CORE = 4
_PATIENCE_S = 120.0
_REMIND_S = 5.0
_LEAVING_S = 30.0


@dataclass(frozen=True)
class RunSettings:
    out: Path
    runtime: str
    # Counted from the first task. None goes on until `interrupt`.
    seconds: float | None = None
    # One outside broker for every node.
    broker: str | None = None
    secure: bool = False
    influx: Influx | None = None
    # In place of loopback brokers. It takes the site, the run's private folder, and the folder for logs.
    wire: Callable[[Site, Path, Path], Addressing] | None = None


class Testbed:
    """A whole site, running on this machine.

    Use `open_testbed`; then `start_nodes`, `start_walkers`, `begin`, and `wait` for the tasks to end.
    """

    __test__ = False

    def __init__(self, site: Site, settings: RunSettings, private: Path) -> None:
        self.site, self.settings, self.private = site, settings, private
        logs = settings.out / "logs"
        wire = wire_securely if settings.secure else partial(wire_openly, outside=settings.broker)
        self.addressing = (settings.wire or wire)(site, private, logs)
        self.nodes = {
            name: LocalNode(
                [*self.addressing.arguments_of(name), f"--runtime={settings.runtime}"],
                state_folder(private, name),
                logs / f"node-{name}.log",
                self.addressing.brokers.get(name),
                partial(self.addressing.on_host_of, name),
            )
            for name in site.node
        }
        self.clients: dict[str, Child] = {}
        self._links = LocalLinks(site, private)
        for node in () if self.addressing.host else self.nodes.values():
            node.tell(self._links.order)
        self.observer = SiteObserver(site)
        self.recorder = Recorder(site, self.addressing.locate, influx=settings.influx)
        self.recorder.listen(self.observer.hear)
        self.faults = Faults(self.nodes, self.clients, self.recorder.record)
        # Daemons and clients that ended unexpectedly, each with its last words.
        self.casualties: dict[str, str] = {}
        self.interruptions = 0
        self.summary: dict[str, Any] = {}
        self.is_in_influx = False
        self._has_begun = False
        self._group_numbers = itertools.count(1)
        self._admitting: asyncio.Task[None] | None = None
        self._tasks: set[asyncio.Task[None]] = set()

    def interrupt(self) -> None:
        """Ends the run early. A second call does not wait for the results under way."""
        self.interruptions += 1
        if self._admitting:
            self._admitting.cancel()
        if self.interruptions > 1:
            for client in self.clients.values():
                client.dismiss()
        else:
            for process in {client.process for client in self.clients.values()}:
                process.terminate()

    async def start_nodes(self) -> None:
        if self.settings.runtime == "docker":
            await asyncio.to_thread(prepare_image, self.site)
        for node in self.nodes.values():
            await self._wait_for("to start", lambda: self._crowd(self._silent_nodes()))
            if self.interruptions:
                return
            await node.start()
        await self._wait_for("to find their neighbours", lambda: self.observer.unsettled)

    async def start_walkers(self) -> None:
        """Those who come later are started as the trial goes on."""
        cores = len(self.site.walkers) if self.addressing.host else os.cpu_count() or 1
        for group in early_groups(self.site, cores):
            await self._wait_for("to be placed", lambda: self._crowd(self._undecided_walkers()))
            if self.interruptions:
                return
            self._start_clients(group)
        await self._wait_for("to be placed", self._undecided_walkers)
        if self.settings.runtime == "docker" and not self.interruptions:
            # The backups' containers start now. In the field that costs the walkers nothing, on another node.
            await calm_down()

    def _start_clients(self, group: list[Walker]) -> None:
        logs = self.settings.out / "logs"
        members = {logs / f"device-{walker.id}.log": self._arguments_of(walker) for walker in group}
        if len(group) > 1:
            children = Child.start_group(members, logs / f"devices-{next(self._group_numbers)}.log")
        else:
            with self.addressing.on_host_of(group[0].id):
                children = [Child.start(["device", *arguments], file) for file, arguments in members.items()]
        for child in () if self.addressing.host else children:
            child.tell(self._links.order)
        self.clients.update(zip((walker.id for walker in group), children, strict=True))

    async def _admit(self, zero_at: float, begins_at: dict[str, float]) -> None:
        for time_s, group in late_groups(self.site, may_share=not self.addressing.host):
            await asyncio.sleep(zero_at + time_s - time.monotonic())
            self._start_clients(group)
            for walker in group:
                self.faults.brief(self.clients[walker.id])
                self.clients[walker.id].tell(orders.Begin(begins_at[walker.id]))

    async def begin(self) -> float:
        """Returns the time of the first task, on the monotonic clock."""
        at, offsets_s = time.monotonic() + 0.1 + 0.005 * len(self.clients), start_offsets_s(self.site)
        begins_at = {walker.id: at + walker.start_s + offsets_s[walker.id] for walker in self.site.walkers}
        for name, client in self.clients.items():
            client.tell(orders.Begin(begins_at[name]))
        if not self.interruptions:
            self._admitting = asyncio.create_task(self._admit(at, begins_at))
        self._has_begun = True
        await self.recorder.begin(at)
        self._tasks.add(asyncio.create_task(self._watch_overload()))
        self._tasks.add(asyncio.create_task(self._links.watch(self.recorder.record)))
        for fault in self.site.faults:
            if fault.at_s >= (self.settings.seconds or math.inf):
                text = f"{fault.description} is due at {fault.at_s:g} s, when the tasks have ended. Raise --seconds."
                self.recorder.record(Event(time.monotonic(), "fault-missed", text, "warning"))
                continue
            self.inflict(fault, at + fault.at_s)
        return at

    def inflict(self, fault: Fault, due: float | None = None) -> None:
        """At `due` on the monotonic clock, or now."""
        self._tasks.add(asyncio.create_task(self.faults.inflict(fault, due or time.monotonic())))

    async def wait(self) -> None:
        def have_ended() -> bool:
            self._count_casualties()
            return not any(client.is_running for client in self.clients.values())

        while not have_ended() or (self._admitting and not self._admitting.done()):
            await asyncio.sleep(0.2)
        if self._admitting and not self._admitting.cancelled():
            self._admitting.result()

    async def _watch_overload(self) -> None:
        overload, warning = OverloadDetector(), None
        while warning is None:
            await asyncio.sleep(1)
            daemons = {name: node.daemon for name, node in self.nodes.items() if node.daemon}
            pids = [child.process.pid for child in (*daemons.values(), *self.clients.values())]
            lags_ms = [status.lag_ms for name, status in self.observer.nodes.items() if name in daemons]
            warning = overload.judge(overload.look(pids, lags_ms))
        self.recorder.record(Event(time.monotonic(), "overloaded", warning, "warning"))

    async def close(self) -> None:
        if self._admitting:
            self._admitting.cancel()
        for task in self._tasks:
            task.cancel()
        outcomes = await asyncio.gather(*self._tasks, return_exceptions=True)
        for error in (outcome for outcome in outcomes if isinstance(outcome, Exception)):
            self.recorder.record(
                Event(time.monotonic(), "fault-missed", f"a fault could not be caused: {error}", "error")
            )
        await _dismiss(list(self.clients.values()))
        for node in self.nodes.values():
            node.resume()
        await _dismiss([node.daemon for node in self.nodes.values() if node.daemon])
        try:
            if self.recorder.folder:
                self.summary = await self.recorder.stop(interrupted=self.interruptions > 0)
        finally:
            for node in self.nodes.values():
                node.stop_broker()
            self.is_in_influx = await self.recorder.close(3.0 if self.interruptions > 1 else 30.0)
            if self.settings.runtime == "docker":
                await asyncio.to_thread(clear_orphans)
        if self.summary:
            await asyncio.to_thread(self._import_spools)

    def _import_spools(self) -> None:
        """What a killed node, or a device that ended out of coverage, could not deliver."""
        folders = sorted({file.parent for file in self.private.glob("state/*/spool/*.spool")})
        if not folders:
            return
        import_spools(self.settings.out, folders)
        self.summary = write_summary(self.settings.out)
        if self.settings.influx and self.is_in_influx:
            try:
                with InfluxClient(self.settings.influx) as client:
                    self.is_in_influx = not influx_export.load(self.settings.out, client, afresh=False)
            except InfluxError:
                self.is_in_influx = False

    def _arguments_of(self, walker: Walker) -> list[str]:
        state = state_folder(self.private, walker.id)
        arguments = [*self.addressing.arguments_of(walker.id), f"--state={state}"]
        seconds = walker.until_s(self.settings.seconds or math.inf) - walker.start_s
        return arguments + ([f"--seconds={seconds}"] if seconds < math.inf else [])

    def _silent_nodes(self) -> list[str]:
        return [name for name, node in self.nodes.items() if node.daemon and name not in self.observer.nodes]

    def _undecided_walkers(self) -> list[str]:
        return [name for name in self.clients if self.observer.is_undecided(name)]

    @staticmethod
    def _crowd(starting: list[str]) -> list[str]:
        return starting if len(starting) >= _STARTING_A_CORE * (os.cpu_count() or 1) else []

    async def _wait_for(self, what: str, awaited: Callable[[], list[str]]) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while not await until(
            lambda: not awaited() or self.interruptions or self._count_casualties(), _REMIND_S
        ):
            names = ", ".join(awaited()[:8]) + (" and others" if len(awaited()) > 8 else "")
            if time.monotonic() > deadline:
                fix = f"Read their logs in {self.settings.out / 'logs'}."
                raise RunError(names, f"failed {what} in {_PATIENCE_S:g} s", fix)
            log.info("waiting for %s %s", names, what)
        for name, last_words in self.casualties.items():
            raise RunError(
                name, f"could not start: {last_words}", f"Its log is in {self.settings.out / 'logs'}."
            )

    def _count_casualties(self) -> int:
        ended = {
            name: node.daemon
            for name, node in self.nodes.items()
            if node.daemon and not node.daemon.is_running and name not in self.faults.doomed
        }
        # A client that has run its course exits with 0, or with 1 if it has lost tasks.
        expected = (None, 0, 1) if self._has_begun else (None,)
        ended |= {
            name: client for name, client in self.clients.items() if client.process.poll() not in expected
        }
        for name in [] if self.interruptions else ended.keys() - self.casualties.keys():
            self.casualties[name] = ended[name].last_words
            device, node = (name, None) if name in self.clients else (None, name)
            text = f"{name} has ended unexpectedly: {self.casualties[name]}"
            self.recorder.record(Event(time.monotonic(), "crash", text, "error", device, node))
        return len(self.casualties)


async def _dismiss(children: list[Child]) -> None:
    for child in children:
        child.dismiss()
    await until(lambda: not any(child.is_running for child in children), _LEAVING_S + len(children))
    for child in children:
        child.kill()


@contextlib.asynccontextmanager
async def open_testbed(site: Site, settings: RunSettings) -> AsyncIterator[Testbed]:
    """However the block ends, the trial is readable afterwards and nothing is left running."""
    await asyncio.to_thread(clear_orphans)
    with workspace() as private:
        testbed = Testbed(site, settings, private)
        try:
            broker = "outside" if settings.broker else "amqtt" if mosquitto_problem() else "mosquitto"
            details = {"secure": settings.secure, "cores": os.cpu_count()}
            await testbed.recorder.start(
                settings.out, Setup("emulated", settings.runtime, broker, settings.seconds, details)
            )
            yield testbed
        finally:
            with spools_kept_on_failure(private, settings.out):
                await testbed.close()
