"""The report's section on whether the nearest node was also the quickest to reach.

On a flat network it need not be, and a trial that hands over by position then says little about proximity.
"""

from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass
from statistics import median

from fogtrail.geo import distance_m
from fogtrail.protocol.records import DeviceStatus, Position
from fogtrail.site import Site
from trials.results.reporting import appendix
from trials.results.reporting.page import Cell, Page
from trials.results.store.reader import Trial

# Each node's quickest answer in a window stands for its path, since queues only ever add to it.
WINDOW_S = 10.0
# Round trips closer than both of these count as equal.
_MARGIN_MS, _MARGIN_SHARE = 0.5, 0.1
# With fewer windows, or with the nearest node quickest in more than this share, there is no warning.
_LEAST_WINDOWS, _ENOUGH = 3, 0.5


@dataclass(frozen=True)
class RoundTrips:
    """One device's round trips in one window: to the nearest node that it timed, and the best to any other."""

    nearest_ms: float
    other_ms: float

    @property
    def lead(self) -> int:
        """1 if the nearest node is clearly the quickest, -1 if another is, and 0 if they are level."""
        gain_ms = self.other_ms - self.nearest_ms
        margin_ms = max(_MARGIN_MS, _MARGIN_SHARE * min(self.other_ms, self.nearest_ms))
        return (gain_ms > margin_ms) - (gain_ms < -margin_ms)


def round_trips(trial: Trial, site: Site) -> dict[str, list[RoundTrips]]:
    """For each device, the windows in which it had a position and timed at least two nodes."""
    best: dict[tuple[str, int], dict[str, float]] = defaultdict(dict)
    for status in trial.records(DeviceStatus):
        for node, ms in (status.node_rtt_ms or {}).items():
            if node in site.node:
                window = best[status.device, int(status.t // WINDOW_S)]
                window[node] = min(ms, window.get(node, ms))
    fixes = defaultdict[str, list[Position]](list)
    for fix in trial.records(Position) if best else ():
        fixes[fix.device].append(fix)
    found = defaultdict[str, list[RoundTrips]](list)
    for (device, number), trips_ms in sorted(best.items()):
        first, end = (
            bisect_left(fixes[device], n * WINDOW_S, key=lambda f: f.t) for n in (number, number + 1)
        )
        if len(trips_ms) > 1 and first < end:
            middle = fixes[device][(first + end) // 2]
            _, nearest = min((distance_m(site.node[node], middle), node) for node in trips_ms)
            nearest_ms = trips_ms.pop(nearest)
            found[device].append(RoundTrips(nearest_ms, min(trips_ms.values())))
    return found


def caution(trips: dict[str, list[RoundTrips]]) -> str | None:
    leads = [window.lead for windows in trips.values() for window in windows]
    if len(leads) < _LEAST_WINDOWS or leads.count(1) > _ENOUGH * len(leads):
        return None
    return (
        f"The nearest node was the quickest to reach in only {leads.count(1) / len(leads):.0%} of the "
        f"measurements, and slower than another in {leads.count(-1) / len(leads):.0%}. On this network the trial "
        "says little about proximity. To make the nodes the access points, see [network] in docs/field.md."
    )


def add_proximity(page: Page, trips: dict[str, list[RoundTrips]]) -> None:
    """Adds nothing for a trial whose devices timed no nodes, as in a simulation or a local run."""
    if not trips:
        return
    page.section("Round trips to nearby nodes")
    page.text(
        f"Each device timed the nodes near it once a second. A measurement is the best round trip in {WINDOW_S:g} s."
        f" Two are level if they differ by under {_MARGIN_MS:g} ms or {_MARGIN_SHARE:.0%}."
    )
    rows: list[tuple[Cell, ...]] = []
    for device, windows in trips.items():
        leads = [window.lead for window in windows]
        medians = median(each.nearest_ms for each in windows), median(each.other_ms for each in windows)
        rows.append(
            (device, len(windows), *medians, *(100 * leads.count(n) / len(leads) for n in (1, 0, -1)))
        )
    head = ["device", "measurements", "nearest node, median (ms)", "best other, median (ms)"]
    appendix.add_table(
        page, "walkers", [*head, "nearest quickest (%)", "level (%)", "slower (%)"], rows, "devices"
    )
