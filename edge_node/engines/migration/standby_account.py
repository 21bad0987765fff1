"""What one standby has cost, and whether it was of use."""

from typing import Any, Literal

from edge_node.engines.context import Context
from edge_node.engines.migration.chunking import carried_bytes
from fogtrail.protocol.records import Event
from fogtrail.protocol.state import Chunk

StandbyOutcome = Literal["used", "unused", "gave-way", "ended"]
_WORDS: dict[StandbyOutcome, str] = {
    "used": "took over",
    "unused": "was not used",
    "gave-way": "gave way to another user",
    "ended": "ended with the walk",
}


class StandbyAccount:
    """The time during which one backup is a standby. It ends in one `standby` event."""

    def __init__(self, context: Context, device: str, module: str) -> None:
        self.received_bytes = self.micros = 0
        self._context, self._device, self._module, self._since = context, device, module, context.now

    def received(self, chunk: Chunk) -> None:
        """Repeats count too."""
        self.received_bytes += carried_bytes(chunk)

    def settle(self, outcome: StandbyOutcome, state_bytes: int) -> None:
        self._context.agenda.emit(self.event(outcome, state_bytes))

    def event(self, outcome: StandbyOutcome, state_bytes: int) -> Event:
        context = self._context
        data: dict[str, Any] = {
            "module": self._module,
            "outcome": outcome,
            "seconds": context.now - self._since,
            "bytes": self.received_bytes,
            "cpu_s": self.micros / 1e6,
            "state_bytes": state_bytes,
        }
        text = standby_text(self._device, context.id, data)
        return Event(context.now, "standby", text, "info", self._device, context.id, data)


def standby_text(device: str, node: str, data: dict[str, Any]) -> str:
    return (
        f"the standby of {device}'s `{data['module']}` on {node} {_WORDS[data['outcome']]}, "
        f"after {data['bytes'] / 2**20:.1f} MiB received and {data['cpu_s']:.1f} s of CPU"
    )
