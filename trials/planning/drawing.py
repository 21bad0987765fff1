"""Draws a site, and its forecast, with matplotlib."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from itertools import islice, pairwise
from pathlib import Path
from statistics import median_low
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from fogtrail.errors import InputError
from fogtrail.geo import Located, Point, offset_m
from fogtrail.routes import SettledHierarchy
from fogtrail.site import Node, Site
from trials.planning.forecast import SiteForecast
from trials.planning.lettering import one_note_on_missing_letters, settings_for
from trials.planning.rate_map import draw_rates

FORMATS = ("svg", "png", "pdf")
# From Okabe and Ito's palette, which survives colour blindness.
_BLUE, _SKY, _GREEN, _ORANGE, _RED = "#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00"
_MARKERS = ("o", "s", "^", "D")
_MOST_LABELS = 45
_MOST_ROUTES = 200
# Beyond these a picture shows nothing more.
_MOST_CLUSTER_LINKS = 5000
_MOST_DISCS_IN_FULL = 500
_LONGEST_TITLE = 60

Segment = tuple[tuple[float, float], tuple[float, float]]


def draw_site(
    axis: Axes, site: Site, hierarchy: SettledHierarchy | None = None, *, has_discs: bool = True
) -> Point:
    """Draws coverage, clusters, parents and nodes, each labelled for `legend`. Clouds are left out.

    The axis is in metres from the point returned: `offset_m(origin, point)` places anything else on it.
    """
    nodes = [node for node in site.nodes if node.level == 1 or not node.cloud]
    ground = [node for node in nodes if node.level == 1]
    origin = Point(median_low(node.lat for node in ground), median_low(node.lon for node in ground))
    at = {node.id: offset_m(origin, node) for node in nodes}
    if has_discs:
        up, down = site.links.device_up_mbps, site.links.device_down_mbps
        label = "median range" if site.radio else f"coverage ({up:g} Mbit/s up, {down:g} down)"
        _draw_coverage(axis, ground, at, label)
    _draw_links(axis, nodes, at, hierarchy or SettledHierarchy(site.nodes, site.clusters))
    _draw_nodes(axis, nodes, at)
    axis.autoscale_view()
    axis.set_aspect("equal", adjustable="datalim")
    axis.set(xlabel="east (m)", ylabel="north (m)")
    axis.spines[["top", "right"]].set_visible(False)
    return origin


def _draw_coverage(axis: Axes, ground: list[Node], at: dict[str, tuple[float, float]], label: str) -> None:
    discs = [(at[node.id], node.radius_m) for node in ground]
    if len(discs) > _MOST_DISCS_IN_FULL:
        # Of discs that nearly coincide, one is drawn.
        cells = (((x * 5 // (r or 1), y * 5 // (r or 1), round(r)), ((x, y), r)) for (x, y), r in discs)
        discs = list(dict(cells).values())
    # The more discs overlap, the fainter each must be.
    alpha = 0.16 if len(ground) <= 40 else 0.06
    style: dict[str, Any] = {"facecolor": (_SKY, alpha), "edgecolor": (_SKY, 4 * alpha), "linewidth": 0.5}
    # A legend can show a patch, but not a collection of ellipses.
    axis.add_patch(Circle(*discs[0], label=label, **style))
    if others := discs[1:]:
        centres, widths = [centre for centre, _ in others], [2 * radius_m for _, radius_m in others]
        place: dict[str, Any] = {"units": "xy", "offsets": centres, "offset_transform": axis.transData}
        axis.add_collection(EllipseCollection(widths, widths, 0, **place, **style), autolim=False)
        axis.update_datalim([(x + side * r, y + side * r) for (x, y), r in others for side in (-1, 1)])


def _draw_links(
    axis: Axes, nodes: list[Node], at: dict[str, tuple[float, float]], hierarchy: SettledHierarchy
) -> None:
    pairs = ((node.id, other) for node in nodes for other in hierarchy.members(node) if other in at)
    # Each link comes from both of its ends.
    found = list(islice(pairs, 2 * _MOST_CLUSTER_LINKS + 1))
    if len(found) > 2 * _MOST_CLUSTER_LINKS:
        axis.plot([], [], linestyle="none", label="(too many cluster links to draw)")
    else:
        links = [(at[one], at[other]) for one, other in sorted(found) if one < other]
        _lines(
            axis, links, "cluster link", color=_BLUE, linewidth=0.7, alpha=0.5 if len(links) < 200 else 0.1
        )
    parents = [(at[node.id], at[parent]) for node in nodes if (parent := hierarchy.parent(node)) in at]
    _lines(axis, parents, "to parent", color="0.4", linewidth=0.7, linestyle=(0, (4, 3)))


def _lines(axis: Axes, lines: list[Segment], label: str, zorder: int = 2, **style: object) -> None:
    if lines:
        axis.add_collection(LineCollection(lines, label=label, zorder=zorder, **style))


def _draw_nodes(axis: Axes, nodes: list[Node], at: dict[str, tuple[float, float]]) -> None:
    for level in sorted({node.level for node in nodes}):
        xs, ys = zip(*(at[node.id] for node in nodes if node.level == level), strict=True)
        marker, colour = _MARKERS[min(level, len(_MARKERS)) - 1], _BLUE if level == 1 else "0.2"
        size = (
            (26 if level == 1 else 60)
            * min(1.0, (200 / len(xs)) ** 0.5)
            * min(1.0, (200 / len(nodes)) ** 0.25)
        )
        axis.scatter(
            xs,
            ys,
            size,
            colour,
            marker=marker,
            edgecolors="white",
            linewidths=min(1.0, size / 26),
            zorder=6,
            label=f"level {level}",
        )
    named = nodes if len(nodes) <= _MOST_LABELS else [node for node in nodes if node.level > 1]
    # Level 1 is named above its node and the rest below, since a parent often stands beside a child.
    stacked: dict[tuple[int, int, bool], list[str]] = {}
    for node in named if len(named) <= _MOST_LABELS else []:
        x, y = at[node.id]
        stacked.setdefault((round(x / 20), round(y / 20), node.level == 1), []).append(node.id)
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5}
    for (_, _, above), ids in stacked.items():
        words = ", ".join(ids) if len(ids) <= 4 else f"{ids[0]} and {len(ids) - 1} more"
        text = axis.annotate(words, at[ids[0]], (0, 7 if above else -14), textcoords="offset points")
        text.set(fontsize=8, horizontalalignment="center", zorder=8, bbox=backing)


def draw_forecast(axis: Axes, origin: Point, plan: SiteForecast) -> None:
    walked: list[Segment] = []
    gaps: list[Segment] = []
    routes = plan.routes[:_MOST_ROUTES]
    for route in routes:
        corners_s = [at_s for at_s, _, _ in route.waypoints]
        for start_s, end_s, node in route.stays:
            corners = route.waypoints[bisect_left(corners_s, start_s) : bisect_right(corners_s, end_s)]
            inside = [Point(lat, lon) for _, lat, lon in corners]
            times_s = [start_s, *(at_s for at_s, _, _ in corners), end_s]
            points: list[Located] = [route.walk.read(start_s), *inside, route.walk.read(end_s)]
            timed = zip(times_s, (offset_m(origin, point) for point in points), strict=True)
            (walked if node else gaps).extend((a, b) for (a_s, a), (b_s, b) in pairwise(timed) if b_s > a_s)
    width = 1.8 if len(routes) <= 10 else 0.5
    _lines(axis, walked, "route", 3, color=_GREEN, linewidth=width, capstyle="round")
    _lines(axis, gaps, "gap in coverage", 4, color=_RED, linewidth=width + 1.5, capstyle="round")

    def mark(points: Iterable[Located], label: str, size: float, **style: object) -> None:
        if spots := [offset_m(origin, point) for point in points]:
            xs, ys = zip(*spots, strict=True)
            axis.scatter(xs, ys, size, zorder=5, label=label, **style)  # type: ignore[arg-type]

    mark((route.walk.read(0) for route in routes), "start", 18 * width, color=_GREEN, marker=">")
    crossings = (route.walk.read(at_s) for route in routes for at_s, _, _ in route.handovers)
    mark(crossings, "handover", 22 * width, color=_ORANGE, marker="x", linewidths=width)
    mark(
        (crowding.node for crowding in plan.crowded), "short of room", 130, facecolors="none", edgecolors=_RED
    )
    axis.autoscale_view()


def save_plan(site: Site, plan: SiteForecast, path: Path) -> None:
    lettering = settings_for([site.name, *site.node])
    with matplotlib.rc_context(lettering):
        save_picture(_plan_figure(site, plan), path, dpi=150)


def _plan_figure(site: Site, plan: SiteForecast) -> Figure:
    name = " ".join(site.name.split())
    name = name if len(name) <= _LONGEST_TITLE else f"{name[:_LONGEST_TITLE]}…"
    figure = Figure((10, 6.5), layout="constrained")
    axis = figure.subplots()
    origin = draw_site(axis, site, plan.hierarchy, has_discs=plan.radio_map is None)
    draw_forecast(axis, origin, plan)
    if plan.radio_map:
        draw_rates(axis, plan.radio_map, origin)
    axis.set_title(f"{name} (origin {origin.lat:.5f}, {origin.lon:.5f})", loc="left", parse_math=False)
    legend = figure.legend(loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    for line in legend.get_lines():
        line.set_alpha(1)
    return figure


def save_picture(figure: Figure, path: Path, dpi: int) -> None:
    if path.suffix[1:].lower() not in FORMATS:
        raise InputError(path, "does not name a kind of picture", "End it in .svg, .png or .pdf.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with one_note_on_missing_letters():
            figure.savefig(path, dpi=dpi)
    except OSError as error:
        raise InputError(path, f"cannot be written ({error.strerror})", "Choose another place.") from None
