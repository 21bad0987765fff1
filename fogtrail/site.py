"""A site: its nodes, links, walkers and settings. `site_file` reads and writes it."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, get_args

import msgspec
from msgspec import Meta

from fogtrail.application import Application
from fogtrail.geo import Located, distance_m

FORMAT = 1
Positive = Annotated[float, Meta(gt=0)]
NotNegative = Annotated[float, Meta(ge=0)]
Share = Annotated[float, Meta(ge=0, le=1)]
Delays = Annotated[tuple[NotNegative, ...], Meta(min_length=1)]
Mode = Literal["cold", "precopy", "postcopy", "hybrid", "live", "standby"]
MODES: tuple[Mode, ...] = get_args(Mode)
# A move's phases. `stop` is the only one in which nobody serves. The first two are a standby's, before the move.
Phase = Literal["prefill", "follow", "start", "copy", "stop", "catch_up", "fetch", "switch"]
ClusterRule = Literal["overlap", "within", "level", "none"]
FaultKind = Literal[
    "kill-node",
    "restart-node",
    "pause-node",
    "kill-broker",
    "kill-container",
    "cut-link",
    "degrade-link",
    "fail-migrations",
]


class Section(msgspec.Struct, frozen=True, omit_defaults=True):
    pass


class Links(Section, frozen=True):
    """One-way delays, and bandwidths. A list's last entry holds for every higher level."""

    sensor_ms: NotNegative = 0.0
    device_ms: NotNegative = 5.0
    up_ms: Delays = (25.0, 50.0, 150.0)
    cluster_ms: Delays = (4.0, 22.0)
    device_up_mbps: Positive = 100.0
    device_down_mbps: Positive = 200.0
    node_mbps: Positive = 10_000.0
    # The standard deviation of each one-way delay.
    jitter_ms: Annotated[float, Meta(ge=0, le=10_000)] = 0.0
    # The most that a link's own queue holds, in time. The rest waits at the senders.
    queue_ms: Annotated[float, Meta(ge=1, le=10_000)] = 50.0
    # In the field, delay is added only on links that touch a node at this level or above.
    emulate_from_level: Annotated[int, Meta(ge=1)] | None = None

    def between_ms(self, level_a: int, level_b: int, *, members: bool = True) -> float:
        """The delay of a direct link between two nodes.

        Nodes of one level that are not cluster members talk directly only when their parents are gone,
        and pay for the way up and down all the same.
        """
        low, high = sorted((level_a, level_b))
        if low < high:
            return sum(_at_level(self.up_ms, level) for level in range(low, high))
        return _at_level(self.cluster_ms, low) if members else 2 * _at_level(self.up_ms, low)


def _at_level(delays: tuple[float, ...], level: int) -> float:
    return delays[min(level, len(delays)) - 1]


class Radio(Section, frozen=True):
    """The walkers' links, in place of discs at a fixed rate. The preset stands in for the next four keys."""

    preset: Literal["wifi-5", "wifi-2.4"] = "wifi-5"
    # The mean signal is reference_dbm - 10 * exponent * log10(metres).
    reference_dbm: Annotated[float, Meta(ge=-150, le=150)] | None = None
    exponent: Annotated[float, Meta(gt=0, le=15)] | None = None
    # The standard deviation of the signal about that mean.
    shadowing_db: Annotated[float, Meta(ge=0, le=40)] | None = None
    # Pairs of dBm and Mbit/s, weakest first. Below the first there is no link.
    rates: Annotated[tuple[tuple[float, float], ...], Meta(min_length=1, max_length=200)] | None = None
    # Places this far apart are shadowed almost independently.
    shadowing_m: Annotated[float, Meta(ge=1)] = 20.0
    # A walker roams when the signal is below `roam_dbm`, to a node that is stronger by the margin.
    roam_dbm: Annotated[float, Meta(ge=-150, le=0)] | None = None
    roam_margin_db: NotNegative = 8.0
    # Nothing passes for this long at a roam.
    roam_ms: Annotated[float, Meta(ge=0, le=60_000)] = 300.0


class Model(Section, frozen=True):
    """The constants of the cost model. The paper gives the first five and `device_mips`."""

    cpu_w: NotNegative = 0.9
    idle_w: NotNegative = 0.3
    transmit_w: NotNegative = 1.3
    time_weight: Share = 0.5
    energy_weight: Share = 0.5
    # For the joules and the money that a task costs the nodes. The paper counts neither.
    server_energy_weight: NotNegative = 0.0
    money_weight: NotNegative = 0.0
    device_mips: Positive = 500.0
    # The weighted cost that a migration may add to each task: 0.001 is about 1.5 ms.
    epsilon: NotNegative = 0.001
    stop_resume_ms: NotNegative = 20.0
    # The share of a module's memory that is sent while it is stopped; the paper draws from 5-10%.
    dirty_share: Share = 0.075
    container_start_ms: NotNegative = 500.0
    decision_ms: NotNegative = 1.0
    contention: bool = False
    # What the testbed adds each time that a task wakes another process: a container, or another machine's.
    overhead_ms: NotNegative = 0.0


class Timing(Section, frozen=True):
    heartbeat_s: Positive = 0.5
    # A peer that has been silent for this long counts as gone.
    silence_s: Positive = 1.5
    # How often an unanswered request is sent again, and a stalled flow asks for what it lacks.
    retry_s: Positive = 0.3
    checkpoint_s: Positive = 1.0
    # How often a device reports its position.
    report_s: Positive = 0.2
    # A user is about to leave when the edge of coverage is this near in time.
    handover_lead_s: NotNegative = 2.0
    # A node that has neither started a module nor refused it by then is passed over.
    start_s: Positive = 30.0
    # An instance of which no copy answers starts again with no state after this long. Without it, it is waited for.
    give_up_s: Positive | None = None
    # How long nodes keep the state of a device that has fallen silent.
    abandon_s: Positive = 3600.0


class Limits(Section, frozen=True):
    # What a device, or an instance, keeps of what it has sent.
    buffer_tasks: Annotated[int, Meta(ge=1)] = 60_000
    buffer_mb: Positive = 64.0
    spool_mb: Positive = 512.0
    chunk_kb: Annotated[int, Meta(ge=1, le=256)] = 64
    # What a node takes from one device in a second.
    device_messages_per_s: Positive = 2000.0


class Containers(Section, frozen=True):
    base_image: str | None = None


class Hub(Section, frozen=True):
    """The operator's machine in the field."""

    host: str | None = None
    influx: str | None = None


class Node(Section, frozen=True):
    id: str
    level: Annotated[int, Meta(ge=1, le=32)]
    lat: float
    lon: float
    range_m: NotNegative | None = None
    mips: Positive = 3500.0
    slots: Annotated[int, Meta(ge=0)] = 8
    # The memory for modules. Without it, a real node offers what it finds free.
    ram_mb: Positive | None = None
    cloud: bool = False
    label: str | None = None
    host: str | None = None
    broker: str | None = None
    gpsd: str | None = None
    # All of its links to other nodes share this, in each direction.
    backhaul_mbps: Positive | None = None
    # Its power with no work and with all that it can do, and its prices; see `Tariff`.
    idle_w: NotNegative | None = None
    busy_w: NotNegative | None = None
    price_per_hour: NotNegative = 0.0
    price_per_gb: NotNegative = 0.0
    # It is beyond the site's own network, and joins it by WireGuard.
    tunnel: bool = False
    # In place of the planned channel, and of the radios that `[network]` names.
    channel: int | None = None
    access_radio: str | None = None
    mesh_radio: str | None = None
    # An interface that leads to the Internet, and so stays out of the site's bridge.
    uplink: str | None = None

    @property
    def radius_m(self) -> float:
        """`range_m`, or the paper's 200 m at level 1 and 400 m above."""
        return self.range_m if self.range_m is not None else (200.0 if self.level == 1 else 400.0)

    def covers(self, point: Located) -> bool:
        return distance_m(self, point) <= self.radius_m


class SiteNetwork(Section, frozen=True):
    """The network that a site brings with it to the field."""

    # Every level-1 node is one. Without them the site is on somebody else's network, and the rest is not used.
    access_points: bool = True
    # Without it, the site's name.
    ssid: str | None = None
    country: str | None = None
    backhaul: Literal["ethernet", "mesh"] = "ethernet"
    subnet: str = "10.77.0.0/16"
    # The access points' band, or else the channels that the plan may give them.
    band: Literal["2.4", "5"] = "2.4"
    channels: tuple[int, ...] = ()
    mesh_channel: int | None = None
    # "any", "builtin", "usb", or an interface's name. A node that is only on the cable has the mesh radio "none".
    access_radio: str = "any"
    mesh_radio: str = "any"

    def jobs_of(self, node: Node) -> dict[str, str]:
        """What does each of the node's jobs, by the job's key."""
        jobs = {}
        if node.level == 1:
            jobs["access_radio"] = self.access_radio if node.access_radio is None else node.access_radio
        if self.backhaul == "mesh":
            jobs["mesh_radio"] = self.mesh_radio if node.mesh_radio is None else node.mesh_radio
        return jobs if node.uplink is None else {**jobs, "uplink": node.uplink}


def share_cluster(a: Node, b: Node, rule: ClusterRule) -> bool:
    if a.level != b.level or a.id == b.id or rule == "none":
        return False
    reach_m = a.radius_m + b.radius_m if rule == "overlap" else min(a.radius_m, b.radius_m)
    return rule == "level" or distance_m(a, b) <= reach_m


class Walker(Section, frozen=True):
    """It follows `track`, `gpsd` or `owntracks`, stands at `lat` and `lon`, or else walks at random."""

    id: str
    app: str = "ecg"
    track: str | None = None
    gpsd: str | None = None
    owntracks: str | None = None
    lat: float | None = None
    lon: float | None = None
    speedup: Positive = 1.0
    # The pace along a track that has no usable times.
    pace_mps: Positive = 1.4
    # The random walk's slowest and fastest speed.
    speed_mps: tuple[Positive, Positive] = (0.5, 4.0)
    gps_noise_m: NotNegative = 0.0
    # A recording for the sensor to play, or else the seed of its synthetic signal.
    input: str | None = None
    sensor_seed: int = 0
    label: str | None = None
    # A file of measured rates, which its link follows from the first task on.
    link_trace: str | None = None
    # Whose walk to take, from a track that has several users.
    user: str | None = None
    # The latitude and longitude of (0, 0), for a track in metres.
    origin: tuple[float, float] | None = None
    # When it takes part, on the trial's clock. Its walk and its sensor begin at `start_s`.
    start_s: NotNegative = 0.0
    end_s: Positive | None = None
    # Walk the track's long pauses in full, so as to stay in step with its other users.
    keep_gaps: bool = False

    def until_s(self, seconds: float) -> float:
        """When it leaves a trial that long."""
        return seconds if self.end_s is None else min(self.end_s, seconds)


class Crowd(Section, frozen=True):
    """A walker for each user in `file`, or for its first `count`. Without a file, `count` walk at random."""

    file: str | None = None
    origin: tuple[float, float] | None = None
    app: str = "ecg"
    count: Annotated[int, Meta(ge=1, le=100_000)] | None = None
    # When its first user comes.
    start_s: NotNegative = 0.0
    speedup: Positive = 1.0
    speed_mps: tuple[Positive, Positive] = (0.5, 4.0)
    gps_noise_m: NotNegative = 0.0


class Fault(Section, frozen=True):
    kind: FaultKind
    at_s: NotNegative = 0.0
    target: str | None = None
    # The link's other end. Without it, every link of the target.
    peer: str | None = None
    module: str | None = None
    # With `kill-node`: from `at_s` on, wait until a move to or from the target enters this phase.
    phase: Phase | None = None
    for_s: Positive | None = None
    delay_ms: NotNegative = 0.0
    loss: Share = 0.0
    share: Share = 0.05

    @property
    def description(self) -> str:
        return " ".join(filter(None, (self.kind, self.target, self.peer, self.module, self.phase)))

    @property
    def lasts_s(self) -> float | None:
        return self.for_s or (2.0 if self.kind == "restart-node" else None)


class SiteFile(Section, frozen=True, kw_only=True):
    format: int = FORMAT
    name: Annotated[str, Meta(min_length=1, max_length=200)]
    seed: int = 0
    policy: str = "lookahead"
    migration: Mode = "live"
    clusters: ClusterRule = "overlap"
    # Applications that devices may start, besides the walkers' own.
    apps: tuple[str, ...] = ()
    # Whether pictures in the results of a site with a camera are kept.
    record_frames: bool = False
    # South, west, north and east bounds of the random walk. Without it, the box around level 1's coverage.
    area: tuple[float, float, float, float] | None = None
    links: Links = Links()
    radio: Radio | None = None
    network: SiteNetwork | None = None
    model: Model = Model()
    timing: Timing = Timing()
    limits: Limits = Limits()
    containers: Containers = Containers()
    hub: Hub = Hub()
    nodes: tuple[Node, ...]
    walkers: tuple[Walker, ...] = ()
    # `load_site` turns them into walkers.
    crowds: tuple[Crowd, ...] = ()
    faults: tuple[Fault, ...] = ()


class Site(SiteFile, frozen=True, kw_only=True, dict=True):
    """A validated file. `applications` holds each one that it refers to, under the reference as written."""

    path: Path = Path("site.toml")
    applications: dict[str, Application] = {}

    @cached_property
    def node(self) -> dict[str, Node]:
        return {node.id: node for node in self.nodes}

    @cached_property
    def catalogue(self) -> dict[str, Application]:
        """The applications that a device may start, by name."""
        return {app.name: app for app in self.applications.values()}

    @property
    def has_access_points(self) -> bool:
        return self.network is not None and self.network.access_points

    def resolve(self, reference: str) -> Path:
        """A path written in the file, which is relative to it."""
        return self.path.parent / Path(reference.replace("\\", "/")).expanduser()
