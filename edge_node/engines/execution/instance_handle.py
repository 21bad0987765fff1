"""One copy's place in its module's container, and the state that passes from one role to the next with it."""

from dataclasses import dataclass, field

from edge_node.engines.execution.containers import ContainerUser, ModuleContainer
from edge_node.engines.state_mirror import StateMirror
from fogtrail.flows.log import Log
from fogtrail.modules.protocol import Entry, Expect, Load, Open, Run
from fogtrail.services.protocol import StartServer, StopServer

_LOAD_BYTES = 1 << 20


class InstanceHandle:
    """An instance number in a container, and the count of the loads that the container has yet to confirm.

    Its user can change while the container keeps the state, which is how a standby starts to serve at once.
    """

    def __init__(self, container: ModuleContainer, params: bytes, device: str, user: ContainerUser) -> None:
        self._container, self._params, self._device = container, params, device
        self._number, self._loads = container.join(user), 0

    @property
    def is_ready(self) -> bool:
        return self._container.is_ready(self._number)

    @property
    def is_loaded(self) -> bool:
        return self.is_ready and not self._loads

    def open(self, store: StateMirror) -> None:
        """Gives a container that has just become ready all that the mirror holds."""
        if not self.is_ready:
            return
        self._loads = 0
        self._container.send(Open(self._number, self._params, self._device))
        expected = store.expected
        if expected:
            self.expect(sorted(expected))
        values = store.changes(None).items()
        entries: list[Entry] = [
            (key, value) for key, (_, value) in values if value is not None and key not in expected
        ]
        # A service with a volume has containers of its own, and the reply shows that they are up.
        if entries or self._container.module.volume:
            self.load(entries)

    def expect(self, keys: list[str]) -> None:
        self._container.send(Expect(self._number, keys))

    def load(self, entries: list[Entry], *, expected_only: bool = False) -> None:
        if not self.is_ready:
            return
        start = size = 0
        for end, (_, value) in enumerate(entries, 1):
            size += len(value or b"")
            if size >= _LOAD_BYTES and end < len(entries):
                self._load(entries[start:end], expected_only)
                start, size = end, 0
        self._load(entries[start:], expected_only)

    def switch_service(self, *, on: bool) -> None:
        """Starts or stops the user's own server, if the module has one. It is not loaded until that is done."""
        if self._container.module.volume and self.is_ready:
            self._loads += 1
            self._container.send((StartServer if on else StopServer)(self._number, []))

    def loaded(self) -> None:
        self._loads = max(0, self._loads - 1)

    def run(self, tasks: list[tuple[int, dict[str, bytes]]]) -> None:
        self._container.send(Run(self._number, tasks))

    def pass_to(self, user: ContainerUser) -> None:
        self._container.users[self._number] = user

    def leave(self) -> None:
        self._container.leave(self._number)

    def _load(self, entries: list[Entry], expected_only: bool) -> None:
        self._loads += 1
        self._container.send(Load(self._number, entries, expected_only))


@dataclass
class HeldState:
    """A whole copy of an instance: its state after the tasks before `position`, and the outputs still needed."""

    store: StateMirror
    log: Log
    # The epoch at which this history of the state began.
    lineage: int

    @property
    def position(self) -> int:
        return self.log.end


@dataclass
class Handoff:
    """What a backup leaves to a move's destination on the same node, or a former owner to a backup."""

    state: HeldState
    # Where a container holds that state already, and the stamp of each task that it is running on it.
    handle: InstanceHandle | None = None
    running: dict[int, bytes] = field(default_factory=dict)
