"""The walks on the site's plan, coloured by latency."""

from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from fogtrail.geo import Point, offset_m
from fogtrail.protocol.records import Handover
from fogtrail.site import Site
from trials.planning.drawing import draw_site
from trials.results.reporting import style
from trials.results.reporting.profile import MOST_CURVES, Floats, WalkProfile


def walk_map(site: Site, walks: dict[str, WalkProfile], handovers: list[Handover]) -> Figure:
    figure = style.new_figure(4.4, wide=True)
    axes = figure.subplots()
    axes.grid(False)
    origin = draw_site(axes, site)
    paths = {
        name: np.array([offset_m(origin, Point(*fix)) for fix in zip(walk.lats, walk.lons, strict=True)])
        for name, walk in walks.items()
    }
    steps = np.concatenate([np.stack([path[:-1], path[1:]], axis=1) for path in paths.values()])
    latency_ms = np.concatenate([_means_ms(walk) for walk in walks.values()])
    width = 2.6 if len(walks) <= 12 else 1.3
    if (idle := np.isnan(latency_ms)).any():
        axes.plot(*_pen(steps[idle]), color="0.6", linewidth=width / 2, zorder=3, label="no result")
    if not idle.all():
        scale = _draw_steps(axes, steps[~idle], latency_ms[~idle], width)
        # A device that stood still has steps of no length, which not every viewer draws.
        for name, path in paths.items():
            if np.ptp(path, axis=0).max() < 1 and (tasks := walks[name].tasks.sum()):
                colour = scale.to_rgba(walks[name].latency_sums_ms.sum() / tasks)
                axes.plot(*path[0], "o", color=colour, markersize=3 * width, zorder=4.5)
    _draw_marks(axes, walks, paths, handovers, width)
    axes.autoscale_view()
    style.legend_above(figure, *axes.get_legend_handles_labels(), columns=6)
    return figure


def _pen(steps: Floats) -> Floats:
    """The x and y of one line through all the steps, lifted wherever one does not follow from the last."""
    points = np.concatenate([np.full((len(steps), 1, 2), np.nan), steps], axis=1)
    apart = np.append(True, (steps[1:, 0] != steps[:-1, 1]).any(axis=1))
    return np.asarray(points[np.column_stack([apart, apart, np.ones_like(apart)])].T)


def _draw_steps(axes: Axes, steps: Floats, latency_ms: Floats, width: float) -> ScalarMappable:
    low_ms, high_ms = latency_ms.min(), latency_ms.max()
    wide = low_ms > 0 and high_ms / low_ms > 20
    # A scale of at least a fifth, so that noise does not look like a difference.
    norm = LogNorm(low_ms, high_ms) if wide else Normalize(low_ms, max(high_ms, low_ms * 1.2, 1e-3))
    colours = style.LATENCY_COLOURS
    shades = np.minimum(np.asarray(norm(latency_ms)) * colours.N, colours.N - 1).astype(int)
    # A line for each shade keeps the files small. The slowest come last, and so lie on top.
    for shade in np.unique(shades):
        pen = _pen(steps[shades == shade])
        axes.plot(*pen, color=colours(shade), linewidth=width, solid_capstyle="round", zorder=4)
    scale = ScalarMappable(norm, colours)
    bar = axes.figure.colorbar(scale, ax=axes, label="mean latency (ms)", shrink=0.8, aspect=28, pad=0.02)
    if wide:
        style.plain_log_ticks(bar.ax.yaxis, low_ms, high_ms)
    return scale


def _draw_marks(
    axes: Axes,
    walks: dict[str, WalkProfile],
    paths: dict[str, Floats],
    handovers: list[Handover],
    width: float,
) -> None:
    starts = np.array([path[0] for path in paths.values()])
    axes.scatter(starts[:, 0], starts[:, 1], 5 * width, "black", marker=">", lw=0, zorder=5, label="start")
    together: dict[int, list[str]] = defaultdict(list)
    for name, path in paths.items() if len(paths) <= 2 * MOST_CURVES else ():
        beside = np.hypot(*(starts - path[0]).T) <= np.ptp(axes.get_xlim()) / 40
        together[int(beside.argmax())].append(style.short(name, 16))
    for index, names in together.items():
        label = style.short(", ".join(names), 40)
        axes.annotate(label, starts[index], (4, -10), textcoords="offset points", color="0.3", zorder=8)
    spots = [
        [np.interp(handover.t, walks[handover.device].times_s, along) for along in paths[handover.device].T]
        for handover in handovers
        if handover.device in walks
    ]
    if spots:
        xs, ys = np.array(spots).T
        axes.scatter(
            xs, ys, 12 * width, facecolors="none", edgecolors="black", lw=0.6, zorder=5, label="handover"
        )


def _means_ms(walk: WalkProfile) -> Floats:
    return np.where(walk.tasks > 1e-6, walk.latency_sums_ms / np.maximum(walk.tasks, 1e-6), np.nan)
