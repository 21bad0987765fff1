"""The report's section on the network: each walker's signal and rate, and how full each link was."""

import math
from array import array
from collections import defaultdict
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure

from fogtrail.network.names import link_label
from fogtrail.protocol.records import LinkStatus, RadioStatus
from trials.results.reporting import appendix, style
from trials.results.reporting.page import Cell, Page
from trials.results.reporting.profile import Floats
from trials.results.store.reader import Trial

_MOST_CURVES, _MOST_POINTS, _MOST_LINKS_DRAWN = 6, 600, 12
# A link that is busy for this share of a period counts as full.
_FULL = 0.95
# A walker's radio is recorded every second, so a longer silence is not part of any reading.
_LONGEST_READING_S = 3.0


def add_links(page: Page, trial: Trial) -> None:
    """Adds nothing for a trial that recorded neither."""
    signals, (edges_s, uses) = _signals(trial), _uses(trial)
    if signals or uses:
        page.section("Signal and links" if signals else "Links")
    if signals:
        _add_signals(page, signals, is_measured=trial.facts.setup.mode == "field")
    if uses:
        _add_uses(page, edges_s, uses)


def _signals(trial: Trial) -> dict[str, Floats]:
    """For each walker, rows of the time, the signal, the rate and the access point's number, which is 0 for none."""
    numbers: dict[str | None, int] = {None: 0}
    found = defaultdict[str, "array[float]"](lambda: array("d"))
    for status in trial.records(RadioStatus):
        if status.t >= 0:
            known = (math.nan if value is None else value for value in (status.rssi_dbm, status.mbps))
            found[status.device].extend(
                (status.t, *known, numbers.setdefault(status.access_point, len(numbers)))
            )
    return {device: np.frombuffer(found[device]).reshape(-1, 4).T for device in sorted(found)}


def _add_signals(page: Page, signals: dict[str, Floats], *, is_measured: bool) -> None:
    how = "as the network reported it" if is_measured else "from the site's radio model, not measured"
    page.text(f"Each walker's link to its access point, {how}. The rate is with the airtime to itself.")
    shown = dict(list(signals.items())[:_MOST_CURVES])
    caption = "Signal and rate. A dot marks a roam, and a break in the signal a time with no link."
    caption += f" The first {_MOST_CURVES} walkers are shown." * (len(signals) > len(shown))
    page.figure("signal", _signal_plot(shown), caption)
    rows: list[tuple[Cell, ...]] = []
    for device, (times_s, dbm, mbps, nodes) in signals.items():
        lasts_s = np.minimum(np.diff(times_s), _LONGEST_READING_S)
        figures = (_quantile(values, share) for values in (dbm, mbps) for share in (0.5, 0.05))
        rows.append((device, *figures, len(_roams(nodes)), float(lasts_s[nodes[:-1] == 0].sum())))
    head = ["device", "median signal (dBm)", "5th percentile", "median rate (Mbit/s)", "5th percentile"]
    appendix.add_table(page, "signals", [*head, "roams", "no link (s)"], rows, "walkers' radios")


def _quantile(values: Floats, share: float) -> float | None:
    known = values[~np.isnan(values)]
    return float(np.quantile(known, share)) if len(known) else None


def _roams(nodes: Floats) -> list[int]:
    """The readings at which the access point is another than the last one."""
    linked = np.flatnonzero(nodes)
    return [int(index) for index in linked[1:][np.diff(nodes[linked]) != 0]]


def _signal_plot(signals: dict[str, Floats]) -> Figure:
    has_rates = any(not np.isnan(rows[2]).all() for rows in signals.values())
    figure = style.new_figure(1.7 + 1.3 * has_rates, wide=True)
    axes = figure.subplots(1 + has_rates, sharex=True, squeeze=False)[:, 0]
    lines = []
    for index, (times_s, dbm, mbps, nodes) in enumerate(signals.values()):
        colour, starts = style.COLOURS[index], np.arange(0, len(times_s), 1 + len(times_s) // _MOST_POINTS)
        look = {
            "color": colour,
            "linestyle": style.DASHES[index % 4],
            "linewidth": 0.9,
            "drawstyle": "steps-post",
        }
        for axis, values in zip(axes, (dbm, mbps), strict=False):
            # The worst of each stretch, so that thinning hides no outage.
            (line,) = axis.plot(times_s[starts], np.minimum.reduceat(values, starts), **look)
        lines.append(line)
        roams = _roams(nodes)[:_MOST_POINTS]
        axes[0].plot(times_s[roams], dbm[roams], "o", color=colour, markersize=3)
    axes[0].set_ylabel("signal (dBm)")
    if has_rates:
        axes[1].set(ylabel="rate (Mbit/s)", ylim=(0, None))
    axes[-1].set(xlabel="time (s)", xlim=(0, None))
    style.legend_above(figure, lines, [style.short(name, 14) for name in signals], _MOST_CURVES)
    return figure


def _uses(trial: Trial) -> tuple[Floats, dict[str, Floats]]:
    """The edges of the periods; and for each link, rows of a period's number, utilisation, Mbit/s and wait."""
    ends_s: list[float] = []
    found = defaultdict[str, "array[float]"](lambda: array("d"))
    for status in trial.records(LinkStatus):
        if status.t > 0:
            if not ends_s or status.t > ends_s[-1] + 1e-3:
                ends_s.append(status.t)
            label = link_label(status.kind, status.node, status.peer, status.device)
            found[label].extend((len(ends_s) - 1, status.utilisation, status.mbps, status.queue_ms))
    return np.array([0.0, *ends_s]), {
        name: np.frombuffer(rows).reshape(-1, 4).T for name, rows in found.items()
    }


def _add_uses(page: Page, edges_s: Floats, uses: dict[str, Floats]) -> None:
    lengths_s = np.diff(edges_s)
    # An idle link has no record, so a long gap between two is idle time and not a long period.
    periods_s = np.minimum(lengths_s, 1.5 * np.median(lengths_s))
    figures = {}
    for name, (periods, shares, mbps, waits_ms) in uses.items():
        lasts_s = periods_s[periods.astype(int)]
        means = (float(values @ lasts_s / edges_s[-1]) for values in (100 * shares, mbps))
        figures[name] = *means, 100 * shares.max(), float(lasts_s[shares >= _FULL].sum()), waits_ms.max()
    fullest = sorted(figures, key=lambda name: (-figures[name][3], -figures[name][0], name))
    page.text(
        "Utilisation is the share of the time for which a link was busy, with everything that crossed it. "
        f"It counts as full from {_FULL:.0%}."
    )
    if full := [name for name in fullest if figures[name][3]]:
        others = f" {len(full) - 1:,} more were full at times." if len(full) > 1 else ""
        page.text(f"{full[0]} was full for {figures[full[0]][3]:,.0f} s.{others}")
    drawn = {name: uses[name] for name in fullest[:_MOST_LINKS_DRAWN]}
    which = "each link" if len(drawn) == len(uses) else f"the {len(drawn)} fullest of {len(uses):,} links"
    page.figure("links", _use_plot(edges_s, periods_s, drawn), f"The utilisation of {which}.")
    head = ["link", "mean utilisation (%)", "mean (Mbit/s)", "peak utilisation (%)", "full for (s)"]
    rows: list[tuple[Cell, ...]] = [(name, *figures[name]) for name in fullest]
    appendix.add_table(page, "links", [*head, "longest wait (ms)"], rows, "links")


def _use_plot(edges_s: Floats, periods_s: Floats, uses: dict[str, Floats]) -> Figure:
    bins_s = np.linspace(
        0, edges_s[-1], min(_MOST_POINTS // 2, max(1, round(edges_s[-1] / np.median(periods_s)))) + 1
    )
    corners_s = np.column_stack([edges_s[1:] - periods_s, edges_s[1:]]).ravel()
    percents = []
    for periods, shares, _, _ in uses.values():
        busy_s = np.zeros(len(periods_s))
        busy_s[periods.astype(int)] = shares
        totals_s = np.append(0, np.cumsum(busy_s * periods_s))
        so_far_s = np.interp(bins_s, corners_s, np.ravel(list(pairwise(totals_s))))
        percents.append(100 * np.diff(so_far_s) / np.diff(bins_s))
    figure = style.new_figure(max(1.3, 0.6 + 0.17 * len(uses)), wide=True)
    axes = figure.subplots()
    extent = 0.0, float(edges_s[-1]), len(uses) - 0.5, -0.5
    image = axes.imshow(
        np.array(percents), "YlOrRd", vmin=0, vmax=100, aspect="auto", extent=extent, interpolation="none"
    )
    axes.set_yticks(range(len(uses)), [style.short(name, 34) for name in uses])
    axes.hlines(np.arange(len(uses) - 1) + 0.5, 0, edges_s[-1], "white", linewidth=1.5)
    axes.set_xlabel("time (s)")
    axes.grid(False)
    figure.colorbar(image, ax=axes, label="utilisation (%)", aspect=8 + len(uses), pad=0.02)
    return figure
