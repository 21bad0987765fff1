"""Which nodes keep dropping out, as one node or device has seen it. `web/session/flapping.js` is its twin."""

from collections.abc import Mapping

# A node that drops out twice within this many times `silence_s` is flapping, until as long has passed without.
WINDOW_SILENCES = 40


class FlapHistory:
    """The recent drop-outs of the nodes that one party watches.

    When all of them fall silent together it may be the watcher that is cut off, so that counts against none.
    A restart always counts.
    """

    def __init__(self, silence_s: float) -> None:
        self._silence_s, self._window_s = silence_s, WINDOW_SILENCES * silence_s
        # The last three of each, so that two are left if the latest turns out to be the watcher's own.
        self._drop_outs: dict[str, list[float]] = {}
        # For each node that fell silent together with all the others: the incarnation that it had.
        self._excused: dict[str, int] = {}
        self._lost: dict[str, int] = {}

    def hear(self, now: float, node: str, before: int | None, verdicts: Mapping[str, int | None]) -> None:
        """`verdicts` has each watched node's incarnation, or None while it is down. `node` had `before`."""
        if verdicts[node] is not None:
            self._lost.pop(node, None)
            if self._excused.pop(node, before) not in (None, verdicts[node]):
                self._add(now, node)
        elif before is not None:
            self._lost[node] = before
            self._add(now, node)
            if all(incarnation is None for incarnation in verdicts.values()):
                self._excuse(now)

    def flapping(self, now: float) -> set[str]:
        return {
            node
            for node, times in self._drop_outs.items()
            if len(times) > 1 and max(now - times[-1], times[-1] - times[-2]) < self._window_s
        }

    def _add(self, now: float, node: str) -> None:
        self._drop_outs[node] = [*self._drop_outs.get(node, [])[-2:], now]

    def _excuse(self, now: float) -> None:
        for node, incarnation in self._lost.items():
            if now - self._drop_outs[node][-1] <= self._silence_s:
                self._drop_outs[node].pop()
                self._excused[node] = incarnation
        self._lost.clear()
