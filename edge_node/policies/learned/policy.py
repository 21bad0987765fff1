"""Policies that answer numbered decisions. They hand over, predict and review as `lookahead` does."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from edge_node.policies.learned.decision import ACTIONS, FEATURES, VERSION, Decision, Decisions
from edge_node.policies.learned.network import Layer, StoredLayer, best_action, evaluate, restored
from edge_node.policies.lookahead import Lookahead
from edge_node.policies.view import Request, View


class ChoosingPolicy(Lookahead):
    """A policy that leaves each module's place to `choose`."""

    @abstractmethod
    def choose(self, decision: Decision) -> int:
        """An action that `decision.mask` allows."""

    def place(self, view: View, request: Request) -> None:
        self._decide(Decisions(view, request, is_migration=False))

    def migrate(self, view: View, request: Request) -> None:
        self._decide(Decisions(view, request, is_migration=True))

    def _decide(self, decisions: Decisions) -> None:
        for decision in decisions:
            decisions.apply(decision, self.choose(decision))


class NetworkPolicy(ChoosingPolicy):
    """A policy that takes the allowed action that a network scores highest. A subclass gives `version` and `layers`.

    Its weights are checked when the subclass is defined, and all its instances share them.
    """

    version: ClassVar[int]
    layers: ClassVar[Sequence[StoredLayer]]
    _network: ClassVar[list[Layer]]

    def __init_subclass__(cls) -> None:
        if cls.version != VERSION:
            raise ValueError(
                f"it was trained on version {cls.version} of the observations, and this fogtrail has version "
                f"{VERSION}. Use the fogtrail that it was trained with, or train it again"
            )
        if [inputs for inputs, *_ in cls.layers] + [len(ACTIONS)] != [
            len(FEATURES),
            *(n[1] for n in cls.layers),
        ]:
            raise ValueError(
                f"its layers do not lead from {len(FEATURES)} features to {len(ACTIONS)} actions"
            )
        cls._network = [restored(layer) for layer in cls.layers]

    def choose(self, decision: Decision) -> int:
        return best_action(evaluate(self._network, decision.observation), decision.mask)
