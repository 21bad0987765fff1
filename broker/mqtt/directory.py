"""Where each node's broker is."""

import ipaddress
import ssl

from broker.mqtt.connection import Endpoint
from fogtrail.errors import InputError
from fogtrail.site import Node, Site


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Directory:
    """`broker` stands in for the address of every node that has no `broker` of its own in the site file."""

    def __init__(self, site: Site, broker: str | None = None, tls: ssl.SSLContext | None = None) -> None:
        self.nodes: dict[str, Node] = dict(site.node)
        self._site, self._broker, self._tls = site, broker, tls

    def url(self, node_id: str) -> str | None:
        """Nodes with the same one share a connection."""
        node = self.nodes.get(node_id)
        if node is None:
            return None
        return (
            node.broker or self._broker or (node.host and f"{'mqtts' if self._tls else 'mqtt'}://{node.host}")
        )

    def endpoint(self, node_id: str) -> Endpoint:
        """May block, to resolve a name."""
        url = self.url(node_id)
        if url is None:
            fix = "Give it a `host` or a `broker`, or pass --broker mqtt://host:port."
            raise InputError(self._site.path, f"the node `{node_id}` has no address", fix)
        if "@" in url:
            fix = "Leave it out. For credentials, run `fogtrail provision`."
            raise InputError(url.rpartition("@")[2], "a broker's address cannot carry a password", fix)
        return Endpoint.parse(url, self._tls)

    def refuse_open_brokers(self) -> None:
        """A site file holds no credential, so its brokers let in whoever can reach them."""
        for endpoint in (self.endpoint(node_id) for node_id in self.nodes if self.url(node_id)):
            if not is_loopback(endpoint.host):
                cause = "with no credential, anybody on that network could read positions and command nodes"
                fix = "Use `fogtrail provision` and `fogtrail enrol`; or, on a network that you trust, add --insecure."
                raise InputError(endpoint, cause, fix)
