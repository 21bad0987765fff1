"""Drives a device's session with a real clock, real brokers, a sensor and a source of position."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

import msgspec

from broker.link import orders
from broker.link.layer import Link
from broker.loop import Waker, until
from broker.mqtt.connection import ID_IN_USE
from broker.mqtt.directory import Directory
from broker.telemetry.uplink import Uplink
from device_client.actuator import ActuatorThread
from device_client.conditions import Conditions
from device_client.coverage import Coverage
from device_client.positions.fix import Fix
from device_client.sampling import Sampler, SensorSchedule
from device_client.session.attachment import DeviceIdentity
from device_client.session.engine import Session
from device_client.session.events import Leave, Moved, SessionEvent
from device_client.threaded_sampling import ThreadedSampler
from device_client.walking import Walking
from fogtrail.application import Application
from fogtrail.apps.sensors import SOURCES, is_paced, open_sensor
from fogtrail.errors import InputError, RunError
from fogtrail.meters import battery_percent, open_energy_meter
from fogtrail.modules.loading import load_actuator, load_function
from fogtrail.modules.worker import Worker
from fogtrail.protocol import topics
from fogtrail.protocol.link_events import Send, Unwatch, Watch
from fogtrail.protocol.records import AnyRecord, DeviceStatus, Event, Position, TaskDone
from fogtrail.site import Site, Walker

log = logging.getLogger(__name__)

_STATUS_EVERY_S = 1.0
# The wall clock running ahead of the monotonic one by this much means that the machine slept.
_SLEPT_S = 5.0
_ACTUATOR_PATIENCE_S = 10.0
_FOR_THE_LINK = (Send, Watch, Unwatch)


@dataclass(frozen=True)
class ClientOptions:
    # For the spool, and the number of the last session.
    folder: Path
    # Counted from the first task. None goes on until the recording ends, or until `stop`.
    seconds: float | None = None
    emulate: bool = False
    # Wait for a `Begin` order, rather than beginning once the modules are running.
    waits_to_begin: bool = False
    # How long to try at the start before giving up; 0 for ever.
    patience_s: float = 0.0


class Client:
    """One walker's client: the driver of its session.

    Made on a running loop. `on_record` sees every record, results included.
    """

    def __init__(
        self,
        site: Site,
        walker: Walker,
        directory: Directory,
        options: ClientOptions,
        on_record: Callable[[AnyRecord], None],
    ) -> None:
        self._site, self._options, self._on_record = site, options, on_record
        self._loop = asyncio.get_running_loop()
        app, me = site.applications[walker.app], topics.device(walker.id)
        self._sampling = self._open_sampling(app, walker)
        self.walking = Walking(site, walker, Coverage(directory.nodes.values()), emulate=options.emulate)
        self._uplink = Uplink(me, options.folder / "spool", site.limits.spool_mb, self._send_telemetry)
        workers = {
            name: Worker(load_function(app, name)) for name in app.order if app.modules[name].pin == "device"
        }
        draw = load_actuator(app)
        self._actuator = None if draw is None else ActuatorThread(draw, partial(self._note, level="error"))
        self._new_session = partial(Session, site=site, workers=workers, emulate_coverage=options.emulate)
        self.session = self._new_session(DeviceIdentity(walker.id, _next_session(options.folder), app.name))
        self.link = Link(site, directory, me, self._handle, self._uplink.receive, emulate=options.emulate)
        self._waker = Waker(lambda: self._handle([None]))
        # In a local run the sensor would see every node and walker on the machine.
        self._energy = None if options.emulate else open_energy_meter()
        self._began_at: float | None = None
        self._stops = 0
        self._is_superseded, self._renumbered_at = False, -math.inf
        self._conditions = Conditions(walker.id)

    async def walk(self) -> None:
        """Returns when the tasks have ended and their results are in, or no more can be expected."""
        reporting = asyncio.create_task(self._report())
        try:
            await self._begin()
            while not (self._sampling.is_done or self._stops):
                await asyncio.sleep(0.1)
            self._sampling.stop()
            if self._sampling.error:
                self._note("sensor-error", f"takes no more readings: {self._sampling.error}", "error")
            await self._wait_for_results()
        finally:
            await self._leave()
            await self._close_actuator()
            reporting.cancel()
            self._record(self._status(final=True))
            if not await self._uplink.close(0.5 if self._stops > 1 else 3.0):
                fix = f"They are sent next time, or run: fogtrail trial import TRIAL {self._options.folder / 'spool'}"
                log.info("no recorder has taken this device's latest records. %s", fix)
            self.link.close()
            self.walking.source.close()
        if self._is_superseded:
            cause = "another walker with this id is connected too, and the nodes serve only the one that began later"
            fix = "Give each its own id: with --id, or in a fleet with `fogtrail enrol`."
            raise RunError(self.session.identity.device, cause, fix)
        if self._sampling.error:
            raise self._sampling.error

    def stop(self, *, at_once: bool = False) -> None:
        """A second call does not wait for the results under way."""
        self._stops += 2 if at_once else 1

    def obey(self, order: orders.Order) -> None:
        if isinstance(order, orders.Impair):
            self.link.emulation.impair(order)
        elif isinstance(order, orders.ShareLinks):
            self.link.emulation.share(order)
            self._update_link()
        elif isinstance(order, orders.OffAir):
            self.walking.off_air = order.nodes
        elif isinstance(order, orders.Drag):
            self.walking.dragged_to = Fix(order.lat, order.lon, 0.0, 0.0, None)
        elif isinstance(order, orders.Begin) and self._began_at is None:
            self._began_at = self.session.dataflow.began_at = order.at
            self.link.emulation.begin_trace(order.at)
            self._sampling.begin(order.at)

    @property
    def obstacle(self) -> str | None:
        """Why no results are coming, if that is known, and what to do."""
        attachment = self.session.attachment
        if self._is_id_in_use:
            return ID_IN_USE
        if attachment.notice:
            return attachment.notice.text
        if attachment.controller and attachment.plan and attachment.plan.state_unreachable:
            fix = "Tasks are kept until one does. To go on without that state, start the client again."
            return f"no node that holds this walk's state answers. {fix}"
        if attachment.controller:
            return None if self.session.is_deployed else "its modules are starting"
        if not attachment.is_covered:
            return self.walking.source.problem or "no node is in range; tasks are kept until one is"
        if problems := self.link.problems:
            url, problem = max(problems.items(), key=lambda item: "refused us" in item[1])
            if "refused us" in problem:
                fix = "It is revoked, or the node has yet to hear of it: ask the operator to run `fogtrail status`."
                return f"the broker at {url} does not accept this device's credential. {fix}"
            return f"the broker at {url} cannot be reached ({problem}). Check that the node is on, and the network."
        if self._loop.time() < self._renumbered_at + _STATUS_EVERY_S:
            return None
        return "no node answers. Check that `fogtrail node` runs there, for a site of the same name."

    @property
    def _is_id_in_use(self) -> bool:
        return ID_IN_USE in self.link.problems.values()

    def _heed_later_session(self) -> None:
        """The nodes serve only a device's latest session. If that one is over, this clock is merely behind."""
        identity, notice = self.session.identity, self.session.attachment.notice
        if notice is None or notice.later_session is None or self._stops:
            return
        if self._is_id_in_use:
            self._is_superseded = True
            self.stop(at_once=True)
        elif self._began_at is None:
            self._uplink.record(self._status(final=True))
            self._renumbered_at = self._loop.time()
            number = _next_session(self._options.folder, notice.later_session)
            self.session = self._new_session(replace(identity, session=number))
            self._note(
                "clock-behind",
                "has a clock that is behind its last walk, and goes on all the same",
                "warning",
            )

    def _open_sampling(self, app: Application, walker: Walker) -> Sampler | ThreadedSampler:
        readings = open_sensor(
            app, walker.sensor_seed, self._site.resolve(walker.input) if walker.input else None
        )
        seconds, interval_s = self._options.seconds, app.sensor.interval_ms / 1000
        count = None if seconds is None else math.ceil(round(seconds / interval_s, 6))
        paced = is_paced(app, has_input=bool(walker.input))
        schedule = SensorSchedule(interval_s, self._site.links.sensor_ms / 1000, count, paced)
        if app.sensor.source in SOURCES:
            return Sampler(readings, schedule, self._handle, self._slept)
        return ThreadedSampler(readings, schedule, self._handle, self._slept, self._slow_sensor)

    async def _begin(self) -> None:
        if self._options.waits_to_begin:
            await until(lambda: self._began_at is not None or self._stops, math.inf)
            return
        patience_s = self._options.patience_s or math.inf
        if not await until(lambda: self.session.attachment.plan or self._stops, patience_s):
            cause = f"found no controller in {patience_s:g} s: {self.obstacle}"
            raise InputError(self.session.identity.device, cause, "With --patience-s 0 it keeps trying.")
        if not await until(
            lambda: self.session.is_deployed or self._stops, patience_s + self._site.timing.start_s
        ):
            raise RunError(
                self.session.identity.device, f"could not start: {self.obstacle}", "See the node's log."
            )
        self.obey(orders.Begin(self._loop.time()))

    async def _wait_for_results(self) -> None:
        flow = self.session.dataflow
        while flow.under_way and self._stops < 2:
            before, stops = flow.under_way, self._stops
            patience_s = self.session.patience_s(is_stopped=stops > 0)
            if not await until(lambda: flow.under_way < before or self._stops > stops, patience_s):  # noqa: B023
                self._note(
                    "unfinished", f"gave up on {before} tasks: {self.obstacle or 'no result came'}", "error"
                )
                return

    async def _close_actuator(self) -> None:
        """It may take its time, for as long as it gets on."""
        if (actuator := self._actuator) is None:
            return
        while (before := actuator.waiting) and self._stops < 2:
            if not await until(lambda: actuator.waiting < before or self._stops > 1, _ACTUATOR_PATIENCE_S):
                text = f"has an actuator that does not return, and never got {before - 1} more results."
                self._note("actuator-error", f"{text} Look for a blocking call in it.", "error")
                break
        actuator.close()

    async def _leave(self) -> None:
        attachment = self.session.attachment
        self._handle([Leave()])
        await until(
            lambda: attachment.is_closed or not attachment.is_covered, 0.3 if self._stops > 1 else 3.0
        )

    async def _report(self) -> None:
        device, status_at, wall_offset = self.session.identity.device, 0.0, time.time() - self._loop.time()
        while True:
            now = self._loop.time()
            self._heed_later_session()
            moved = self._step(now)
            self._update_link()
            self._handle([moved])
            if fix := moved.whereabouts:
                speed_mps = math.hypot(fix.east_mps, fix.north_mps)
                self._record(Position(now, device, fix.lat, fix.lon, fix.accuracy_m, speed_mps))
            if now >= status_at:
                self._note_conditions(has_fix=fix is not None or not status_at)
                status_at = max(status_at + _STATUS_EVERY_S, now)
                self._record(self._status(final=False))
                slept_s, wall_offset = time.time() - now - wall_offset, time.time() - now
                if slept_s > _SLEPT_S:
                    self._slept(slept_s)
            await asyncio.sleep(self._site.timing.report_s)

    def _step(self, now: float) -> Moved:
        elapsed_s = None if self._began_at is None or now < self._began_at else now - self._began_at
        if self._options.emulate:
            return self.walking.step(now, elapsed_s)
        attachment = self.session.attachment
        moved = self.walking.step(now, elapsed_s, attachment.radio.access_point)
        address = self.link.address_towards(attachment.controller) if attachment.controller else None
        return msgspec.structs.replace(moved, address=address)

    def _note_conditions(self, *, has_fix: bool) -> None:
        is_covered, problem = self.session.attachment.is_covered, self.walking.source.problem
        for event in self._conditions.changes(
            self._loop.time(), is_covered=is_covered, has_fix=has_fix, problem=problem
        ):
            self._record(event)

    def _slept(self, seconds: float) -> None:
        self._note("gap", f"was asleep for {seconds:.0f} s, and took no readings", "warning", seconds=seconds)

    def _slow_sensor(self, seconds: float) -> None:
        interval_ms = self._site.catalogue[self.session.identity.app].sensor.interval_ms
        text = (
            f"waited {seconds * 1000:,.0f} ms for a reading, but `interval_ms` is {interval_ms:g}. Tasks follow "
            "the sensor's pace, and its wait is no part of their latency. Raise `interval_ms` to match."
        )
        self._note("slow-sensor", text, "warning", seconds=seconds)

    def _status(self, *, final: bool) -> DeviceStatus:
        identity, flow, attachment = self.session.identity, self.session.dataflow, self.session.attachment
        return DeviceStatus(
            t=self._loop.time(),
            device=identity.device,
            session=identity.session,
            app=identity.app,
            controller=attachment.controller,
            sent=flow.sent,
            completed=flow.completed,
            lost=flow.lost,
            battery_percent=battery_percent(),
            measured_j=self._energy.joules() if self._energy else None,
            energy_sensor=self._energy.sensor if self._energy else None,
            link_rtt_ms=attachment.round_trip_ms,
            final=final,
            node_rtt_ms=None if self._options.emulate else self.link.take_round_trips_ms() or None,
            skipped=flow.skipped,
        )

    def _update_link(self) -> None:
        if radio := self.walking.association:
            self.link.emulation.associate(radio.node, radio.mbps or 0.0, radio.usable_at)

    def _handle(self, events: Sequence[SessionEvent]) -> None:
        for event in events:
            for effect in self.session.handle(self._loop.time(), event):
                if isinstance(effect, _FOR_THE_LINK):
                    self.link.carry_out(effect)
                else:
                    self._record(effect)
                    if self._actuator and isinstance(effect, TaskDone):
                        self._actuate(self._actuator, effect)
        self.link.flush()
        self._waker.wake_at(self.session.deadline)

    def _actuate(self, actuator: ActuatorThread, result: TaskDone) -> None:
        actuator.give(result.seq, result.value)
        if actuator.is_full and not self._stops:
            text = f"stops, because {actuator.waiting} results wait for its actuator. Make that faster."
            self._note("actuator-error", text, "error")
            self.stop()

    def _note(self, kind: str, text: str, level: Literal["info", "warning", "error"], **data: float) -> None:
        device = self.session.identity.device
        self._record(Event(self._loop.time(), kind, f"{device} {text}", level, device, data=data))

    def _record(self, record: AnyRecord) -> None:
        self._uplink.record(record)
        self._on_record(record)

    def _send_telemetry(self, payload: bytes) -> bool:
        return self.link.send_telemetry(self.session.attachment.controller, payload)


def _next_session(folder: Path, after: int = 0) -> int:
    """The time in milliseconds, or one more than last time if the clock has gone back."""
    path = folder / "session"
    try:
        last = int(path.read_text())
    except (OSError, ValueError):
        last = 0
    session = max(last + 1, after + 1, time.time_ns() // 1_000_000)
    try:
        path.write_text(f"{session}\n")
    except OSError as error:
        log.warning("%s cannot be written (%s); going on by the clock alone", path, error.strerror)
    return session
