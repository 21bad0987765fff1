"""Which peaks are beats: the decision rules of Hamilton's QRS detector, with its published constants.

Two things are added. Peaks are remembered while the detector learns its levels, at the start and after it has
lost the signal, and are judged afterwards, so that learning costs no beats. And the time in which a blunt peak
counts as a T wave shortens in a fast heart, as the QT interval does, so that early wide beats are kept.
"""

from collections.abc import Mapping, Sequence
from typing import Any

_BLANKING_S = 0.2
_T_WAVE_S, _FAST_T_WAVE_S, _T_WAVE_SHARE = 0.36, 0.3, 0.7
_THRESHOLD = 0.3125
_SEARCH_BACK_INTERVALS = 1.5
_REMEMBERED = 8
_LEARN_S = 2.0
_RELEARN_S = 8.0

# Time, height, steepest slope, and whether it both rises and falls.
Peak = Sequence[Any]


def median(values: Sequence[float]) -> float:
    ordered = sorted(values)
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


class QrsDetector:
    """A streaming detector of heartbeats among filtered peaks."""

    def __init__(self, saved: Mapping[str, Any]) -> None:
        self.beat_heights: list[float] = list(saved.get("beat_heights", ()))
        self.noise_heights: list[float] = list(saved.get("noise_heights", ()))
        self.intervals_s: list[float] = list(saved.get("intervals_s", [1.0] * _REMEMBERED))
        self.beat: Peak | None = saved.get("beat")
        # A peak waits here until no larger one can follow within the blanking time.
        self.held: Peak | None = saved.get("held")
        # The peaks since the last beat, for searching back and for learning.
        self.passed: list[Peak] = list(saved.get("passed", ()))
        self.found_s: list[float] = []

    def saved(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "found_s"}

    def add(self, peak: Peak) -> None:
        if self.held is not None and peak[0] - self.held[0] >= _BLANKING_S:
            self._release()
        if self.held is None or peak[1] > self.held[1]:
            self.held = peak

    def advance(self, now_s: float, ended: bool = False) -> None:
        """Says that every peak up to `now_s` has been added."""
        if self.held is not None and (ended or now_s - self.held[0] >= _BLANKING_S):
            self._release()
        if self.held is not None:
            now_s = min(now_s, self.held[0])
        self._search_back(now_s)
        if self.passed and (now_s >= self._learning_due_s() or (ended and not self.beat_heights)):
            self._learn()

    def next_due_s(self, now_s: float) -> float | None:
        """When `advance` next has something to do, if no peak comes first."""
        if self.held is not None:
            return float(self.held[0] + _BLANKING_S)
        if not self.passed:
            return None
        overdue_s = self._overdue_s()
        return min(self._learning_due_s(), overdue_s) if overdue_s > now_s else self._learning_due_s()

    def _learning_due_s(self) -> float:
        return float(self.passed[0][0] + (_RELEARN_S if self.beat_heights else _LEARN_S))

    def _overdue_s(self) -> float:
        return self.beat[0] + _SEARCH_BACK_INTERVALS * median(self.intervals_s) if self.beat else 0.0

    def _release(self) -> None:
        peak, self.held = self.held, None
        if peak is not None and peak[3]:
            self._judge(peak)

    def _threshold(self) -> float:
        noise = median(self.noise_heights)
        return noise + _THRESHOLD * (median(self.beat_heights) - noise)

    def _t_wave_s(self) -> float:
        # The lower limit keeps T waves that were once counted from making the heart seem fast for good.
        return min(_T_WAVE_S, max(_FAST_T_WAVE_S, _T_WAVE_SHARE * median(self.intervals_s)))

    def _judge(self, peak: Peak) -> None:
        if not self.beat_heights:
            self.passed.append(peak)
            return
        self._search_back(peak[0])
        beat = self.beat
        t_wave = beat is not None and peak[0] - beat[0] < self._t_wave_s() and peak[2] < beat[2] / 2
        if peak[1] > self._threshold() and not t_wave:
            self._accept(peak)
        else:
            self.noise_heights = [*self.noise_heights[1:], peak[1]]
            self.passed.append(peak)

    def _search_back(self, now_s: float) -> None:
        while self.beat is not None and self.passed and now_s >= self._overdue_s():
            late_enough = [peak for peak in self.passed if peak[0] - self.beat[0] >= _T_WAVE_S]
            best = max(late_enough, key=lambda peak: peak[1], default=None)
            if best is None or best[1] <= self._threshold() / 2:
                return
            self._accept(best)

    def _accept(self, peak: Peak) -> None:
        if self.beat is not None:
            self.intervals_s = [*self.intervals_s[1:], peak[0] - self.beat[0]]
        self.beat_heights = [*self.beat_heights[1:], peak[1]]
        self.beat = peak
        self.passed = [later for later in self.passed if later[0] > peak[0]]
        self.found_s.append(round(peak[0], 3))

    def _learn(self) -> None:
        """Takes the typical beat to be the largest peak of a typical second, and judges the peaks again."""
        peaks, self.passed = self.passed, []
        largest: dict[int, float] = {}
        for at_s, height, *_ in peaks:
            second = int(at_s - peaks[0][0])
            largest[second] = max(height, largest.get(second, 0.0))
        if self.beat_heights and len(largest) < _RELEARN_S / 2:
            # A last T wave and then silence is a flat line, not a smaller heartbeat.
            self.passed = [peak for peak in peaks if peak[0] >= peaks[0][0] + 1]
            return
        # The upper middle value, because at a slow rate half of the seconds hold no beat.
        self.beat_heights = [sorted(largest.values())[len(largest) // 2]] * _REMEMBERED
        self.noise_heights = [0.0] * _REMEMBERED
        self.intervals_s = [1.0] * _REMEMBERED
        for peak in peaks:
            self._judge(peak)
