"""Draws a survey's samples, and the model that was fitted to them."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from fogtrail.network.radio import RadioModel
from trials.planning.drawing import save_picture
from trials.results.reporting import style
from trials.studies.survey.fit import SignalSamples
from trials.studies.survey.survey import Survey, bands

_MOST_DOTS = 4000


def save_survey(survey: Survey, samples: SignalSamples, path: Path) -> None:
    """`samples` are those that it was fitted to, or others to hold it against."""
    model, dots = RadioModel(survey.radio), samples.thinned(_MOST_DOTS)
    has_rates = not np.isnan(samples.mbps).all()
    with style.paper_style():
        figure = style.new_figure(2.9, wide=has_rates)
        axes = figure.subplots(1, 1 + has_rates, squeeze=False)[0]
        _draw_signal(axes[0], model, dots)
        if has_rates:
            _draw_rate(axes[1], model, dots)
            found = [band for band in bands(survey.radio, samples) if band.measured_mbps is not None]
            medians, starts, ends = zip(*((b.measured_mbps, b.from_m, b.to_m) for b in found), strict=True)
            axes[1].hlines(medians, starts, ends, "black", linewidth=1.5, label="measured median", zorder=4)
        entries = {
            name: h for axis in axes for h, name in zip(*axis.get_legend_handles_labels(), strict=True)
        }
        style.legend_above(figure, list(entries.values()), list(entries), 5 if has_rates else 2)
        save_picture(figure, path, dpi=200)


def _draw_signal(axis: Axes, model: RadioModel, dots: SignalSamples) -> None:
    distances_m, unheard = np.maximum(1, dots.distance_m), np.isnan(dots.rssi_dbm)
    axis.scatter(distances_m, dots.rssi_dbm, 4, style.BLUE, alpha=0.35, linewidths=0, label="sample")
    if unheard.any():
        foot = np.full(unheard.sum(), 0.02)
        marks = {"color": "0.45", "marker": "|", "linewidths": 0.4, "transform": axis.get_xaxis_transform()}
        axis.scatter(distances_m[unheard], foot, 14, label="nothing heard", **marks)  # type: ignore[arg-type]
    along_m = np.geomspace(distances_m.min(), distances_m.max(), 50)
    mean, spread = np.array([model.mean_dbm(metres) for metres in along_m]), model.shadowing_db
    axis.plot(along_m, mean, color=style.RED, label="model's median")
    axis.fill_between(
        along_m, mean - spread, mean + spread, color=style.RED, alpha=0.15, linewidth=0, label="68% of places"
    )
    axis.set(xscale="log", xlabel="distance (m)", ylabel="signal (dBm)")
    axis.margins(y=0.1)
    style.plain_log_ticks(axis.xaxis, along_m[0], along_m[-1])


def _draw_rate(axis: Axes, model: RadioModel, dots: SignalSamples) -> None:
    axis.scatter(dots.distance_m, dots.mbps, 4, style.BLUE, alpha=0.35, linewidths=0)
    along_m = np.linspace(0, dots.distance_m[~np.isnan(dots.mbps)].max(initial=1), 300)
    low, middle, high = (
        [model.mbps(model.mean_dbm(metres) + step * model.shadowing_db) for metres in along_m]
        for step in (-1, 0, 1)
    )
    axis.plot(along_m, middle, color=style.RED)
    axis.fill_between(along_m, low, high, color=style.RED, alpha=0.15, linewidth=0)
    axis.set(xlabel="distance (m)", ylabel="throughput (Mbit/s)", xlim=(0, None))
