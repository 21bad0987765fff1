"""How long a walker's modules will take to follow each handover, beside how long the walker then stays."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from fogtrail.network.demand import assumed_state_bytes
from fogtrail.network.model import LinkModel
from fogtrail.network.shared_link import LINE_RATE_PER_THROUGHPUT
from fogtrail.site import Node
from trials.planning.node_paths import NodePaths
from trials.planning.walker_route import WalkerRoute


class ExpectedMove(NamedTuple):
    """All of a walker's modules that are free to follow, with the state that the simulator gives them."""

    walker: str
    at_s: float
    source: Node
    destination: Node
    size_mb: float
    takes_s: float
    # None where the walker is still there when the forecast ends.
    stay_s: float | None

    def is_late(self, slowed_by: float = 1.0) -> bool:
        """Whether it outlasts the stay of a walker who goes that many times more slowly."""
        return self.stay_s is not None and self.takes_s > self.stay_s * slowed_by


def expected_moves(model: LinkModel, paths: NodePaths, route: WalkerRoute) -> Iterator[ExpectedMove]:
    """Each has its links to itself."""
    site, handovers = model.site, route.handovers
    app = site.applications[route.walker.app]
    following = [name for name, module in app.modules.items() if module.pin in (None, 1)]
    size_mb = sum(assumed_state_bytes(app, name) for name in following) / 1e6
    fixed_s = (site.model.container_start_ms + site.model.stop_resume_ms) / 1000
    ends_s = [*(at_s for at_s, _, _ in handovers[1:]), None]
    for (at_s, old, new), until_s in zip(handovers if size_mb else (), ends_s, strict=False):
        hops = [model.path(*hop) for hop in pairwise(paths.path(old.id, new.id))]
        # State streams through the nodes between, so only the slowest link counts.
        slowest = max(leg.seconds_per_byte for path in hops for leg in path.legs(at_s) or ())
        sending_s = size_mb * 1e6 * LINE_RATE_PER_THROUGHPUT * slowest
        takes_s = fixed_s + 2 * sum(path.delay_s(at_s) for path in hops) + sending_s
        stay_s = None if until_s is None else until_s - at_s
        yield ExpectedMove(route.walker.id, at_s, old, new, size_mb, takes_s, stay_s)
