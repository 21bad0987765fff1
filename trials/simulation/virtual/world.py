"""What the parties of a virtual run share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from edge_node.engines.state_mirror import StateMirror
from edge_node.policies import Policy
from fogtrail.active_faults import ActiveFaults
from fogtrail.application import Application
from fogtrail.modules.protocol import Loaded, ModuleRequest, Ran
from fogtrail.protocol.records import AnyRecord
from fogtrail.site import Site
from trials.simulation.virtual.network import Network
from trials.simulation.virtual.timeline import Timeline

# A container's stand-in. It gives its reply, if the request has one, and the seconds that it takes.
Serve = Callable[[ModuleRequest], tuple[Loaded | Ran | None, float]]


class Modules(Protocol):
    """What stands in for the application's code."""

    def start_container(self, app: Application, module: str) -> Serve: ...

    def new_store(self, app: Application, module: str) -> StateMirror: ...


@dataclass
class World:
    site: Site
    timeline: Timeline
    network: Network
    modules: Modules
    new_policy: Callable[[], Policy]
    record: Callable[[AnyRecord], None]
    faults: ActiveFaults = field(default_factory=ActiveFaults)
    # The nodes that are dead, and so off the air.
    switched_off: set[str] = field(default_factory=set)
