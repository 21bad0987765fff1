"""Where one device's modules are meant to run.

A controller writes each revision, and the device accepts it before any node sees it. The device listens to
one controller at a time, so revisions form a single line, and whoever holds the higher one is right.
"""

import msgspec

from fogtrail.routes import DEVICE
from fogtrail.site import Mode

# The `detail` in the status of a copy that serves without its state, until the plan's `state_lost` names it.
WITHOUT_STATE = "it started again without its state"


class Copy(msgspec.Struct, frozen=True):
    """One home of an instance's state. It dies with its daemon's incarnation."""

    node: str
    incarnation: int
    # Higher than every earlier copy's. Nobody listens to an epoch that their plan does not name.
    epoch: int


class Move(msgspec.Struct, frozen=True):
    destination: Copy
    # Never `standby`, which a released node or client could not read.
    mode: Mode
    # The paper's migration cost, for the record.
    cost_s: float = 0.0
    cost_j: float = 0.0
    # The destination starts from the backup on its own node, and the source then becomes the backup.
    from_standby: bool = False

    @property
    def manner(self) -> Mode:
        """The mode whose phases it goes through. A module that is not deterministic has to stop, even so."""
        return "standby" if self.from_standby and self.mode == "live" else self.mode


class Assignment(msgspec.Struct, frozen=True, omit_defaults=True):
    owner: Copy
    # Its checkpoint, with what the senders have kept, is always enough to restore the instance.
    backup: Copy
    # It takes over from `backup` once it holds a checkpoint.
    next_backup: Copy | None = None
    move: Move | None = None
    # An owner that fell silent. It is fenced off, but keeps its state until its successor has been restored.
    former: Copy | None = None
    # Two copies once disagreed, so the module never runs side by side again.
    diverged: bool = False
    # The node that the user will probably reach next. The backup belongs there, ready to take over.
    standby: str | None = None

    @property
    def running_copies(self) -> list[Copy]:
        return [self.owner, self.move.destination] if self.move else [self.owner]

    @property
    def backups(self) -> list[Copy]:
        return [self.backup, self.next_backup] if self.next_backup else [self.backup]


class Plan(msgspec.Struct, frozen=True, omit_defaults=True):
    device: str
    # One run of a device's client; a later one has a higher number.
    session: int
    revision: int
    app: str
    controller: str
    # Modules on the device itself have no entry.
    modules: dict[str, Assignment] = {}
    # Nodes that were part of an earlier revision, and may not know yet that they are no longer.
    dismissed: tuple[str, ...] = ()
    last_epoch: int = 0
    # Every module has been started once, so tasks may flow. From then on a new owner starts from the backup.
    deployed: bool = False
    closed: bool = False
    predicted_ms: float | None = None
    # The modules that have started again without their state, so that the device can tell its user.
    state_lost: tuple[str, ...] = ()
    # Likewise those whose tasks wait, because no node that holds their state answers.
    state_unreachable: tuple[str, ...] = ()

    @property
    def version(self) -> tuple[int, int]:
        return self.session, self.revision

    @property
    def copies(self) -> list[Copy]:
        entries = self.modules.values()
        return [
            copy
            for entry in entries
            for copy in (*entry.running_copies, *entry.backups, entry.former)
            if copy
        ]

    @property
    def nodes(self) -> set[str]:
        return {self.controller, *(copy.node for copy in self.copies)}

    def ends(self, name: str) -> dict[int, str]:
        """Where a module, the sensor or the actuator runs, by epoch."""
        entry = self.modules.get(name)
        return {copy.epoch: copy.node for copy in entry.running_copies} if entry else {0: DEVICE}
