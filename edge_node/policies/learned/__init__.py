"""Policies that choose from numbers: the same in the Gymnasium environment, in a simulation and on a node.

Exported policy files import `NetworkPolicy` from here, so its name and attributes are a stored format.
"""

from edge_node.policies.learned.decision import Decision
from edge_node.policies.learned.policy import ChoosingPolicy, NetworkPolicy

__all__ = ["ChoosingPolicy", "Decision", "NetworkPolicy"]
