"""What a finished trial measured, to stand in place of what its site file assumes."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from device_client.positions.walks import Walk
from fogtrail.network.model import LinkModel
from fogtrail.network.paths import Legs, LinkPath
from fogtrail.network.trace import LinkTrace
from fogtrail.protocol.records import RadioStatus
from fogtrail.site import Site


@dataclass
class Measurements:
    """Whatever is missing here comes from the site. Delays are one-way."""

    walks: dict[str, Walk] = field(default_factory=dict)
    # When each device's first task was due, and how many it made.
    spans: dict[str, tuple[float, int]] = field(default_factory=dict)
    device_s: dict[str, float] = field(default_factory=dict)
    # By the two nodes' ids, in order.
    link_s: dict[tuple[str, str], float] = field(default_factory=dict)
    # For a link that the trial never used, by the levels of its ends, in order.
    level_link_s: dict[tuple[int, int], float] = field(default_factory=dict)
    # By application, module and node; DEVICE stands for any device.
    module_s: dict[tuple[str, str, str], float] = field(default_factory=dict)
    # For a node on which the module never ran: its time elsewhere, times the MIPS there.
    module_mi: dict[tuple[str, str], float] = field(default_factory=dict)
    # By application: how long a task waited at each module on a node.
    queue_s: dict[str, float] = field(default_factory=dict)
    state_bytes: dict[tuple[str, str], float] = field(default_factory=dict)
    # Links as they varied, from the trial's time 0: by device, and by two nodes' ids in order (delays only).
    traces: dict[str, LinkTrace] = field(default_factory=dict)
    node_traces: dict[tuple[str, str], LinkTrace] = field(default_factory=dict)
    # By device, in order of time.
    signals: dict[str, list[RadioStatus]] = field(default_factory=dict)


class _TracedPath(LinkPath):
    def __init__(self, legs: Legs | None, trace: LinkTrace, links: "MeasuredLinks") -> None:
        super().__init__(legs, 0.0)
        self._trace, self._links = trace, links

    def delay_s(self, now: float) -> float:
        return (self._trace.delay_ms_at(max(0.0, now - self._links.zero_s)) or 0.0) / 1000


class MeasuredLinks(LinkModel):
    """A site's links, with the delays that a trial measured."""

    def __init__(self, site: Site, traces: Mapping[str, LinkTrace], measured: Measurements) -> None:
        super().__init__(site, traces)
        self.zero_s = float("inf")
        self._measured = measured

    def begin_trace(self, device: str, at: float) -> None:
        super().begin_trace(device, at)
        self.zero_s = at

    def node_delay_s(self, one: str, other: str) -> float:
        measured, (low, high) = self._measured, sorted(self.site.node[node].level for node in (one, other))
        assumed_s = measured.level_link_s.get((low, high), super().node_delay_s(one, other))
        return measured.link_s.get((min(one, other), max(one, other)), assumed_s)

    def device_delay_s(self, device: str) -> float:
        return self._measured.device_s.get(device, super().device_delay_s(device))

    def _new_path(self, sender: str, receiver: str) -> LinkPath:
        path = super()._new_path(sender, receiver)
        trace = self._measured.node_traces.get((min(sender, receiver), max(sender, receiver)))
        return path if trace is None else _TracedPath(path.legs(0.0), trace, self)
