"""Reinforcement learning of placement: a Gymnasium environment, and the way from a trained model to a policy file."""

import gymnasium

from edge_node.policies.learned.decision import ACTIONS, FEATURES
from edge_node.policies.learned.network import Layer
from trials.learning.environment import FIRST_DRAWN_SEED, PlacementEnv
from trials.learning.export import export_policy

__all__ = ["ACTIONS", "FEATURES", "FIRST_DRAWN_SEED", "Layer", "PlacementEnv", "export_policy"]

gymnasium.register("fogtrail/Placement-v0", "trials.learning.environment:PlacementEnv")
