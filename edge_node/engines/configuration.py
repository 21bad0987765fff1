"""What can change about a running node: where it stands, and what the operator has told it."""

from collections.abc import Callable
from typing import Protocol

from msgspec.structs import replace

from edge_node.policies import Policy
from fogtrail.protocol.control import Configure
from fogtrail.site import Mode, Node


class Configuration(Protocol):
    """The engines' view of it, which is read-only."""

    @property
    def node(self) -> Node: ...

    @property
    def policy(self) -> Policy: ...

    @property
    def policy_name(self) -> str: ...

    @property
    def migration(self) -> Mode: ...

    @property
    def draining(self) -> bool: ...


class NodeConfiguration:
    """The writable side, which only `NodeEngine` holds.

    Each change returns whether it changed anything, so that a repeated order does no harm. `load_policy` is the
    driver's, since it may read a file.
    """

    def __init__(
        self, node: Node, policy_name: str, migration: Mode, load_policy: Callable[[str], Policy]
    ) -> None:
        self.node, self.policy_name, self.migration, self.draining = node, policy_name, migration, False
        self.policy, self._load_policy = load_policy(policy_name), load_policy

    def relocate(self, lat: float, lon: float) -> None:
        self.node = replace(self.node, lat=lat, lon=lon)

    def drain(self, on: bool) -> bool:
        changes, self.draining = self.draining != on, on
        return changes

    def configure(self, order: Configure) -> bool:
        """Raises InputError, and changes nothing, if the policy cannot be loaded."""
        if (order.policy, order.migration) == (self.policy_name, self.migration):
            return False
        self.policy = self._load_policy(order.policy)
        self.policy_name, self.migration = order.policy, order.migration
        return True
