"""What a move would really take, in the site's migration mode and over the links as they are."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fogtrail.costs import CostModel, seconds_per_byte
from fogtrail.network.demand import assumed_state_bytes
from fogtrail.protocol.control import NodeInfo, Observations
from fogtrail.site import Links, Mode

# Headers take this share of a link.
_OVERHEAD = 0.05
# A standby that is still being filled is taken to lack this much of the state.
_UNFILLED_SHARE = 0.5


class MoveEstimate(NamedTuple):
    size_bytes: float
    # How long those bytes take, with the link to themselves.
    transfer_s: float
    # Until the destination's container runs.
    start_s: float
    # How long no task is served.
    pause_s: float


def link_mbps(links: Links, a: NodeInfo | None, b: NodeInfo | None) -> float:
    """As measured between the two; or else the best that each has measured or been given, whichever is slower."""
    if a and b and (measured := a.link_mbps.get(b.place.id) or b.link_mbps.get(a.place.id)):
        return measured
    ends = (max(card.link_mbps.values(), default=card.backhaul_mbps) for card in (a, b) if card)
    return min([links.node_mbps, *(mbps for mbps in ends if mbps)])


@dataclass(frozen=True)
class MoveModel:
    """Estimates of one user's moves. `cards` holds the nodes in view."""

    mode: Mode = "live"
    observed: Observations = field(default_factory=Observations)
    cards: Mapping[str, NodeInfo] = field(default_factory=dict)

    def state_bytes(self, costs: CostModel, module: str) -> float:
        return self.observed.state_bytes.get(module, assumed_state_bytes(costs.app, module))

    def estimate(self, costs: CostModel, module: str, source: str, destination: str) -> MoveEstimate:
        if source == destination:
            return MoveEstimate(0.0, 0.0, 0.0, 0.0)
        model, size_bytes, card = costs.model, self.state_bytes(costs, module), self.cards.get(destination)
        byte_s = seconds_per_byte(link_mbps(costs.links, self.cards.get(source), card)) / (1 - _OVERHEAD)
        # A service's own server starts only once its volume is whole, even at a standby.
        restart_s = model.container_start_ms / 1000 if costs.app.modules[module].volume else 0.0
        if destination in costs.standbys.get(module, ()):
            size_bytes *= _UNFILLED_SHARE * (destination in self.observed.unfilled.get(module, ()))
            return MoveEstimate(size_bytes, size_bytes * byte_s, 0.0, restart_s)
        is_warm = card is not None and f"{costs.app.name}/{module}" in card.load.containers
        start_s = 0.0 if is_warm else model.container_start_ms / 1000
        pause_s = 0.0
        if self.mode not in ("live", "standby") or not costs.app.modules[module].deterministic:
            # After a post-copy switch, tasks wait for the keys that they change.
            share = 1.0 if self.mode == "cold" else model.dirty_share
            pause_s = costs.route(source, destination).latency_s + model.stop_resume_ms / 1000
            pause_s += share * size_bytes * byte_s + restart_s
            size_bytes *= 1 if self.mode in ("cold", "postcopy") else 1 + share
        return MoveEstimate(size_bytes, size_bytes * byte_s, start_s, pause_s)
