"""The modules of the ECG monitor. It is a workload, not a medical device.

A reading is `{"hz": rate, "samples": [...]}`. It also has `"unit": "mV"` where the unit is known, and
`"last": true` at the end of a recording, so that the beats still inside the filters come out.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from fogtrail.apps.load import loadable
from fogtrail.apps.qrs_detector import QrsDetector, median
from fogtrail.apps.qrs_filter import QrsFilter
from fogtrail.modules import State, Task

EcgValue = dict[str, Any] | None

# The envelope of a QRS complex of about 0.02 mV. Below it lies the noise of a lead that has come off.
_LEAST_HEIGHT_MV = 0.003
_LEAST_HEIGHT_UNSCALED = 1e-9
_RATE_BEATS = 8
_IRREGULAR_BEATS = 16
_PREMATURE_SHARE = 0.8
_TREND_WINDOWS = 60


@loadable
def band_pass(task: Task, state: State) -> EcgValue:
    reading = task.inputs["sensor"]
    qrs = QrsFilter(state.get("filter"))
    peaks = qrs.feed(reading["samples"], reading["hz"])
    value: dict[str, Any] = {"t_s": qrs.settled_s}
    if reading.get("last"):
        peaks += qrs.flush()
        value["last"] = True
    state["filter"] = qrs.saved()
    least = _LEAST_HEIGHT_MV if reading.get("unit") == "mV" else _LEAST_HEIGHT_UNSCALED
    value["peaks"] = [peak for peak in peaks if peak[1] > least]
    return value


@loadable
def features(task: Task, state: State) -> EcgValue:
    """The beats just found. With none, it still speaks once a second, so that a pause is noticed."""
    filtered = task.inputs["filter"]
    now_s, last = filtered["t_s"], filtered.get("last", False)
    if not filtered["peaks"] and not last and now_s < state.get("due_s", 0.0):
        return None
    detector = QrsDetector(state.get("detector", {}))
    for peak in filtered["peaks"]:
        detector.add(peak)
    detector.advance(now_s, last)
    state["detector"] = detector.saved()
    state["due_s"] = min(now_s + 1, detector.next_due_s(now_s) or math.inf)
    if not detector.found_s and not last and now_s < state.get("spoke_s", 0.0) + 1:
        return None
    state["spoke_s"] = now_s
    return {"t_s": now_s, "beats_s": detector.found_s, "last": last}


@loadable
def rhythm(task: Task, state: State) -> EcgValue:
    """The heart rate over the last eight beats, and the alerts that hold now."""
    found = task.inputs["features"]
    if found is None:
        return None
    recent_s, alerts = list(state.get("recent_s", ())), []
    pause_s = task.params.get("pause_s", 3.0)
    for beat_s in found["beats_s"]:
        if recent_s and beat_s - recent_s[-1] >= pause_s:
            alerts.append("pause")
            recent_s = []
        usual_s = _intervals_s(recent_s)[-_RATE_BEATS:]
        if len(usual_s) >= 3 and beat_s - recent_s[-1] < _PREMATURE_SHARE * median(usual_s):
            alerts.append("premature")
        recent_s = [*recent_s[-_IRREGULAR_BEATS:], beat_s]
    state["recent_s"] = recent_s
    intervals_s, bpm = _intervals_s(recent_s), None
    if found["t_s"] - (recent_s[-1] if recent_s else 0) >= pause_s:
        alerts.append("no_beats")
    elif intervals_s:
        bpm = round(60 / _mean(intervals_s[-_RATE_BEATS:]), 1)
        alerts += _rate_alerts(task, bpm, intervals_s)
    return {"beats_s": found["beats_s"], "bpm": bpm, "alerts": sorted(set(alerts))}


@loadable
def trends(task: Task, state: State) -> EcgValue:
    """After each `window_s`, and at the end: the rate, its variability, and its drift since before."""
    found = task.inputs["features"]
    if found is None:
        return None
    window_s = task.params.get("window_s", 60)
    start_s = state.get("start_s", 0.0)
    beats_s = state["beats_s"] = [*state.get("beats_s", ()), *found["beats_s"]]
    if found["t_s"] < start_s + window_s and not found["last"]:
        return None
    state["start_s"], state["beats_s"] = start_s + window_s, beats_s[-1:]
    # A longer interval is a lost signal more often than a heartbeat.
    intervals_s = [interval_s for interval_s in _intervals_s(beats_s) if interval_s < 3]
    if len(intervals_s) < 2:
        return None
    mean_s, earlier = _mean(intervals_s), list(state.get("means_bpm", ()))
    state["means_bpm"] = [*earlier[1 - _TREND_WINDOWS :], 60 / mean_s]
    return {
        "mean_bpm": round(60 / mean_s, 1),
        "sdrr_ms": round(1000 * _root_mean_square([each - mean_s for each in intervals_s]), 1),
        "rmssd_ms": round(1000 * _root_mean_square(_intervals_s(intervals_s)), 1),
        "drift_bpm": round(60 / mean_s - _mean(earlier), 1) if earlier else None,
    }


@loadable
def display(task: Task, state: State) -> EcgValue:
    """New beats and a new trend appear once. The rate and the alerts stay until they change."""
    heard, trend = task.inputs["rhythm"], task.inputs["trends"]
    if heard is not None:
        state["shown"] = [heard["bpm"], heard["alerts"]]
    bpm, alerts = state.get("shown", (None, ()))
    value = {"beats_s": heard["beats_s"] if heard else [], "bpm": bpm, "alerts": list(alerts)}
    return value if trend is None else {**value, "trend": trend}


def _rate_alerts(task: Task, bpm: float, intervals_s: Sequence[float]) -> list[str]:
    alerts = []
    if len(intervals_s) >= _RATE_BEATS and bpm < task.params.get("slow_bpm", 50):
        alerts.append("bradycardia")
    if len(intervals_s) >= _RATE_BEATS and bpm > task.params.get("fast_bpm", 120):
        alerts.append("tachycardia")
    # The median, so that one early beat and the wait after it do not count.
    changes_s = [abs(change_s) for change_s in _intervals_s(intervals_s)]
    if len(intervals_s) >= _IRREGULAR_BEATS and median(changes_s) > 0.1 * median(intervals_s):
        alerts.append("irregular")
    return alerts


def _intervals_s(times_s: Sequence[float]) -> list[float]:
    return [later - earlier for earlier, later in pairwise(times_s)]


def _mean(values: Sequence[float]) -> float:
    return math.fsum(values) / len(values)


def _root_mean_square(values: Sequence[float]) -> float:
    return math.sqrt(_mean([value * value for value in values]))
