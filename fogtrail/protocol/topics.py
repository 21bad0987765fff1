"""Addresses and topics.

    fogtrail/v1/<site>/<kind>/<recipient>/<lane>/<kind>/<sender>
    fogtrail/v1/<site>/presence/<node>

A kind is `node`, `device` or `hub`. The sender's name fills the last level, so that a broker's ACL can hold
each client to its own.
"""

from typing import Literal
from urllib.parse import quote

VERSION = 1
Lane = Literal["control", "tasks", "state", "telemetry"]

# An address is a kind and an id, as they stand in a topic.
HUB = "hub/hub"
ANY = "+/+"


def node(node_id: str) -> str:
    return f"node/{node_id}"


def device(device_id: str) -> str:
    return f"device/{device_id}"


def id_of(address: str) -> str:
    return address.partition("/")[2]


class Topics:
    def __init__(self, site_name: str) -> None:
        # A site's name is free text.
        self.root = f"fogtrail/v{VERSION}/{quote(site_name, safe='')}"

    def mail(self, recipient: str, lane: Lane, sender: str = ANY) -> str:
        return f"{self.root}/{recipient}/{lane}/{sender}"

    def presence(self, node_id: str = "+") -> str:
        return f"{self.root}/presence/{node_id}"

    @staticmethod
    def sender(topic: str) -> str:
        """The sender's address in a topic made by `mail`."""
        return topic.split("/", 6)[6]
