"""The hierarchy of nodes, and the paper's rule for the next hop."""

from collections.abc import Container, Iterable, Sequence

import msgspec

from fogtrail.geo import distance_m
from fogtrail.site import ClusterRule, Node, share_cluster

# Stands where a node's id would, for the user's own device. No id can hold an `@`.
DEVICE = "@device"


class TreePosition(msgspec.Struct, frozen=True):
    """Where a node stands in the hierarchy."""

    id: str
    level: int
    mips: float
    parent: str | None = None
    members: tuple[str, ...] = ()


def next_hop(
    children: Iterable[str], members: Iterable[str], parent: str | None, above: Container[str]
) -> str | None:
    """A child that leads to the destination, else a cluster member that does, else the parent.

    `above` holds the nodes that have the destination beneath them, itself included.
    """
    for neighbours in (children, members):
        for neighbour in neighbours:
            if neighbour in above:
                return neighbour
    return parent


def parent_rank(node: Node, candidate: Node) -> tuple[int, int]:
    """The best parent is at the next level that has one, and nearest there, to the metre."""
    return candidate.level, round(distance_m(node, candidate))


class Topology:
    """Routes among the places that it holds, which need only be the two ends and their ancestors."""

    def __init__(self, places: Iterable[TreePosition]) -> None:
        self.places = {place.id: place for place in places}

    @classmethod
    def settled(cls, nodes: Sequence[Node], rule: ClusterRule) -> "Topology":
        """What clustering arrives at when all these nodes are up."""

        def place(node: Node) -> TreePosition:
            higher = [other for other in nodes if other.level > node.level]
            parent = min(higher, key=lambda other: (parent_rank(node, other), other.id), default=None)
            members = sorted(other.id for other in nodes if share_cluster(node, other, rule))
            return TreePosition(node.id, node.level, node.mips, parent.id if parent else None, tuple(members))

        return cls(map(place, nodes))

    def lineage(self, node: str) -> list[str]:
        """The node, its parent, and so on up."""
        chain: list[str] = []
        step: str | None = node
        while step is not None and step in self.places and step not in chain:
            chain.append(step)
            step = self.places[step].parent
        return chain

    def path(self, source: str, destination: str) -> list[str]:
        """Every node on the way, both ends included. Where the rule finds no hop, the last one is direct."""
        above = self.lineage(destination)
        path = [source]
        while (here := path[-1]) != destination:
            place = self.places[here]
            children = [node for node in above if self.places[node].parent == here]
            hop = next_hop(children, place.members, place.parent, above)
            path.append(hop if hop is not None and hop in self.places and hop not in path else destination)
        return path
