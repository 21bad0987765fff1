"""Spreads the news that a device has begun a new session, so that nodes free what its last one left."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from msgspec.structs import replace

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from fogtrail.agenda import Alarm
from fogtrail.protocol.control import Adopt, Status
from fogtrail.protocol.plan import Plan

# A released node that holds a later revision never acknowledges.
_MOST_TRIES = 8


@dataclass
class _News:
    plan: Plan
    heard_at: float
    # The neighbours that have yet to acknowledge it, and how often each has been told.
    tries: dict[str, int] = field(default_factory=dict)


class SessionNews:
    """The latest session that this node has heard of for each device, for `abandon_s`.

    The news is revision 0 of the session's plan, which holds nothing, and a status of revision 0 acknowledges it.
    A node passes it on to all its neighbours, and tells one that comes back all that it knows. `on_news` hears
    each once.
    """

    def __init__(self, context: Context, clustering: Clustering, on_news: Callable[[Plan], None]) -> None:
        self._context, self._clustering, self._on_news = context, clustering, on_news
        self._latest: dict[str, _News] = {}
        # Their incarnations, when they were last told everything.
        self._neighbours: dict[str, int] = {}
        self._retrying = Alarm(context.agenda, self._retry)

    def latest(self, device: str) -> int:
        news = self._latest.get(device)
        return news.plan.session if news else 0

    def began(self, plan: Plan) -> None:
        """A device has come to this node with no plan. Session 1 can have had none before it."""
        if plan.session > 1:
            self._learn(self._context.id, plan)

    def hear(self, sender: str, plan: Plan) -> None:
        self._context.send(sender, Status(plan.device, plan.session, 0))
        self._learn(sender, plan)

    def acknowledged(self, node: str, status: Status) -> None:
        news = self._latest.get(status.device)
        if news and news.plan.session <= status.session:
            news.tries.pop(node, None)

    def neighbours_changed(self) -> None:
        if not self._latest:
            return
        before, self._neighbours = self._neighbours, self._incarnations()
        if returned := [node for node, now in self._neighbours.items() if before.get(node) != now]:
            self._forget_old()
            for news in self._latest.values():
                self._tell(returned, news)

    def _learn(self, sender: str, plan: Plan) -> None:
        context, known = self._context, self._latest.get(plan.device)
        if known and plan.session <= known.plan.session:
            return
        self._forget_old()
        # A released node sends its status to the plan's controller.
        news = self._latest[plan.device] = _News(replace(plan, controller=context.id), context.now)
        self._neighbours = self._incarnations()
        self._on_news(news.plan)
        others = self._neighbours.keys() - {sender}
        if known and context.now - known.heard_at < context.settings.timing.silence_s:
            # However fast a device begins sessions, its news goes round only so often.
            news.tries = dict.fromkeys(sorted(others), 0)
            self._retrying.set(context.settings.timing.silence_s)
        else:
            self._tell(others, news)

    def _incarnations(self) -> dict[str, int]:
        return {node: advert.card.incarnation for node, advert in self._clustering.adverts.items()}

    def _forget_old(self) -> None:
        since = self._context.now - self._context.settings.timing.abandon_s
        self._latest = {device: news for device, news in self._latest.items() if news.heard_at > since}

    def _retry(self) -> None:
        for news in self._latest.values():
            adverts = self._clustering.adverts
            news.tries = {n: count for n, count in news.tries.items() if count < _MOST_TRIES and n in adverts}
            self._tell(list(news.tries), news)

    def _tell(self, nodes: Iterable[str], news: _News) -> None:
        for node in sorted(nodes):
            news.tries[node] = news.tries.get(node, 0) + 1
            self._context.send(node, Adopt(news.plan))
            self._retrying.set(self._context.settings.timing.silence_s)
