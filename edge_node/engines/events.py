"""A node engine's events and effects, beyond those of the link layer."""

from edge_node.runtimes.interface import ModuleKey
from fogtrail.modules.protocol import Loaded, ModuleRequest, Ran
from fogtrail.protocol.control import Station
from fogtrail.protocol.link_events import (
    EventOrEffect,
    Reachable,
    Received,
    Send,
    Unreachable,
    Unwatch,
    Watch,
)
from fogtrail.protocol.records import AnyRecord
from fogtrail.site import Phase


class Discovered(EventOrEffect, frozen=True):
    """Whom to greet: the nodes of this level within earshot, and those above, best parent first."""

    beside: tuple[str, ...]
    above: tuple[str, ...]


class Relocated(EventOrEffect, frozen=True):
    lat: float
    lon: float


class StationsSeen(EventOrEffect, frozen=True):
    """This node's radio's stations, the station at each address that it knows, and the other access points."""

    stations: dict[str, Station]
    station_at: dict[str, str]
    # Nearest first.
    access_points: tuple[str, ...]


class ModuleReady(EventOrEffect, frozen=True):
    key: ModuleKey


class ModuleReplied(EventOrEffect, frozen=True):
    key: ModuleKey
    reply: Loaded | Ran


class ModuleEnded(EventOrEffect, frozen=True):
    key: ModuleKey
    reason: str


class FailMigrations(EventOrEffect, frozen=True):
    """A fault: from now on, this share of the moves to this node fail part-way."""

    share: float


# None only lets time pass.
NodeEvent = (
    Received
    | Reachable
    | Unreachable
    | Discovered
    | Relocated
    | StationsSeen
    | ModuleReady
    | ModuleReplied
    | ModuleEnded
    | FailMigrations
    | None
)


class Provide(EventOrEffect, frozen=True):
    key: ModuleKey
    ram_mb: float
    cpu_share: float


class ToModule(EventOrEffect, frozen=True):
    key: ModuleKey
    request: ModuleRequest


class Retire(EventOrEffect, frozen=True):
    key: ModuleKey


class EnteredPhase(EventOrEffect, frozen=True):
    """A move to or from this node got this far. Only a fault that waits for it cares."""

    phase: Phase


class BugContained(EventOrEffect, frozen=True):
    """A bug was met in one device's message, and all that the node held for that device has been given up."""

    error: Exception


NodeEffect = Send | Watch | Unwatch | Provide | ToModule | Retire | EnteredPhase | BugContained | AnyRecord
