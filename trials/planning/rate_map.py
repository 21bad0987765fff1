"""Shades a site's map by the rate that a walker can expect at each place."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap

from fogtrail.geo import Point, distance_m, moved
from fogtrail.network.radio import RadioMap
from fogtrail.node_index import NodeIndex

_SQUARES = 20_000
_BANDS = 6
_MOST_SHADOWED = 200


def draw_rates(axis: Axes, radio_map: RadioMap, origin: Point) -> None:
    """Beneath all that is drawn already: the strongest node's rate. A place with no link stays white."""
    model = radio_map.model
    places = axis.dataLim.get_points()
    # Enough to show where the rate falls off, without making the nodes a speck.
    margin_m = max(min(model.range_m, 1.5 * model.distance_m(model.roam_dbm) + 50), 10)
    (west, south), (east, north) = places.min(axis=0) - margin_m, places.max(axis=0) + margin_m
    side_m = math.sqrt((east - west) * (north - south) / _SQUARES)
    easts, norths = (
        np.arange(low + side_m / 2, high, side_m) for low, high in ((west, east), (south, north))
    )

    # A large site's picture could not show the shadowing, and a dense one's would be alike everywhere.
    is_plain = side_m > model.settings.shadowing_m or len(radio_map.nodes) > _MOST_SHADOWED
    index = NodeIndex(radio_map.nodes.values())

    def mbps(east_m: float, north_m: float) -> float:
        point = moved(origin, east_m, north_m)
        if is_plain:
            strongest = model.mean_dbm(distance_m(radio_map.nodes[index.nearest(point)], point))
        else:
            strongest = next(iter(radio_map.scan(point).values()), -math.inf)
        return model.mbps(strongest) or math.nan

    rates = np.array([[mbps(x, y) for x in easts.tolist()] for y in norths.tolist()])
    edges = _round_steps(model.top_mbps)
    colours = ListedColormap(colormaps["Blues"](np.linspace(0.1, 0.62, len(edges) - 1)))
    image = axis.imshow(
        rates,
        colours,
        BoundaryNorm(edges, colours.N, clip=True),
        origin="lower",
        extent=(west, west + len(easts) * side_m, south, south + len(norths) * side_m),
        interpolation="nearest",
        zorder=0,
    )
    axis.set_aspect("equal", adjustable="box")
    axis.set(xlim=image.get_extent()[:2], ylim=image.get_extent()[2:])
    axis.figure.colorbar(
        image, ax=axis, label="expected rate for one walker (Mbit/s)", shrink=0.6, format="%g"
    )


def _round_steps(top_mbps: float) -> list[float]:
    decade = math.floor(math.log10(top_mbps))
    steps = [digit * 10.0**power for power in range(decade - 2, decade + 1) for digit in (1, 2, 5)]
    return [0.0, *[step for step in steps if step < top_mbps][1 - _BANDS :], top_mbps]
