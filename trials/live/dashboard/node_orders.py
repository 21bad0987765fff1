"""Orders to nodes. An order counts as done only when the node's own heartbeat shows it."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from broker.loop import until
from fogtrail.errors import RunError
from fogtrail.protocol import topics
from fogtrail.protocol.control import OPERATOR, Configure, Drain, Packet, Presence
from fogtrail.protocol.records import Event
from fogtrail.site import Mode
from trials.live.dashboard.scene import SILENCE_S
from trials.live.recording.recorder import Recorder

_PATIENCE_S = 4.0
_FIRST_RETRY_S, _LAST_RETRY_S = 0.5, 30.0
_decode = msgspec.json.Decoder(Presence).decode


class Choice(NamedTuple):
    policy: str
    migration: Mode

    def __str__(self) -> str:
        return f"{self.policy} with {self.migration} migration"


@dataclass
class _Peer:
    presence: Presence
    heard_at: float
    send_at: float = -math.inf
    retry_s: float = _FIRST_RETRY_S
    # Whether the open trial has been told that this node runs something else.
    is_noted: bool = False

    @property
    def is_there(self) -> bool:
        return self.presence.state in ("up", "draining") and time.monotonic() - self.heard_at < SILENCE_S


class NodeOrders:
    """The operator's orders to nodes, and their confirmations.

    `is_speaker(via, node)` says whether that broker may speak for that node. `on_presence` hears each beat.
    """

    def __init__(
        self,
        recorder: Recorder,
        is_speaker: Callable[[str, str], bool],
        on_presence: Callable[[str, Presence], None],
    ) -> None:
        # What every node is kept on. None leaves them alone.
        self.wanted: Choice | None = None
        self._recorder, self._is_speaker, self._on_presence = recorder, is_speaker, on_presence
        self._topics = topics.Topics(recorder.site.name)
        self._peers: dict[str, _Peer] = {}
        recorder.brokers.subscribe(self._topics.presence(), self._hear)

    @property
    def present(self) -> list[str]:
        return [node for node, peer in self._peers.items() if peer.is_there]

    @property
    def differing(self) -> list[str]:
        return [node for node in self.present if self._differs(self._peers[node])]

    def choose(self, choice: Choice) -> None:
        self.wanted = choice
        for node in self.present:
            peer = self._peers[node]
            peer.send_at, peer.retry_s, peer.is_noted = -math.inf, _FIRST_RETRY_S, False
            self._keep_in_line(node, peer)

    async def confirm(self) -> None:
        """A node that is away is told when it is back."""
        if not await until(lambda: not self.differing, _PATIENCE_S):
            fix = "See the events for why; deploy the same version everywhere, or choose another policy."
            raise RunError(", ".join(self.differing), f"did not confirm {self.wanted}", fix)

    async def drain(self, node: str, on: bool) -> None:
        def is_done() -> bool:
            return node in self.present and self._peers[node].presence.state == ("draining" if on else "up")

        for _ in range(round(_PATIENCE_S)):
            self._send(node, Drain(on))
            if await until(is_done, 1.0):
                return
        raise RunError(node, "did not confirm the order", "Check that it is on and in reach, and try again.")

    def _hear(self, via: str, topic: str, payload: bytes) -> None:
        node = topic.rpartition("/")[2]
        with contextlib.suppress(msgspec.DecodeError, UnicodeError, RecursionError):
            if self._is_speaker(via, node):
                self._follow(node, _decode(payload))

    def _follow(self, node: str, presence: Presence) -> None:
        peer = self._peers.setdefault(node, _Peer(presence, -math.inf))
        if not peer.is_there or peer.presence.incarnation != presence.incarnation:
            peer.send_at, peer.retry_s = -math.inf, _FIRST_RETRY_S
        peer.presence, peer.heard_at = presence, time.monotonic()
        self._on_presence(node, presence)
        if peer.is_there:
            self._keep_in_line(node, peer)

    def _differs(self, peer: _Peer) -> bool:
        return self.wanted not in (None, (peer.presence.policy, peer.presence.migration))

    def _keep_in_line(self, node: str, peer: _Peer) -> None:
        differs, now = self._differs(peer), time.monotonic()
        if differs and self.wanted and now >= peer.send_at:
            self._send(node, Configure(*self.wanted))
            peer.send_at, peer.retry_s = now + peer.retry_s, min(2 * peer.retry_s, _LAST_RETRY_S)
        if self._recorder.folder is None or differs == peer.is_noted:
            return
        peer.is_noted = differs
        data = {"policy": peer.presence.policy[:200], "migration": peer.presence.migration[:200]}
        if differs:
            text = f"{node} runs {data['policy']} with {data['migration']} migration, not the trial’s {self.wanted}"
            self._recorder.record(Event(now, "policy-differs", text, "warning", node=node, data=data))
        else:
            text = f"{node} has confirmed {self.wanted}"
            self._recorder.record(Event(now, "policy-confirmed", text, node=node, data=data))

    def _send(self, node: str, order: Drain | Configure) -> None:
        topic = self._topics.mail(topics.node(node), "control", topics.HUB)
        self._recorder.brokers.publish(node, topic, msgspec.json.encode(Packet(OPERATOR, node, order)), 1)
