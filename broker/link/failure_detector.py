"""Failure detection: a node is up for as long as its heartbeats, or any of its messages, keep coming."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from broker.loop import Waker
from fogtrail.protocol.control import Presence
from fogtrail.protocol.link_events import Reachable, Unreachable

# A check that runs this late means that we were the ones who stalled.
_OWN_STALL_S = 0.25


@dataclass(slots=True)
class _Watched:
    heard_at: float
    verdict: Reachable | Unreachable | None = None
    beat: tuple[int, int] | None = None


class FailureDetector:
    """A heartbeat failure detector.

    `tell` hears each change of verdict, and `on_silence` each period of `silence_s` with no sign of a node.
    """

    def __init__(
        self,
        silence_s: float,
        tell: Callable[[Reachable | Unreachable], None],
        on_silence: Callable[[str], None],
    ) -> None:
        self._silence_s, self._tell, self._on_silence = silence_s, tell, on_silence
        self._watched: dict[str, _Watched] = {}
        self._time = asyncio.get_running_loop().time
        self._waker = Waker(self._check)
        self._due = 0.0

    def __contains__(self, node: str) -> bool:
        return node in self._watched

    @property
    def nodes(self) -> list[str]:
        return list(self._watched)

    def add(self, node: str) -> None:
        if not self._watched:
            self._due = self._time() + self._silence_s
            self._waker.cancel()
            self._waker.wake_at(self._due)
        self._watched[node] = _Watched(self._time())

    def remove(self, node: str) -> None:
        self._watched.pop(node, None)

    def close(self) -> None:
        self._watched.clear()
        self._waker.cancel()

    def heard(self, node: str) -> None:
        if watched := self._watched.get(node):
            watched.heard_at = self._time()

    def presence(self, node: str, presence: Presence) -> None:
        watched = self._watched.get(node)
        if watched is None:
            return
        if presence.state in ("left", "lost"):
            self.down(node, left=presence.state == "left")
        elif watched.beat != (presence.incarnation, presence.beat):
            watched.beat, watched.heard_at = (presence.incarnation, presence.beat), self._time()
            self._decide(watched, Reachable(node, presence.incarnation))

    def down(self, node: str, *, left: bool = False) -> None:
        watched = self._watched.get(node)
        if watched and not isinstance(watched.verdict, Unreachable):
            self._decide(watched, Unreachable(node, left))

    def _decide(self, watched: _Watched, verdict: Reachable | Unreachable) -> None:
        if watched.verdict != verdict:
            watched.verdict = verdict
            self._tell(verdict)

    def _check(self) -> None:
        now = self._time()
        stalled_s = now - self._due if now - self._due > _OWN_STALL_S else 0.0
        for node, watched in list(self._watched.items()):
            watched.heard_at = min(now, watched.heard_at + stalled_s)
            if now - watched.heard_at >= self._silence_s:
                watched.heard_at = now
                self.down(node)
                self._on_silence(node)
        if self._watched:
            self._due = min(watched.heard_at for watched in self._watched.values()) + self._silence_s
            self._waker.wake_at(self._due)
