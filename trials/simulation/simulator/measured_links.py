"""A live trial's links as they varied: their delays second by second, and each walker's access point and rate."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Sequence
from itertools import pairwise
from statistics import median

from fogtrail.geo import Located
from fogtrail.network.radio import RadioModel
from fogtrail.network.roaming import Association
from fogtrail.network.trace import LinkTrace
from fogtrail.protocol.records import LinkStatus, RadioStatus
from fogtrail.site import Radio, Site
from trials.results.store.reader import Trial

# A time, and a one-way delay in seconds.
DelaySample = tuple[float, float]

# Longer than this in an emulated queue, a message no longer shows its link's own delay.
_QUEUED_MS = 5.0
# A round trip is reported up to this long after it was timed.
_REPORTED_S = 3
# A trace repeats, so its last step must outlast any replay.
_FOR_EVER_S = 1e9


class EmulatedDelay:
    """When a trial's own emulation held a link up, by a fault or a queue. A replay adds that again by itself."""

    def __init__(self, trial: Trial) -> None:
        self._faults = [fault for fault in trial.site.faults if fault.kind.endswith("-link")]
        if trial.facts.setup.mode == "field":
            self._faults = []
        self._queued: set[tuple[str, int]] = set()
        for status in trial.records(LinkStatus):
            if status.queue_ms > _QUEUED_MS:
                first, last = (
                    math.floor(status.t - 1 - status.queue_ms / 1000),
                    math.ceil(status.t) + _REPORTED_S,
                )
                ends = filter(None, (status.node, status.peer, status.device))
                self._queued.update((end, second) for end in ends for second in range(first, last))

    def spoils(self, time_s: float, one: str, other: str | None) -> bool:
        """Takes the ids of the link's two ends."""
        second = math.floor(time_s)
        return (
            (one, second) in self._queued
            or (other, second) in self._queued
            or any(
                {fault.target, fault.peer} <= {one, other, None}
                and -1 < time_s - fault.at_s < (fault.for_s or math.inf) + _REPORTED_S
                for fault in self._faults
            )
        )


def delay_trace(samples: Iterable[DelaySample]) -> LinkTrace:
    """Each second's median, which holds until the next second that has one."""
    seconds = defaultdict(list)
    for time_s, delay_s in samples:
        seconds[max(0, math.floor(time_s))].append(delay_s * 1000)
    starts_s = sorted(seconds)
    edges_s = [0, *starts_s[1:], _FOR_EVER_S]
    durations_s = [later - earlier for earlier, later in pairwise(edges_s)]
    return LinkTrace(durations_s, None, delay_ms=[median(seconds[second]) for second in starts_s])


class RecordedStation:
    """A walker's radio that does what it did in a trial. `elapsed_s` turns a time into that trial's."""

    def __init__(
        self, site: Site, statuses: Sequence[RadioStatus], elapsed_s: Callable[[float], float]
    ) -> None:
        self.association = Association()
        self.heard: dict[str, float] = {}
        self._site, self._model = site, RadioModel(site.radio or Radio())
        self._statuses, self._elapsed_s = statuses, elapsed_s
        self._status: RadioStatus | None = None

    def step(self, now: float, point: Located, off_air: Container[str] = ()) -> Association:
        index = bisect_right(self._statuses, max(0.0, self._elapsed_s(now)), key=lambda status: status.t)
        status, before = self._statuses[max(0, index - 1)], self.association
        if status is not self._status:
            node, usable_at = status.access_point, before.usable_at
            if self._status and node != before.node:
                usable_at = now + self._model.settings.roam_ms / 1000
            is_linked = node in self._site.node
            self.association = (
                Association(node, status.rssi_dbm, self._mbps(status), usable_at)
                if is_linked
                else Association()
            )
            self.heard = {other: dbm for other, dbm in status.heard.items() if other in self._site.node}
            self._status = status
        return self.association

    def _mbps(self, status: RadioStatus) -> float:
        """Where the rate was not recorded, the site's radio gives it for that signal."""
        if status.mbps:
            return status.mbps
        if self._site.radio and status.rssi_dbm is not None:
            return self._model.mbps(max(status.rssi_dbm, self._model.edge_dbm))
        return self._site.links.device_up_mbps
