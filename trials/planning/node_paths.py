"""Routes between a site's nodes, worked out only for those that a forecast touches."""

from fogtrail.routes import SettledHierarchy, Topology, TreePosition
from fogtrail.site import Node, Site, share_cluster


class NodePaths:
    """The routes of `Topology.settled`, without its list of every cluster's members."""

    def __init__(self, site: Site, hierarchy: SettledHierarchy) -> None:
        self.hierarchy, self._site = hierarchy, site
        self._lineages: dict[str, list[Node]] = {}
        self._paths: dict[tuple[str, str], list[str]] = {}

    def lineage(self, node: str) -> list[Node]:
        """The node, its parent, and so on up."""
        if node not in self._lineages:
            parent = self.hierarchy.parent(self._site.node[node])
            self._lineages[node] = [self._site.node[node], *(self.lineage(parent) if parent else ())]
        return self._lineages[node]

    def path(self, source: str, destination: str) -> list[str]:
        """Both ends included. A route never leaves their ancestors."""
        if (source, destination) not in self._paths:
            nodes, places = [*self.lineage(source), *self.lineage(destination)], []
            for node in nodes:
                parent = next((above.id for above in self.lineage(node.id)[1:]), None)
                members = tuple(
                    other.id for other in nodes if share_cluster(node, other, self._site.clusters)
                )
                places.append(TreePosition(node.id, node.level, node.mips, parent, members))
            self._paths[source, destination] = Topology(places).path(source, destination)
        return self._paths[source, destination]
