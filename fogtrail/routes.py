"""The hierarchy of nodes, and the paper's rule for the next hop."""

from collections.abc import Container, Iterable, Iterator, Sequence

import msgspec

from fogtrail.geo import distance_m
from fogtrail.node_index import NodeIndex
from fogtrail.site import ClusterRule, Node, share_cluster
from fogtrail.tariffs import USUAL_TARIFF, Tariff

# Stands where a node's id would, for the user's own device. No id can hold an `@`.
DEVICE = "@device"


class TreePosition(msgspec.Struct, frozen=True):
    """Where a node stands in the hierarchy."""

    id: str
    level: int
    mips: float
    parent: str | None = None
    members: tuple[str, ...] = ()
    # Left out of messages where it is the default.
    tariff: Tariff | msgspec.UnsetType = msgspec.UNSET

    @classmethod
    def of(cls, node: Node, parent: str | None = None, members: tuple[str, ...] = ()) -> "TreePosition":
        tariff = Tariff.of(node)
        return cls(
            node.id,
            node.level,
            node.mips,
            parent,
            members,
            msgspec.UNSET if tariff == USUAL_TARIFF else tariff,
        )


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


class SettledHierarchy:
    """What clustering arrives at when all of some nodes are up, worked out for one node at a time.

    On a dense site every node is every other's cluster member, so listing them all takes quadratic time.
    """

    def __init__(self, nodes: Sequence[Node], rule: ClusterRule) -> None:
        self.nodes, self._rule = nodes, rule
        self._levels: dict[int, list[Node]] = {}
        for node in nodes:
            self._levels.setdefault(node.level, []).append(node)
        self._indexes = {level: NodeIndex(peers) for level, peers in self._levels.items()}

    @property
    def roots(self) -> list[Node]:
        return self._levels[max(self._levels)]

    def parent(self, node: Node) -> str | None:
        """The first by `parent_rank`, and then by id."""
        level = min((level for level in self._levels if level > node.level), default=None)
        return None if level is None else self._indexes[level].nearest(node)

    def members(self, node: Node) -> Iterator[str]:
        """In no particular order."""
        if self._rule == "none":
            return iter(())
        near = self._indexes[node.level].reaching(node, node.radius_m if self._rule == "overlap" else 0.0)
        peers = self._levels[node.level] if self._rule == "level" else near
        return (other.id for other in peers if share_cluster(node, other, self._rule))

    def place(self, node: Node) -> TreePosition:
        members = tuple(sorted(self.members(node)))
        return TreePosition.of(node, self.parent(node), members)


class Topology:
    """Routes among the places that it holds, which need only be the two ends and their ancestors."""

    def __init__(self, places: Iterable[TreePosition]) -> None:
        self.places = {place.id: place for place in places}

    @classmethod
    def settled(cls, nodes: Sequence[Node], rule: ClusterRule) -> "Topology":
        """What clustering arrives at when all these nodes are up."""
        return cls(map(SettledHierarchy(nodes, rule).place, nodes))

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
