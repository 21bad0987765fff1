"""Which nodes are up, as the link layer reports it, for everyone on this node who wants to know."""

import math
from collections import Counter
from collections.abc import Hashable

from edge_node.engines.context import Context
from fogtrail.flapping import FlapHistory
from fogtrail.protocol.link_events import Reachable, Unreachable, Unwatch, Watch


class Liveness:
    """The link layer's latest verdict on each node that some engine watches.

    A node is watched once, however many ask, and its verdict is forgotten with the last of them.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._wanted: dict[Hashable, set[str]] = {}
        self._watchers: Counter[str] = Counter()
        self._incarnations: dict[str, int | None] = {}
        # The last incarnation of each node that has said goodbye.
        self._left: dict[str, int | None] = {}
        self._history = FlapHistory(context.settings.timing.silence_s)
        self._reported: set[str] = set()
        # When it last heard a node again, after it had been cut off.
        self.rejoined_at = -math.inf

    @property
    def is_cut_off(self) -> bool:
        """Whether several nodes are watched, and none of them answers."""
        return len(self._incarnations) > 1 and not any(
            each is not None for each in self._incarnations.values()
        )

    @property
    def flapping(self) -> set[str]:
        return self._history.flapping(self._context.now)

    def watch(self, watcher: Hashable, nodes: set[str]) -> None:
        """Replaces what `watcher` asked for before."""
        nodes = nodes - {self._context.node.id}
        before = self._wanted.pop(watcher, set())
        if nodes:
            self._wanted[watcher] = nodes
        for node in sorted(nodes - before):
            self._watchers[node] += 1
            if self._watchers[node] == 1:
                self._context.agenda.emit(Watch(node))
        for node in sorted(before - nodes):
            self._watchers[node] -= 1
            if not self._watchers[node]:
                del self._watchers[node]
                self._incarnations.pop(node, None)
                self._context.agenda.emit(Unwatch(node))

    def hear(self, news: Reachable | Unreachable) -> bool:
        """Returns whether that changes anything."""
        incarnation = news.incarnation if isinstance(news, Reachable) else None
        if news.node not in self._watchers or self._incarnations.get(news.node, -1) == incarnation:
            return False
        if self.is_cut_off:
            self.rejoined_at = self._context.now
        before, self._incarnations[news.node] = self._incarnations.get(news.node), incarnation
        if isinstance(news, Unreachable) and news.left:
            self._left[news.node] = before
            return True
        self._history.hear(self._context.now, news.node, before, self._incarnations)
        # Only once it is back, since until then the drop-out may turn out to be this node's own.
        if incarnation is not None and news.node in self.flapping - self._reported:
            text = (
                f"{news.node} keeps dropping out, so users are kept off it. Check its power and its network."
            )
            self._context.note("flapping", text, "warning", peer=news.node)
            self._reported.add(news.node)
        self._reported &= self.flapping
        return True

    def incarnation(self, node: str) -> int | None:
        """None unless the node is known to be up."""
        return self._context.incarnation if node == self._context.id else self._incarnations.get(node)

    def has_left(self, node: str, incarnation: int) -> bool:
        """Whether that incarnation has said goodbye. Silence is no such evidence."""
        return self._left.get(node) == incarnation

    def is_down(self, node: str) -> bool:
        """False also while there is no news of it yet."""
        return self._incarnations.get(node, 0) is None
