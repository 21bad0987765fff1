"""Draws a site, and its forecast, with matplotlib."""

from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from statistics import median_low

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from fogtrail.errors import InputError
from fogtrail.geo import Located, Point, offset_m
from fogtrail.routes import Topology
from fogtrail.site import Node, Site
from trials.planning.forecast import Forecast

FORMATS = ("svg", "png", "pdf")
# From Okabe and Ito's palette, which survives colour blindness.
_BLUE, _SKY, _GREEN, _ORANGE, _RED = "#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00"
_MARKERS = ("o", "s", "^", "D")
_MOST_LABELS = 45
_MOST_ROUTES = 200

Segment = tuple[tuple[float, float], tuple[float, float]]


def draw_site(axis: Axes, site: Site, topology: Topology | None = None) -> Point:
    """Draws coverage, clusters, parents and nodes, each labelled for `legend`. Clouds are left out.

    The axis is in metres from the point returned: `offset_m(origin, point)` places anything else on it.
    """
    nodes = [node for node in site.nodes if node.level == 1 or not node.cloud]
    ground = [node for node in nodes if node.level == 1]
    origin = Point(median_low(node.lat for node in ground), median_low(node.lon for node in ground))
    at = {node.id: offset_m(origin, node) for node in nodes}
    # The more discs overlap, the fainter each must be.
    alpha = 0.16 if len(ground) <= 40 else 0.06
    for node in ground:
        label = "coverage" if node is ground[0] else None
        colours = {"facecolor": (_SKY, alpha), "edgecolor": (_SKY, 4 * alpha)}
        axis.add_patch(Circle(at[node.id], node.radius_m, linewidth=0.5, label=label, **colours))
    places = [
        p for p in (topology or Topology.settled(site.nodes, site.clusters)).places.values() if p.id in at
    ]
    clusters = [(at[p.id], at[other]) for p in places for other in p.members if other in at and p.id < other]
    _lines(
        axis, clusters, "cluster link", color=_BLUE, linewidth=0.7, alpha=0.5 if len(clusters) < 200 else 0.1
    )
    parents = [(at[place.id], at[place.parent]) for place in places if place.parent in at]
    _lines(axis, parents, "to parent", color="0.4", linewidth=0.7, linestyle=(0, (4, 3)))
    _draw_nodes(axis, nodes, at)
    axis.autoscale_view()
    axis.set_aspect("equal", adjustable="datalim")
    axis.set(xlabel="east (m)", ylabel="north (m)")
    axis.spines[["top", "right"]].set_visible(False)
    return origin


def _lines(axis: Axes, lines: list[Segment], label: str, zorder: int = 2, **style: object) -> None:
    if lines:
        axis.add_collection(LineCollection(lines, label=label, zorder=zorder, **style))


def _draw_nodes(axis: Axes, nodes: list[Node], at: dict[str, tuple[float, float]]) -> None:
    for level in sorted({node.level for node in nodes}):
        xs, ys = zip(*(at[node.id] for node in nodes if node.level == level), strict=True)
        marker, colour = _MARKERS[min(level, len(_MARKERS)) - 1], _BLUE if level == 1 else "0.2"
        size = 26 if level == 1 else 60
        axis.scatter(
            xs, ys, size, colour, marker=marker, edgecolors="white", zorder=6, label=f"level {level}"
        )
    named = nodes if len(nodes) <= _MOST_LABELS else [node for node in nodes if node.level > 1]
    # Level 1 is named above its node and the rest below, since a parent often stands beside a child.
    stacked: dict[tuple[int, int, bool], list[str]] = {}
    for node in named if len(named) <= _MOST_LABELS else []:
        x, y = at[node.id]
        stacked.setdefault((round(x / 20), round(y / 20), node.level == 1), []).append(node.id)
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5}
    for (_, _, above), ids in stacked.items():
        text = axis.annotate(", ".join(ids), at[ids[0]], (0, 7 if above else -14), textcoords="offset points")
        text.set(fontsize=8, horizontalalignment="center", zorder=8, bbox=backing)


def draw_forecast(axis: Axes, origin: Point, plan: Forecast) -> None:
    walked: list[Segment] = []
    gaps: list[Segment] = []
    routes = plan.routes[:_MOST_ROUTES]
    for route in routes:
        for start_s, end_s, node in route.stays:
            inside = [Point(lat, lon) for at_s, lat, lon in route.waypoints if start_s <= at_s <= end_s]
            times_s = [start_s, *(at_s for at_s, _, _ in route.waypoints if start_s <= at_s <= end_s), end_s]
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


def save_plan(site: Site, plan: Forecast, path: Path) -> None:
    figure = Figure((10, 6.5), layout="constrained")
    axis = figure.subplots()
    origin = draw_site(axis, site, plan.topology)
    draw_forecast(axis, origin, plan)
    axis.set_title(f"{site.name} (origin {origin.lat:.5f}, {origin.lon:.5f})", loc="left", parse_math=False)
    legend = figure.legend(loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    for line in legend.get_lines():
        line.set_alpha(1)
    save_picture(figure, path, dpi=150)


def save_picture(figure: Figure, path: Path, dpi: int) -> None:
    if path.suffix[1:].lower() not in FORMATS:
        raise InputError(path, "does not name a kind of picture", "End it in .svg, .png or .pdf.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=dpi)
    except OSError as error:
        raise InputError(path, f"cannot be written ({error.strerror})", "Choose another place.") from None
