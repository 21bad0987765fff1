"""The way that one of a device's tasks takes through its graph, and how long that is over idle links."""

from typing import NamedTuple

from fogtrail.network.paths import Legs, LinkPath
from fogtrail.network.shared_link import SharedLink


class Hop(NamedTuple):
    """Between two neighbours' addresses. `extra_s` is what a fault adds."""

    sender: str
    receiver: str
    path: LinkPath
    extra_s: float


class Crossing(NamedTuple):
    """One flow. `source` is the index of the step that it leaves, and `hops` is empty within one machine."""

    source: int
    payload_bytes: int
    wire_bytes: int
    hops: tuple[Hop, ...]
    overhead_s: float


class Step(NamedTuple):
    """The sensor, a module or the actuator. A task first waits `waits_s` there, and then runs."""

    inputs: tuple[Crossing, ...]
    runs_s: float
    waits_s: float


class IdleTimes(NamedTuple):
    """One task's times over the links as they are now, with nothing else on them."""

    latency_s: float
    # Along the critical path.
    module_s: float
    queue_s: float
    critical_hops: tuple[tuple[float, Legs], ...]
    # On the device's own link, in both directions.
    radio_s: float
    # For each link, the time of each of the task's messages on it.
    messages: list[tuple[SharedLink, float, int]]


class Journey(NamedTuple):
    """`steps` come after all that they depend on, with the sensor first and the actuator last."""

    device: str
    controller: str
    steps: tuple[Step, ...]
    sensor_s: float
    # On the device.
    computing_s: float
    # The slowest step's time, or the device's for all of its own.
    pace_s: float
    # The paper's cost, schedule by schedule.
    paper_s: float
    paper_j: float

    def idle_times(self, now: float) -> IdleTimes | None:
        """None while the device has no link."""
        done: list[tuple[float, float, float, tuple[tuple[float, Legs], ...]]] = [(self.sensor_s, 0, 0, ())]
        radio_s, messages = 0.0, []
        for inputs, runs_s, waits_s in self.steps[1:]:
            latest = None
            for source, _, size, hops, overhead_s in inputs:
                at_s, running_s, queued_s, crossed = done[source]
                for sender, receiver, path, extra_s in hops:
                    legs = path.legs(now)
                    if legs is None:
                        return None
                    delay_s, sending_s = path.delay_s(now), 0.0
                    for leg in legs:
                        takes_s = size * leg.seconds_per_byte
                        messages.append((leg.link, takes_s, size))
                        sending_s = takes_s if takes_s > sending_s else sending_s
                    if sender == self.device or receiver == self.device:
                        radio_s += size * legs[0].seconds_per_byte
                    at_s += delay_s + extra_s + sending_s
                    crossed = (*crossed, (delay_s, legs))
                if latest is None or at_s + overhead_s > latest[0]:
                    latest = at_s + overhead_s, running_s, queued_s, crossed
            assert latest is not None
            done.append((latest[0] + runs_s + waits_s, latest[1] + runs_s, latest[2] + waits_s, latest[3]))
        return IdleTimes(*done[-1], radio_s, messages)
