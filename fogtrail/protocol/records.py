"""What nodes and devices report for a trial's tables.

`t` is in seconds on the reporter's own monotonic clock; the recorder turns it into trial time. Records are
stored as arrays, so a new field goes last and has a default.
"""

from typing import Any, Literal

import msgspec


class Record(msgspec.Struct, array_like=True, gc=False):
    """The base of every record. Each has an explicit tag, which spools and trials store: never change one."""

    t: float

    @classmethod
    def stored_kind(cls) -> str:
        return str(cls.__struct_config__.tag)


class TaskDone(Record, tag="TaskDone"):
    """A result reached the actuator. `t` is when its reading was due."""

    device: str
    session: int
    seq: int
    latency_ms: float
    energy_j: float
    controller: str
    interrupted: bool
    # Along the critical path. What is left of the latency was spent on links.
    module_ms: float
    queue_ms: float
    # MessagePack: a map from each of the actuator's predecessors to its value.
    value: bytes
    # The cost model's prediction for the placement of the moment, where it is known.
    predicted_ms: float | None = None


class TasksLost(Record, tag="TasksLost"):
    """`count` tasks from `seq` on will have no result."""

    device: str
    session: int
    seq: int
    count: int
    cause: str


class TasksSkipped(Record, tag="TasksSkipped"):
    """`count` readings from `seq` on were not sent, because `max_in_flight` tasks had no result yet."""

    device: str
    session: int
    seq: int
    count: int


class DeviceStatus(Record, tag="DeviceStatus"):
    """About once a second, and when the session ends. The counts are the session's totals."""

    device: str
    session: int
    app: str
    controller: str | None
    sent: int
    completed: int
    lost: int
    battery_percent: float | None = None
    # Joules since the last status, from `energy_sensor`. None where nothing measured them.
    measured_j: float | None = None
    energy_sensor: str | None = None
    # The round trip to the controller.
    link_rtt_ms: float | None = None
    final: bool = False
    # Readings that are neither sent nor lost, as far as `TasksSkipped` has told of them.
    skipped: int = 0
    # In the field: the round trip to each nearby node's broker.
    node_rtt_ms: dict[str, float] | None = None


class Position(Record, tag="Position"):
    device: str
    lat: float
    lon: float
    accuracy_m: float | None = None
    speed_mps: float | None = None


class Handover(Record, tag="Handover"):
    """The device changed its controller. `t` is when the new one answered."""

    device: str
    source: str
    destination: str
    # "planned" by the policy, with the "radio", after leaving "coverage", or after the controller's "failure".
    reason: str
    duration_ms: float


class PlacementChange(Record, tag="Placement"):
    """An instance began to be served from `node`, or ended (`node` is None)."""

    device: str
    module: str
    node: str | None
    controller: str
    epoch: int
    # "placed", "migrated", "restored" or "released".
    reason: str
    # Where `node` stands from the controller: "controller", "member", "parent" or "other".
    relation: str


class Migration(Record, tag="Migration"):
    """One attempt to move an instance, timed on the destination's clock. `t` is when it ended."""

    device: str
    module: str
    source: str
    destination: str
    mode: str
    total_ms: float
    downtime_ms: float
    bytes: int
    rounds: int
    # Consecutive, in order, and adding up to `total_ms`: those of `site.Phase` that the mode has.
    phases_ms: dict[str, float]
    # The paper's migration cost for this move.
    cost_s: float = 0.0
    cost_j: float = 0.0


class NodeStatus(Record, tag="NodeStatus"):
    """About once a second, or less often from an idle node. A sensor that is missing gives None."""

    node: str
    level: int
    lat: float
    lon: float
    parent: str | None
    members: list[str]
    instances: int
    slots: int
    containers: int
    draining: bool = False
    cpu_percent: float | None = None
    memory_percent: float | None = None
    rss_mb: float | None = None
    temperature_c: float | None = None
    throttled: bool | None = None
    measured_j: float | None = None
    energy_sensor: str | None = None
    # Malformed, oversized or too frequent messages since the daemon started.
    dropped_messages: int = 0
    # How late the daemon's timers ran, at worst, since the last status.
    lag_ms: float = 0.0
    # Since the last status: the mean time for a task in each "app/module".
    module_ms: dict[str, float] = {}
    # The round trip to each neighbour.
    link_rtt_ms: dict[str, float] = {}
    # Since the last status: the bytes of the messages that it sent to other nodes, on each lane.
    sent_bytes: dict[str, int] | None = None
    # The backups that it holds, those of them that are standbys, and the `ram_mb` that they take.
    backups: int | None = None
    standbys: int | None = None
    backup_mb: float | None = None
    # Since the last status: the time in modules that replayed inputs for backups.
    replay_ms: float | None = None
    # Only in a simulation: the time that it covers, the modelled energy and cost, and the work's part of each.
    period_s: float | None = None
    modelled_j: float | None = None
    cost: float | None = None
    active_j: float | None = None
    active_cost: float | None = None


LinkKind = Literal["link", "backhaul-out", "backhaul-in", "radio", "up", "down"]


class LinkStatus(Record, tag="LinkStatus"):
    """The use of one emulated or simulated link, in the period up to `t`. An idle link has none.

    A `link` goes from `node` to `peer`. `up` and `down` are a device's own; the other kinds are a node's.
    """

    kind: LinkKind
    node: str | None
    peer: str | None
    device: str | None
    # What it carried, with all headers.
    mbps: float
    # The share of the time for which it was busy.
    utilisation: float
    # The longest that any bytes waited for it, at their sender and in its queue.
    queue_ms: float


class RadioStatus(Record, tag="RadioStatus"):
    """A walker's radio, about once a second and at each roam. Without a link, `access_point` is None."""

    device: str
    access_point: str | None
    rssi_dbm: float | None = None
    # With the airtime to itself.
    mbps: float | None = None
    # The signal of each node in the last scan, where the device can tell.
    heard: dict[str, float] = {}


class Event(Record, tag="Event"):
    """Anything else worth a line. `text` is for people; a problem's text says what to do."""

    kind: str
    text: str
    level: Literal["info", "warning", "error"] = "info"
    device: str | None = None
    node: str | None = None
    data: dict[str, Any] = {}


AnyRecord = (
    TaskDone
    | TasksLost
    | TasksSkipped
    | DeviceStatus
    | Position
    | Handover
    | PlacementChange
    | Migration
    | NodeStatus
    | LinkStatus
    | RadioStatus
    | Event
)
