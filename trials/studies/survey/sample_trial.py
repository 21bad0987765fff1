"""Takes a survey from a trial that recorded its walkers' signal and position."""

from array import array
from bisect import bisect_left
from collections import defaultdict

import numpy as np

from fogtrail.errors import InputError
from fogtrail.geo import Point, distance_m, moved, offset_m
from fogtrail.network.radio import RadioMap, RadioModel
from fogtrail.protocol.records import Position, RadioStatus
from fogtrail.site import Radio
from trials.results.store.reader import Trial
from trials.studies.survey.fit import SignalSamples

# A signal is placed between two fixes that are at most this far apart in time.
_LONGEST_GAP_S = 10.0


def trial_samples(trial: Trial) -> tuple[SignalSamples, list[str]]:
    """With notes on what they can and cannot show."""
    site, fixes = trial.site, defaultdict[str, list[Position]](list)
    for fix in trial.records(Position):
        fixes[fix.device].append(fix)
    statuses = list(trial.records(RadioStatus))
    scanners = {status.device for status in statuses if status.heard}
    radio_map, figures, unplaced = RadioMap(RadioModel(site.radio or Radio()), site.nodes), array("d"), 0
    for status in statuses:
        if (point := _position(fixes[status.device], status.t)) is None:
            unplaced += 1
            continue
        # A node that a scan missed is evidence too.
        signals = {node.id: np.nan for node in radio_map.near(point)} if status.device in scanners else {}
        signals |= status.heard
        if status.access_point and status.rssi_dbm is not None:
            signals[status.access_point] = status.rssi_dbm
        for node, dbm in signals.items():
            if node in radio_map.nodes:
                mbps = status.mbps if node == status.access_point and status.mbps is not None else np.nan
                figures.extend((distance_m(radio_map.nodes[node], point), dbm, mbps))
    if not figures:
        cause = "has no position for any of its signals" if unplaced else "recorded no signal"
        advice = "Give a trial whose walkers had both a position and an access point, or a file of samples."
        raise InputError(trial.folder, cause, advice)
    notes = [f"left out {unplaced:,} signals with no position near them in time"] if unplaced else []
    if (mode := trial.facts.setup.mode) != "field":
        notes.append(f"the trial was {mode}, so this finds the site's own model again, and measures no radio")
    if not scanners:
        notes.append(
            "only each walker's own access point was recorded, so far signals look stronger than they are"
        )
    distances_m, signals_dbm, rates = np.frombuffer(figures).reshape(-1, 3).T
    return SignalSamples(distances_m, signals_dbm, rates, is_roaming=True), notes


def _position(fixes: list[Position], time_s: float) -> Point | None:
    index = bisect_left(fixes, time_s - 1e-6, key=lambda fix: fix.t)
    if index == len(fixes):
        return None
    after = fixes[index]
    if after.t - time_s < 1e-6:
        return Point(after.lat, after.lon)
    if index == 0 or after.t - (before := fixes[index - 1]).t > _LONGEST_GAP_S:
        return None
    share, (east_m, north_m) = (time_s - before.t) / (after.t - before.t), offset_m(before, after)
    return moved(before, share * east_m, share * north_m)
