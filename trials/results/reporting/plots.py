"""The figures of a trial's report. Call them within `style.paper_style()`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from fogtrail.protocol.records import Event, Handover, Migration
from trials.results.reporting import style
from trials.results.reporting.profile import PARTS, Profile
from trials.results.reporting.style import (
    BLUE,
    COLOURS,
    DASHES,
    GREEN,
    ORANGE,
    PINK,
    RED,
    SKY,
    new_figure,
    short,
)
from trials.results.store.totals import Totals

MOST_BARS = 24
PHASES = {"start": SKY, "copy": BLUE, "stop": RED, "catch_up": GREEN, "fetch": PINK, "switch": ORANGE}
_MOST_MARKS = 600
# With more handovers than this, their lines would hide the latency.
_MOST_LINES = 40


def distribution(curves: dict[str, Totals], profile: Profile | None = None) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    shares = np.linspace(0, 1, 1001)
    lines = [
        _curve(axes, i, totals.quantiles_ms(shares), shares * 100) for i, totals in enumerate(curves.values())
    ]
    labels = [short(name, 18) for name in curves]
    if profile and len(profile.by_device) > 1:
        lines[0].set(color="black", zorder=1.9)
        for index, counts in enumerate(profile.by_device):
            lines.append(
                _curve(axes, index, profile.edges_ms, np.append(0, counts.cumsum()) / counts.sum() * 100)
            )
            labels.append(short(profile.devices[index], 10))
    _latency_axis(axes, curves, 0.99)
    axes.set(ylabel="CDF (% of tasks)", ylim=(0, 102))
    if len(lines) > 1:
        style.legend_above(figure, lines, labels, 4 if profile else 2)
    return figure


def tail(curves: dict[str, Totals]) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    rarest = 1 / max(10, *(totals.rows for totals in curves.values()))
    lines = []
    for index, totals in enumerate(curves.values()):
        slower = np.unique(np.geomspace(1, totals.rows, 400).round())
        latencies_ms = totals.quantiles_ms((totals.rows - slower) / max(1, totals.rows - 1))
        lines.append(_curve(axes, index, latencies_ms, slower / totals.rows * 100))
    _latency_axis(axes, curves, 1.0)
    axes.set(ylabel="CCDF (% of tasks)", yscale="log", ylim=(rarest * 70, 140))
    decades = 10.0 ** np.arange(2, np.log10(rarest * 70), -1)
    axes.yaxis.set_major_locator(FixedLocator(decades.tolist()))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.9f}".rstrip("0").rstrip(".")))
    axes.yaxis.set_minor_locator(NullLocator())
    if len(lines) > 1:
        style.legend_above(figure, lines, [short(name, 18) for name in curves], 2)
    return figure


def _curve(axes: Axes, index: int, latencies_ms: Any, percents: Any) -> Line2D:
    colour, dashes = COLOURS[index % len(COLOURS)], DASHES[index % len(DASHES)]
    return axes.plot(latencies_ms, percents, color=colour, linestyle=dashes)[0]


def _latency_axis(axes: Axes, curves: dict[str, Totals], up_to_share: float) -> None:
    ends_ms = np.array([totals.quantiles_ms([0, up_to_share]) for totals in curves.values()])
    style.scale_for(axes, "x", ends_ms.min(), ends_ms.max())
    axes.set_xlabel("latency (ms)")


def timeline(
    profile: Profile, handovers: list[Handover], moves: list[Migration], events: list[Event]
) -> Figure:
    rows = [
        ("handovers", ORANGE, [handover.t for handover in handovers]),
        ("migrations", GREEN, [move.t for move in moves]),
        ("problems", RED, [event.t for event in events if event.level != "info" or event.kind == "fault"]),
        ("notes", "0.25", [event.t for event in events if event.kind == "note"]),
    ]
    rows = [row for row in rows if row[2] or row[0] == "handovers"]
    figure = new_figure(2.3 + 0.15 * len(rows), wide=True)
    axes, strip = figure.subplots(2, sharex=True, height_ratios=[1.7, 0.15 * len(rows)])
    median_ms = profile.over_time_ms(0.5)
    series = {
        "worst": (profile.over_time_ms(1.0), "0.5", 0.6),
        "99th percentile": (profile.over_time_ms(0.99), SKY, 0.8),
        "median": (median_ms, BLUE, 1.2),
    }
    if profile.over_time.sum(axis=1).max() < 100:
        del series["99th percentile"]  # It would be the worst again.
    lines = [
        axes.stairs(values, profile.edges_s, baseline=None, color=colour, linewidth=width)
        for values, colour, width in series.values()
    ]
    style.scale_for(axes, "y", float(np.nanmin(median_ms)), profile.high_ms)
    style.legend_above(figure, lines[::-1], [*series][::-1])
    if len(handovers) <= _MOST_LINES:
        look = {"colors": ORANGE, "linewidth": 0.6, "linestyles": ":", "zorder": 0.8}
        axes.vlines(rows[0][2], 0, 1, transform=axes.get_xaxis_transform(), **look)
    start_s, end_s = profile.edges_s[[0, -1]]
    span_s = max(end_s - start_s, 0.01)
    for height, (_, colour, times_s) in enumerate(rows):
        marks_s = np.unique(np.round(np.array(times_s) / span_s * _MOST_MARKS)) * span_s / _MOST_MARKS
        strip.vlines(marks_s, height - 0.35, height + 0.35, colors=colour, linewidth=0.9)
    strip.set_yticks(range(len(rows)), [name for name, _, _ in rows])
    strip.set(ylim=(len(rows) - 0.5, -0.5), xlabel="time (s)")
    strip.set_xlim(start_s - span_s / 100, start_s + span_s * 1.01)
    strip.tick_params(axis="y", length=0)
    axes.grid(False, axis="x")
    strip.grid(False, axis="x")
    axes.set_ylabel("latency (ms)")
    return figure


def time_spent(profile: Profile) -> Figure:
    groups = {name: sums[1:] / sums[0] for name, sums in profile.parts.items() if sums[0]}
    labels = [
        f"{name.replace('the 99th percentile', 'p99')}\n{ms.sum():,.1f} ms" for name, ms in groups.items()
    ]
    shares = np.array([means_ms / (means_ms.sum() or 1) * 100 for means_ms in groups.values()])
    figure = new_figure()
    axes = _stack(figure, labels, dict(zip(PARTS, shares.T, strict=True)), (BLUE, ORANGE, GREEN))
    axes.set(xlabel="share of the mean latency (%)", xlim=(0, 100))
    return figure


def prediction(profile: Profile) -> Figure:
    tasks, predicted_ms, measured_ms, _ = profile.predictions[:, profile.predictions[0] > 0]
    predicted_ms, measured_ms = predicted_ms / tasks, measured_ms / tasks
    both_ms = np.append(predicted_ms, measured_ms)
    figure = new_figure()
    axes = figure.subplots()
    axes.scatter(
        predicted_ms, measured_ms, 5 + 70 * tasks / tasks.max(), BLUE, alpha=0.7, linewidths=0, zorder=3
    )
    for which in "xy":
        style.scale_for(axes, which, both_ms.min(), both_ms.max() * 1.05)
    axes.plot(axes.get_xlim(), axes.get_xlim(), color="0.5", linewidth=0.7, linestyle="--")
    axes.set(xlabel="predicted latency (ms)", ylabel="mean latency (ms)")
    return figure


def phases(moves: list[Migration]) -> Figure:
    names = [name for name in PHASES if any(move.phases_ms.get(name) for move in moves)]
    parts: dict[str, Any] = {name: [move.phases_ms.get(name, 0.0) for move in moves] for name in names}
    rest_ms = [
        max(0.0, move.total_ms - sum(move.phases_ms.get(name, 0.0) for name in names)) for move in moves
    ]
    parts |= {"other": rest_ms} if not names or max(rest_ms) > 0.5 else {}
    labels = [f"{short(move.device, 14)} {short(move.module, 14)}, {move.t:,.1f} s" for move in moves]
    figure = new_figure(0.85 + 0.15 * len(moves), wide=True)
    axes = _stack(figure, labels, parts, [PHASES.get(name, "0.6") for name in parts])
    axes.set_xlabel("duration (ms)")
    return figure


def energy(totals: Totals) -> Figure:
    devices = {name: device for name, device in totals.devices.items() if device.rows}
    kinds = {"modelled": [device.sums["energy_j"] / device.rows * 1000 for device in devices.values()]}
    if any(device.measured_tasks for device in devices.values()):
        kinds["measured"] = [
            (d.measured_j or 0) * 1000 / (d.measured_tasks or np.nan) for d in devices.values()
        ]
    few = len(devices) <= MOST_BARS // 2
    figure = new_figure(0.95 + 0.2 * len(devices) if few else 2.0)
    axes = figure.subplots()
    handles: list[Any] = []
    for index, values_mj in enumerate(kinds.values()):
        if few:
            heights = np.arange(len(devices)) + (index - (len(kinds) - 1) / 2) * 0.35
            handles.append(axes.barh(heights, values_mj, 0.7 / len(kinds), color=COLOURS[index]))
        else:
            known = np.array(values_mj)[np.isfinite(values_mj)]
            span = (0, float(np.nanmax([*kinds.values()])) * 1.05 or 1)
            handles.append(
                axes.stairs(*np.histogram(known, 40, span), fill=True, color=COLOURS[index], alpha=0.8)
            )
    if few:
        _name_rows(axes, [short(name, 16) for name in devices])
    else:
        axes.set_ylabel("devices")
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set_xlabel("energy per task (mJ)")
    style.legend_above(figure, handles, list(kinds))
    return figure


def estimates(labels: Sequence[str], values: Sequence[Sequence[float]], unit: str) -> Figure:
    """Each of `values` is an estimate with the ends of its interval, which are NaN if it has none."""
    return grouped_estimates({"": dict(zip(labels, values, strict=True))}, unit)


def grouped_estimates(groups: Mapping[str, Mapping[str, Sequence[float]]], unit: str) -> Figure:
    """A panel for each group, on one scale. A rival has the same colour in all of them."""
    labels = list(dict.fromkeys(label for rivals in groups.values() for label in rivals))
    figure = new_figure(0.45 + len(groups) * (0.3 + 0.2 * len(labels)))
    panels = figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0]
    for axes, (group, rivals) in zip(panels, groups.items(), strict=True):
        _draw_estimates(axes, labels, [rivals.get(label, (np.nan,) * 3) for label in labels])
        axes.set_title(short(group, 48))
    ends = [end for rivals in groups.values() for value in rivals.values() for end in value]
    panels[-1].set(xlabel=unit, xlim=(0, float(np.nanmax([0, *ends])) * 1.06 or 1))
    return figure


def _draw_estimates(axes: Axes, labels: Sequence[str], values: Sequence[Sequence[float]]) -> None:
    for height, (value, low, high) in enumerate(values):
        colour = COLOURS[height % len(COLOURS)]
        axes.plot([low, high], [height, height], "|-", color=colour, markersize=6)
        axes.plot(value, height, "o", color=colour, clip_on=False)
    _name_rows(axes, [short(label, 18) for label in labels])


def _stack(figure: Figure, labels: list[str], parts: dict[str, Any], colours: Sequence[str]) -> Axes:
    axes, left, bars = figure.subplots(), np.zeros(len(labels)), []
    for values, colour in zip(parts.values(), colours, strict=True):
        bars.append(axes.barh(range(len(labels)), values, 0.7, left, color=colour, edgecolor="white", lw=0.3))
        left = left + values
    _name_rows(axes, labels)
    style.legend_above(figure, bars, [name.replace("_", " ") for name in parts], 6)
    return axes


def _name_rows(axes: Axes, labels: list[str]) -> None:
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.grid(False, axis="y")
