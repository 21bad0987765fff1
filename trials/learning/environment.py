"""The Gymnasium environment: a site's simulation, in which the agent is every node's policy."""

import math
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from edge_node.policies.learned import ChoosingPolicy, Decision
from edge_node.policies.learned.decision import ACTIONS, FEATURES
from fogtrail.errors import InputError
from trials.learning.episode import Episode
from trials.learning.reward import LatencyReward
from trials.simulation.simulator.metrics import metrics
from trials.simulation.simulator.single import checked_seconds, site_to_run

Observation = NDArray[np.float32]
# An episode that is given no seed draws one from here on, so that the smaller ones stay unseen for testing.
FIRST_DRAWN_SEED = 1_000_000


class PlacementEnv(gymnasium.Env[Observation, np.int64]):
    """Each step decides one module's node, at its first placement, after a handover or at a review.

    An episode is one simulation of `seconds`, and `reset(seed=n)` makes it the site's with that seed. Its rewards
    add up to minus the mean latency in milliseconds, where no task counts for more than `worst_ms`.
    `shaping_s` adds each action's modelled gain over that long, at once. `settings` changes the site file.
    """

    metadata = {"render_modes": []}  # noqa: RUF012

    def __init__(
        self,
        site: str | Path,
        seconds: float = 120,
        settings: Mapping[str, Any] | None = None,
        *,
        review_s: float | None = ChoosingPolicy.review_s,
        worst_ms: float = 1000.0,
        shaping_s: float = 0.0,
        render_mode: None = None,
    ) -> None:
        for name, value in (("review_s", 1 if review_s is None else review_s), ("worst_ms", worst_ms)):
            if not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InputError(name, f"{value!r} is out of range", "Give a number above zero.")
        if not (isinstance(shaping_s, int | float) and 0 <= shaping_s < math.inf):
            raise InputError("shaping_s", f"{shaping_s!r} is out of range", "Give zero or more.")
        self.site, self.seconds = site_to_run(Path(site), settings), checked_seconds(seconds)
        self.review_s, self.worst_ms, self.shaping_s = review_s, worst_ms, shaping_s
        self.observation_space = gymnasium.spaces.Box(0.0, 1.0, (len(FEATURES),), np.float32)
        self.action_space = gymnasium.spaces.Discrete(len(ACTIONS))
        self._under_way: tuple[Episode, LatencyReward, Decision] | None = None
        self._abandon: weakref.finalize[[], PlacementEnv] | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self.close()
        site_seed = int(self.np_random.integers(FIRST_DRAWN_SEED, 2**31)) if seed is None else seed
        episode = Episode(replace(self.site, seed=site_seed), self.seconds, self.review_s)
        self._abandon = weakref.finalize(self, episode.abandon)
        # At exit its thread may be in the middle of a step that Ctrl-C interrupted.
        self._abandon.atexit = False
        decision = episode.begin()
        if decision is None:
            cause = f"gives a policy nothing to decide in {self.seconds:g} s with seed {site_seed}"
            fix = "See with `fogtrail check` that a walker is in range, and that a node has room for its modules."
            raise InputError(self.site.path, cause, fix)
        self._under_way = episode, LatencyReward(episode.simulation, self.worst_ms), decision
        return np.array(decision.observation, np.float32), self._info() | {"seed": site_seed}

    def step(self, action: np.int64 | int) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """An action that the mask forbids is replaced by the first that it allows, for agents that take no mask."""
        if self._under_way is None:
            raise gymnasium.error.ResetNeeded("No episode is under way. Call reset() first.")
        if not 0 <= (chosen := int(action)) < len(ACTIONS):
            raise InputError("action", f"{chosen} is out of range", f"Give 0 to {len(ACTIONS) - 1}.")
        (episode, reward, decision), self._under_way = self._under_way, None
        taken = chosen if decision.mask[chosen] else decision.mask.index(True)
        following, info = episode.answer(taken), dict[str, Any](was_masked=taken != chosen)
        shaping = decision.gains_ms[taken] * self.shaping_s / self.seconds / len(self.site.walkers)
        if following is None:
            info |= {
                "action_mask": self.action_masks().astype(np.int8),
                "metrics": metrics(episode.simulation),
            }
            return np.zeros(len(FEATURES), np.float32), reward.at_the_end() + shaping, True, False, info
        self._under_way = episode, reward, following
        return (
            np.array(following.observation, np.float32),
            reward.so_far() + shaping,
            False,
            False,
            info | self._info(),
        )

    def action_masks(self) -> NDArray[np.bool_]:
        """Under the name that sb3-contrib looks for. Between episodes it allows everything."""
        return np.array(self._under_way[2].mask if self._under_way else [True] * len(ACTIONS))

    def close(self) -> None:
        self._under_way = None
        if self._abandon:
            self._abandon()

    def _info(self) -> dict[str, Any]:
        assert self._under_way is not None
        episode, _, decision = self._under_way
        return {
            "action_mask": np.array(decision.mask, np.int8),
            "device": decision.device,
            "module": decision.module,
            "kind": "migrate" if decision.is_migration else "place",
            "nodes": tuple(decision.nodes),
            "time_s": max(0.0, episode.simulation.timeline.now - episode.simulation.zero_s),
        }
