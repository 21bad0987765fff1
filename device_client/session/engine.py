"""A device's session behind three calls: `handle` an event, carry out the effects, wake it at `deadline`."""

from collections.abc import Mapping

from device_client.session.attachment import Attachment, DeviceIdentity
from device_client.session.dataflow import Dataflow
from device_client.session.events import Leave, Moved, Sampled, SessionEffect, SessionEvent
from fogtrail.agenda import Agenda
from fogtrail.modules.worker import Worker
from fogtrail.protocol import topics
from fogtrail.protocol.control import ToDevice
from fogtrail.protocol.link_events import Reachable, Received, Unreachable
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.records import TaskDone
from fogtrail.protocol.tasks import Ack, Data
from fogtrail.site import Site, Timing

# How long a vanished instance is given to return at the end of a walk, where the nodes would wait for ever.
_RETURN_S = 20.0


def longest_wait_s(timing: Timing) -> float:
    """Long enough for a vanished instance to return or to be given up, and to start again."""
    return (timing.give_up_s or _RETURN_S) + 6 * timing.silence_s


class Session:
    """`workers` holds the modules that are pinned to the device. Of `site`, only the settings are read."""

    def __init__(
        self, identity: DeviceIdentity, site: Site, workers: Mapping[str, Worker], *, emulate_coverage: bool
    ) -> None:
        self.identity, self._timing = identity, site.timing
        self._agenda: Agenda[SessionEffect] = Agenda()
        self.attachment = Attachment(self._agenda, identity, site.timing, self._adopt, emulate_coverage)
        self.dataflow = Dataflow(self._agenda, identity, site, workers, self.attachment.send)

    @property
    def deadline(self) -> float | None:
        return self._agenda.deadline

    @property
    def is_deployed(self) -> bool:
        return self.attachment.plan is not None and self.attachment.plan.deployed

    def patience_s(self, *, is_stopped: bool = False) -> float:
        """How long to wait for one more result after the last reading."""
        is_stuck = is_stopped or self.attachment.notice or not self.attachment.is_covered
        return 2 * self._timing.silence_s if is_stuck else longest_wait_s(self._timing)

    def handle(self, now: float, event: SessionEvent) -> list[SessionEffect]:
        self._agenda.now = now
        match event:
            case Sampled():
                self.dataflow.sample(event.value, event.due, more=event.more)
            case Received():
                self._receive(topics.id_of(event.sender), event.packet.body)
            case Moved():
                self.attachment.moved(event)
                fix = event.whereabouts
                self.dataflow.position = None if fix is None else (fix.lat, fix.lon)
                if mbps := event.association and event.association.mbps:
                    self.dataflow.set_rates(mbps, mbps)
            case Reachable() | Unreachable():
                self.attachment.hear_liveness(event)
            case Leave():
                self.dataflow.end()
                self.attachment.leave()
        self._agenda.advance(now)
        self.dataflow.settle()
        effects = self._agenda.take()
        for effect in effects:
            if type(effect) is TaskDone:
                self.attachment.latency.add(now, effect.latency_ms)
        return effects

    def _receive(self, node: str, body: object) -> None:
        if not self.attachment.can_reach(node):
            return
        if isinstance(body, (Data, Ack)):
            self.dataflow.receive(body)
        elif isinstance(body, ToDevice):
            self.attachment.hear(node, body)

    def _adopt(self, plan: Plan) -> None:
        self.dataflow.rewire(plan)
