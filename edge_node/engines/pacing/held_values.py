"""The values that a node already has of an instance, so that a transfer need not bring them again."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from edge_node.engines.state_mirror import Changes, StateMirror
from fogtrail.agenda import Alarm, Clock

_KEPT_S = 120.0
_MOST_PER_INSTANCE = 3
# Less than this is sent before anybody could ask about it.
_SMALLEST_BYTES = 64 << 10


def digest(block: bytes | memoryview) -> bytes:
    return hashlib.sha256(block).digest()[:16]


@dataclass(eq=False)
class PartialState:
    """What a transfer has brought so far, or what a copy held when it was dropped."""

    device: str
    module: str
    touched_at: float
    values: Changes = field(default_factory=dict)
    size_bytes: int = 0
    # The key whose value has come only in part, and those parts.
    key: str = ""
    parts: list[bytes] = field(default_factory=list)


class HeldValues:
    """The stores of the copies on this node, and the partial states of the last two minutes, up to `most_bytes`.

    Nothing here is trusted to be current: a block is used only if its digest is the sender's.
    """

    def __init__(self, clock: Clock, most_bytes: float) -> None:
        # The host sets it. It takes a device and a module.
        self.stores: Callable[[str, str], Iterable[StateMirror]] = lambda _device, _module: ()
        self._clock, self._most_bytes = clock, most_bytes
        self._partials: list[PartialState] = []
        self._alarm = Alarm(clock, self._expire)

    def of(self, device: str, module: str) -> list[Changes]:
        found = [store.changes(None) for store in self.stores(device, module)]
        for partial in self._of(device, module):
            found += [partial.values, {partial.key: (0, b"".join(partial.parts))}]
        return found

    def keep(self, partial: PartialState) -> None:
        for older in self._of(partial.device, partial.module)[: 1 - _MOST_PER_INSTANCE]:
            self._partials.remove(older)
        self._partials.append(partial)
        self._expire()

    def keep_store(self, device: str, module: str, store: StateMirror) -> None:
        if store.size_bytes >= _SMALLEST_BYTES:
            self.keep(PartialState(device, module, self._clock.now, store.changes(None), store.size_bytes))

    def forget(self, partial: PartialState) -> None:
        if partial in self._partials:
            self._partials.remove(partial)

    def forget_device(self, device: str) -> None:
        self._partials = [partial for partial in self._partials if partial.device != device]

    def _of(self, device: str, module: str) -> list[PartialState]:
        return [r for r in self._partials if (r.device, r.module) == (device, module)]

    def _expire(self) -> None:
        kept, room = [], self._most_bytes
        for partial in reversed(self._partials):
            if self._clock.now - partial.touched_at < _KEPT_S and partial.size_bytes <= room:
                kept.append(partial)
                room -= partial.size_bytes
        self._partials = kept[::-1]
        if kept:
            self._alarm.set(_KEPT_S / 8)
