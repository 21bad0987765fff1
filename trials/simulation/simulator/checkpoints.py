"""The checkpoints that a simulated instance would send, which its engine does not, since it runs no tasks."""

import random
from collections import Counter
from collections.abc import Callable
from functools import partial

from fogtrail.application import Application
from fogtrail.network.demand import BackupFeed, backup_feed
from fogtrail.protocol import topics
from fogtrail.protocol.plan import Plan
from fogtrail.site import Site
from trials.simulation.simulator.bulk import BulkTransfer
from trials.simulation.simulator.links import SimulatedNetwork
from trials.simulation.virtual.timeline import Timeline

# A module, and the nodes of its owner and its backup.
_Line = tuple[str, str, str]


class Checkpoints:
    """Sends them over slow links, one at a time for each instance. On fast links it only counts their bytes."""

    def __init__(
        self, site: Site, network: SimulatedNetwork, timeline: Timeline, is_served: Callable[[str], bool]
    ) -> None:
        self._site, self._network, self._timeline, self._is_served = site, network, timeline, is_served
        self._every_s, self._random = site.timing.checkpoint_s, random.Random(f"{site.seed}/checkpoints")
        self._plans: dict[str, Plan | None] = {}
        # By device: each line, with what it adds to `_bytes_per_round`. The very object identifies a slow line.
        self._lines: dict[str, dict[_Line, dict[str, int]]] = {}
        self._bytes_per_round: Counter[str] = Counter()

    def start(self) -> None:
        self._timeline.after(self._every_s, self._count_round)

    def follow(self, device: str, app: Application, plan: Plan | None) -> None:
        """`plan` is None once the device has no more tasks."""
        if plan is self._plans.get(device):
            return
        self._plans[device], before = plan, self._lines.get(device, {})
        self._lines[device] = lines = {}
        for module, entry in plan.modules.items() if plan and plan.deployed and not plan.closed else ():
            line = module, entry.owner.node, entry.backup.node
            lines[line] = before.pop(line) if line in before else self._open(device, app, line)
        for counted in before.values():
            self._bytes_per_round.subtract(counted)

    def _open(self, device: str, app: Application, line: _Line) -> dict[str, int]:
        route = [*map(topics.node, self._network.route(*line[1:]) or line[1:])]
        counted: dict[str, int] = {}
        feed = backup_feed(self._site, app, line[0], self._site.node[line[2]])
        if self._network.is_fast(route):
            counted = dict.fromkeys(route[:-1], round(feed.size_bytes(self._every_s)))
            self._bytes_per_round.update(counted)
        else:
            now = self._timeline.now
            self._timeline.after(
                self._random.random() * self._every_s, self._send, device, feed, line, counted, now
            )
        return counted

    def _count_round(self) -> None:
        for sender, size in self._bytes_per_round.items():
            self._network.count_state(sender, size)
        self.start()

    def _send(self, device: str, feed: BackupFeed, line: _Line, token: object, since: float) -> None:
        def is_wanted() -> bool:
            return self._lines[device].get(line) is token

        now, timeline = self._timeline.now, self._timeline
        if not is_wanted():
            return
        if not self._is_served(device):
            timeline.after(self._every_s, self._send, device, feed, line, token, since + self._every_s)
            return
        transfer, arrived = BulkTransfer(self._network, timeline, is_wanted), list[bool]()

        def keep_going() -> None:
            if not arrived and is_wanted():
                if route := self._network.route(*line[1:]):
                    transfer.resume([*map(topics.node, route)])
                timeline.after(self._every_s, keep_going)

        def on_arrived() -> None:
            arrived.append(True)
            timeline.after(self._every_s, partial(self._send, device, feed, line, token, now))

        transfer.add(round(feed.size_bytes(max(0.0, now - since))), on_arrived)
        keep_going()
