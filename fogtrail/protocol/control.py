"""The control lane's messages, and the packet that carries a message of any lane."""

from collections import deque
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta

from fogtrail.protocol.plan import Plan
from fogtrail.protocol.state import StateBody
from fogtrail.protocol.tasks import Ack, Data
from fogtrail.routes import TreePosition
from fogtrail.site import Mode

Latitude = Annotated[float, Meta(ge=-90, le=90)]
Longitude = Annotated[float, Meta(ge=-180, le=180)]
Speed = Annotated[float, Meta(ge=-1e6, le=1e6)]
Duration = Annotated[float, Meta(ge=0, le=1e12)]


class Control(msgspec.Struct, frozen=True, omit_defaults=True):
    """The base of the control lane's messages. Each has an explicit tag, which is its name on the wire."""


class Presence(msgspec.Struct, frozen=True):
    """Retained on a node's own broker, and sent again as its heartbeat."""

    incarnation: int
    # "lost" is the last will.
    state: Literal["up", "draining", "left", "lost"]
    # Counts up, so that a retained copy of an old heartbeat is not taken for a new one.
    beat: int = 0
    # Instances and checkpoints that it holds, and devices that it controls.
    copies: int = 0
    devices: int = 0
    version: str = ""
    policy: str = ""
    migration: str = ""


# Between neighbours


class FreeCapacity(msgspec.Struct, frozen=True):
    """What a node has free."""

    slots: int
    ram_mb: float
    mips: float
    draining: bool = False
    # "app/module" for each container that is running.
    containers: tuple[str, ...] = ()
    # "device/module" for its newest instances, so that a decider knows which of its choices are counted.
    newest: tuple[str, ...] = ()
    # The slots in use.
    taken: int = 0
    # What backups hold of `ram_mb`. They give way to an instance, but not to another backup.
    backup_mb: float = 0.0
    # Seconds spent in modules each second. None where no task has been timed.
    busy: float | None = None


class NodeInfo(msgspec.Struct, frozen=True):
    """What a node says of itself."""

    place: TreePosition
    incarnation: int
    lat: float
    lon: float
    range_m: float
    cloud: bool
    load: FreeCapacity
    # As the site file gives it; and the rate at which state has reached each neighbour.
    backhaul_mbps: float | None = None
    link_mbps: dict[str, float] = {}


class Advert(Control, frozen=True, tag="advert"):
    """The whole of what a neighbour needs to know, sent on every change until it is acknowledged."""

    serial: int
    card: NodeInfo
    ancestors: tuple[TreePosition, ...] = ()
    beneath: tuple[str, ...] = ()
    # Only under a central policy: the cards of all the nodes beneath.
    cards_beneath: tuple[NodeInfo, ...] = ()


class Noted(Control, frozen=True, tag="noted"):
    serial: int
    # The advert's incarnation, and that of the node that noted it.
    of: int
    by: int


# Between a device and its controller


class Whereabouts(msgspec.Struct, frozen=True, omit_defaults=True):
    """`t` is in seconds on the device's clock."""

    t: float
    lat: Latitude
    lon: Longitude
    east_mps: Speed = 0.0
    north_mps: Speed = 0.0
    accuracy_m: float | None = None


class Beacon(msgspec.Struct, frozen=True):
    """A level-1 node, as a device knows it."""

    id: str
    lat: Latitude
    lon: Longitude
    range_m: Annotated[float, Meta(ge=0, le=1e8)]


# A device tells its controller of this many of the strongest nodes.
MOST_HEARD = 6
Dbm = Annotated[float, Meta(ge=-200, le=200)]


class RadioReading(msgspec.Struct, frozen=True, omit_defaults=True):
    """A device's link at time `t` on its own clock. A figure that the network does not tell is None."""

    t: float
    # None while it has no link.
    access_point: str | None = None
    rssi_dbm: Dbm | None = None
    # With the node's airtime to itself.
    mbps: Annotated[float, Meta(ge=0)] | None = None
    # The strongest nodes of its last scan, strongest first.
    heard: Annotated[dict[str, Dbm], Meta(max_length=64)] = {}

    def signal_dbm(self, node: str) -> float | None:
        return self.rssi_dbm if node == self.access_point else self.heard.get(node)


_Timed = TypeVar("_Timed", Whereabouts, RadioReading)
# All but the latest entry of a trail are this far apart, so that it outlasts the drift of GPS error.
_TRAIL_STEP_S = 2.0
# Two minutes of them. The device keeps its own, and brings it to each new controller.
TRAIL_FIXES = 64


def extend_trail(trail: deque[_Timed], latest: _Timed) -> None:
    if len(trail) > 1 and trail[-1].t - trail[-2].t < _TRAIL_STEP_S - 1e-6:
        trail.pop()
    trail.append(latest)


MOST_FLAPPING = 64


class FromDevice(Control, frozen=True):
    device: str
    session: int
    # Rises each time that the device turns to a controller.
    term: int


class Attach(FromDevice, frozen=True, tag="attach"):
    # The controller's, from its presence.
    incarnation: int
    app: str
    # Whether it can run the modules that are pinned to it. A phone cannot.
    runs_modules: bool = True
    plan: Plan | None = None
    # Its last controller, if that has failed.
    failed: str | None = None
    trail: Annotated[tuple[Whereabouts, ...], Meta(max_length=256)] = ()
    radio: Annotated[tuple[RadioReading, ...], Meta(max_length=64)] = ()
    # The nodes that it has seen drop out again and again.
    flapping: Annotated[tuple[str, ...], Meta(max_length=MOST_FLAPPING)] = ()
    # Since it first asked for a controller; and its results' recent mean latency.
    time_s: Duration = 0.0
    latency_ms: Duration | None = None


class Accept(FromDevice, frozen=True, tag="accept"):
    revision: int


class Report(FromDevice, frozen=True, tag="report"):
    # The device's clock, for the controller to echo if `wants_echo`.
    t: float
    revision: int
    whereabouts: Whereabouts | None = None
    sensed: Annotated[tuple[Beacon, ...], Meta(max_length=64)] = ()
    wants_echo: bool = False
    radio: RadioReading | None = None
    latency_ms: Duration | None = None
    # Its IP address, by which an access point can be found to have it.
    address: Annotated[str, Meta(max_length=64)] | None = None


class Detach(FromDevice, frozen=True, tag="detach"):
    pass


class ToDevice(Control, frozen=True):
    device: str
    session: int
    term: int


class Propose(ToDevice, frozen=True, tag="propose"):
    plan: Plan


class Redirect(ToDevice, frozen=True, tag="redirect"):
    controller: str


class Echo(ToDevice, frozen=True, tag="echo"):
    t: float


class Associated(ToDevice, frozen=True, tag="associated"):
    """The node whose radio has the device, or None. Only a device that reports its address is told."""

    access_point: str | None
    rssi_dbm: Dbm | None = None


class Notice(ToDevice, frozen=True, tag="notice"):
    """`unknown` asks the device to attach again. The rest are for its user."""

    kind: Literal["unknown", "no-room", "refused"]
    text: str = ""
    # With `refused`: the device has a session with this higher number, so this one will never be served.
    later_session: int | None = None

    @classmethod
    def of_later_session(cls, device: str, session: int, term: int, later_session: int) -> "Notice":
        text = (
            f"another walk as {device} began {(later_session - session) / 1000:,.0f} s after this one, by their "
            "clocks. Give each walker an id of its own, or set this device's clock."
        )
        return cls(device, session, term, "refused", text, later_session)


# Between a controller and the nodes that decide and host


class Observations(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a controller has learned of one user, besides where they are. Released nodes and clients tell none."""

    # Since their session began, and since they came to this controller.
    time_s: float = 0.0
    stay_s: float = 0.0
    # The mean of their last second's results. None while they get none.
    latency_ms: float | None = None
    # Each module's, as its owner last said.
    state_bytes: dict[str, int] = {}
    # Those of each module's standbys that have yet to receive all of it.
    unfilled: dict[str, tuple[str, ...]] = {}


class Question(Control, frozen=True, tag="question"):
    """It passes from node to node, until the policy has decided everything or nobody is left to ask."""

    device: str
    number: int
    kind: Literal["place", "migrate", "handover"]
    app: str
    controller: str
    placement: dict[str, str]
    modules: tuple[str, ...]
    # What the asker knows of the nodes in `placement`, and of their ancestors.
    places: tuple[TreePosition, ...]
    avoid: tuple[str, ...] = ()
    # The controller's own coverage, and the user's way through it.
    beacon: Beacon | None = None
    trail: tuple[Whereabouts, ...] = ()
    sensed: tuple[Beacon, ...] = ()
    # Each module's node and incarnation.
    chosen: dict[str, tuple[str, int]] = {}
    asked: tuple[str, ...] = ()
    unasked: tuple[str, ...] = ()
    radio: tuple[RadioReading, ...] = ()
    # For each module, the nodes that hold its state already, and could take over.
    standbys: dict[str, tuple[str, ...]] = {}
    observed: Observations = Observations()


class Answer(Control, frozen=True, tag="answer"):
    device: str
    number: int
    chosen: dict[str, tuple[str, int]] = {}
    places: tuple[TreePosition, ...] = ()
    controller: str | None = None


class Withdraw(Control, frozen=True, tag="withdraw"):
    """The search for room has failed, so what was chosen for this device on the way is free again."""

    device: str


class Adopt(Control, frozen=True, tag="adopt"):
    """A revision that the device has accepted. Revision 0 holds nothing: it is the news of a new session."""

    plan: Plan


CopyState = Literal["starting", "ready", "refused", "failed", "diverged", "missing"]


class CopyStatus(msgspec.Struct, frozen=True, omit_defaults=True):
    """A running copy is ready when it serves; a backup, when it holds a checkpoint."""

    epoch: int
    state: CopyState
    detail: str = ""
    # Of a running copy that is ready.
    state_bytes: int | None = None


class Status(Control, frozen=True, tag="status"):
    device: str
    session: int
    revision: int
    copies: tuple[CopyStatus, ...] = ()
    lineage: tuple[TreePosition, ...] = ()
    draining: bool = False
    # The backups whose memory another user needs, and the standbys that have room only to be backups.
    giving_way: tuple[int, ...] = ()
    crowded_out: tuple[int, ...] = ()
    # Whether an owner there can become the backup. On a released node it cannot.
    knows_standby: bool = False


# Between access points


class Station(msgspec.Struct, frozen=True, omit_defaults=True):
    """A radio that is associated with a node, since this time on the node's clock."""

    since: float
    rssi_dbm: Dbm | None = None


class Stations(Control, frozen=True, tag="stations"):
    """All that the sender's radio has at `t`. Their names say nothing of whose they are."""

    t: float
    stations: dict[str, Station]


class AskStations(Control, frozen=True, tag="ask-stations"):
    pass


# From the operator


class Drain(Control, frozen=True, tag="drain"):
    """Move every user elsewhere and take no new one; or, with `on` false, take users again."""

    on: bool = True


class Configure(Control, frozen=True, tag="configure"):
    policy: str
    migration: Mode


ControlBody = (
    Advert
    | Noted
    | Attach
    | Accept
    | Report
    | Detach
    | Propose
    | Redirect
    | Echo
    | Associated
    | Notice
    | Question
    | Answer
    | Withdraw
    | Adopt
    | Status
    | Stations
    | AskStations
    | Drain
    | Configure
)
Body = ControlBody | Data | Ack | StateBody
# Stands where a node's id would, for the operator.
OPERATOR = "@hub"


class Packet(msgspec.Struct, omit_defaults=True, gc=False):
    """`source` and `to` are a node's id, DEVICE or OPERATOR. A packet for a device goes `via` its controller."""

    source: str
    to: str
    body: Body
    via: str | None = None
    hops: int = 0
    # In a local run, where all share one clock: when it left, so that an emulated delay includes the real one.
    sent: float | None = None
