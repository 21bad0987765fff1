"""Who is within earshot of a node. The drivers work this out; the engines learn the rest by messages."""

import heapq
from collections import defaultdict
from collections.abc import Iterable

from edge_node.engines.events import Discovered
from fogtrail.routes import parent_rank
from fogtrail.site import ClusterRule, Node, share_cluster

# A node looks a level higher once this many of the nearest on one level are down.
_PARENTS_A_LEVEL = 16


def discover(node: Node, others: Iterable[Node], rule: ClusterRule) -> Discovered:
    beside: list[str] = []
    by_level: dict[int, list[Node]] = defaultdict(list)
    for other in others:
        if other.level > node.level:
            by_level[other.level].append(other)
        elif share_cluster(node, other, "level" if rule == "level" else "overlap"):
            beside.append(other.id)
    above = (
        other.id
        for level in sorted(by_level)
        for other in heapq.nsmallest(
            _PARENTS_A_LEVEL, by_level[level], key=lambda o: (parent_rank(node, o), o.id)
        )
    )
    return Discovered(tuple(beside), tuple(above))
