"""A device in virtual time: the client's session, on a scripted walk."""

from collections.abc import Mapping
from dataclasses import replace

from device_client.session.attachment import DeviceIdentity
from device_client.session.engine import Session
from device_client.session.events import Moved, SessionEvent
from device_client.walking import Walking
from fogtrail.modules.worker import Worker
from fogtrail.network import demand
from fogtrail.protocol import topics
from fogtrail.protocol.link_events import Send, Unwatch, Watch
from fogtrail.protocol.records import TaskDone
from fogtrail.site import Walker
from trials.simulation.virtual.waker import VirtualWaker
from trials.simulation.virtual.world import World


class VirtualDevice:
    """A device's real session, driven in virtual time."""

    is_listening = True
    heartbeat = None

    def __init__(self, world: World, walker: Walker, walking: Walking, workers: Mapping[str, Worker]) -> None:
        self.walker, self.walking, self.address = walker, walking, topics.device(walker.id)
        identity = DeviceIdentity(walker.id, 1, world.site.applications[walker.app].name)
        self.session = Session(identity, world.site, workers, emulate_coverage=True)
        # When its walk begins. Until then it stands at the start.
        self.begins_at: float | None = None
        self._world = world
        self._waker = VirtualWaker(world.timeline, lambda: self.hear(None))
        world.network.parties[self.address] = self
        self._telemetry_bytes = 0
        walking.off_air = world.switched_off

    def begin(self) -> None:
        """Its walk, and its link's trace, begin now."""
        self.begins_at = self._world.timeline.now
        self._world.network.model.begin_trace(self.walker.id, self.begins_at)

    def start(self) -> None:
        """Reports its position now, and from now on until its session is closed."""
        timeline = self._world.timeline
        if not self.session.attachment.is_closed:
            is_walking = self.begins_at is not None and timeline.now >= self.begins_at
            self.hear(
                self.walking.step(
                    timeline.now, timeline.now - (self.begins_at or 0.0) if is_walking else None
                )
            )
            timeline.after(self._world.site.timing.report_s, self.start)

    def restart(self, workers: Mapping[str, Worker]) -> None:
        """Its client is killed, so says nothing to anyone, and the next begins a new session."""
        identity = replace(self.session.identity, session=self.session.identity.session + 1)
        self._world.network.forget_watches_of(self.address)
        self.session = Session(identity, self._world.site, workers, emulate_coverage=True)

    def update_link(self) -> None:
        """Tells the links of the radio's last step."""
        self._world.network.associate(self.walker.id, self.walking.association)

    def hear(self, event: SessionEvent) -> None:
        if isinstance(event, Moved):
            self.update_link()
        for effect in self.session.handle(self._world.timeline.now, event):
            if isinstance(effect, Send | Watch | Unwatch):
                self._world.network.carry_out(self.address, effect)
            else:
                self._world.record(effect)
                if isinstance(effect, TaskDone):
                    self._add_telemetry(effect)
        self._waker.wake_at(self.session.deadline)

    def _add_telemetry(self, record: TaskDone) -> None:
        if not self._telemetry_bytes:
            self._world.timeline.after(demand.TELEMETRY_EVERY_S, self._send_telemetry)
        self._telemetry_bytes += demand.TASK_RECORD_BYTES + len(record.value)

    def _send_telemetry(self) -> None:
        size, self._telemetry_bytes = demand.BATCH_BYTES + self._telemetry_bytes, 0
        if controller := self.session.attachment.controller:
            self._world.network.send_telemetry(self.address, topics.node(controller), size)
