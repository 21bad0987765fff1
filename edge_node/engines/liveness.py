"""Which nodes are up, as the link layer reports it, for everyone on this node who wants to know."""

from collections import Counter
from collections.abc import Hashable

from edge_node.engines.context import Context
from fogtrail.protocol.link_events import Reachable, Unreachable, Unwatch, Watch


class Liveness:
    """The link layer's latest verdict on each node that some engine watches.

    A node is watched once, however many ask, and its verdict is forgotten with the last of them.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._wanted: dict[Hashable, set[str]] = {}
        self._watchers: Counter[str] = Counter()
        self._incarnations: dict[str, int | None] = {context.node.id: context.incarnation}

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
        self._incarnations[news.node] = incarnation
        return True

    def incarnation(self, node: str) -> int | None:
        """None unless the node is known to be up."""
        return self._incarnations.get(node)

    def is_down(self, node: str) -> bool:
        """False also while there is no news of it yet."""
        return self._incarnations.get(node, 0) is None
