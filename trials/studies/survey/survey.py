"""From samples to a `[radio]` table, and how well that table predicts them."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from fogtrail.errors import InputError
from fogtrail.network.radio import RadioModel
from fogtrail.site import Radio
from trials.studies.survey.fit import Floats, PathLoss, SignalSamples, fit_path_loss, fit_rates, normal_scores

LEAST_SAMPLES = 10
# Most of the distances must not lie closer together than this ratio, or the slope is a guess.
_LEAST_SPAN = 1.5
_BAND_M, _MOST_BANDS = 25.0, 40
_LEAST_EXPONENT, _MOST_EXPONENT, _MOST_SHADOWING_DB = 0.1, 15.0, 40.0


@dataclass(frozen=True)
class Survey:
    """A fitted radio, with what it rests on."""

    samples: SignalSamples
    line: PathLoss
    radio: Radio


class DistanceBand(NamedTuple):
    """The medians of the samples at some distances, beside the model's for the same distances."""

    from_m: float
    to_m: float
    samples: int
    # Of the signals that were heard.
    measured_dbm: float | None
    model_dbm: float
    measured_mbps: float | None
    model_mbps: float


def fit_survey(samples: SignalSamples, place: object, base: Radio | None = None) -> Survey:
    """What the samples cannot tell is left as in `base`."""
    heard_m = np.maximum(1, samples.distance_m[~np.isnan(samples.rssi_dbm)])
    if len(heard_m) < LEAST_SAMPLES:
        cause = f"has a signal in {len(heard_m)} samples, and a fit needs {LEAST_SAMPLES}"
        raise InputError(place, cause, "Measure at more places, near the node and far from it.")
    near_m, far_m = np.quantile(heard_m, (0.01, 0.99))
    if far_m < _LEAST_SPAN * near_m:
        cause = f"has its signals between {near_m:.3g} and {far_m:.3g} m, which cannot show how they fall"
        raise InputError(place, cause, "Measure both near the node and far from it, in metres.")
    line = fit_path_loss(samples)
    if not (
        _LEAST_EXPONENT <= line.exponent <= _MOST_EXPONENT
        and line.shadowing_db <= _MOST_SHADOWING_DB
        and abs(line.reference_dbm) <= 150
    ):
        found = f"an exponent of {line.exponent:.2f} and {line.shadowing_db:.1f} dB of scatter"
        fix = "Check that each distance is to the node whose signal it is, and that the columns are the right ones."
        raise InputError(
            place, f"the signal does not fall with distance as a radio's does: it has {found}", fix
        )
    base, rates = base or Radio(), fit_rates(samples, line)
    if not rates and not np.isnan(samples.mbps).all():
        cause = "its median throughput is below 0.1 Mbit/s at every signal"
        raise InputError(
            place, cause, "Leave out the rows in which nothing was sent, or check the rate's unit."
        )
    radio = replace(
        base,
        reference_dbm=round(line.reference_dbm, 1),
        exponent=round(line.exponent, 2),
        shadowing_db=round(line.shadowing_db, 1),
        rates=rates or base.rates,
    )
    return Survey(samples, line, radio)


def bands(radio: Radio, samples: SignalSamples) -> list[DistanceBand]:
    """Bands of 25 m, or wider ones where there would be too many."""
    model, found = RadioModel(radio), []
    width_m = _BAND_M * max(1, np.ceil(samples.distance_m.max() / _BAND_M / _MOST_BANDS))
    numbers = samples.distance_m // width_m
    for number in np.unique(numbers):
        band = samples.where(numbers == number)
        distances_m = np.quantile(band.distance_m, np.linspace(0.005, 0.995, 100))
        means_dbm = np.array([model.mean_dbm(metres) for metres in distances_m])
        # The rate rises with the signal, so the median rate is the rate of the median signal.
        dbm = float(np.median(means_dbm[:, None] + model.shadowing_db * normal_scores(101)))
        span = float(number * width_m), float((number + 1) * width_m), len(band.distance_m)
        found.append(DistanceBand(*span, _median(band.rssi_dbm), dbm, _median(band.mbps), model.mbps(dbm)))
    return found


def _median(values: Floats) -> float | None:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else None


def radio_lines(survey: Survey) -> Iterator[str]:
    """TOML for a site file."""
    radio, distances_m = survey.radio, survey.samples.distance_m
    yield "[radio]"
    yield f"# Fitted to {len(distances_m):,} samples at {distances_m.min():.0f} to {distances_m.max():.0f} m."
    for key, value in msgspec.to_builtins(radio).items():
        yield f"{key} = {json.dumps(value)}"


def remarks(survey: Survey) -> Iterator[str]:
    """Where the table says more, or less, than the samples."""
    line, samples, model = survey.line, survey.samples, RadioModel(survey.radio)
    if line.near_m > 1:
        yield f"within about {line.near_m:g} m the signal stops rising, so there the model's is too strong"
    if line.dropout_share >= 0.01:
        share = f"{line.dropout_share:.0%} of the samples"
        yield f"in {share} nothing was heard where the signal should be strong; the model has no such drop-outs"
    if np.isnan(samples.mbps).all():
        source = "the site's" if survey.radio.rates else f"those of the preset {survey.radio.preset}"
        yield f"no throughput was measured, so the rates are {source}"
    if model.range_m > 1.1 * (furthest_m := samples.distance_m.max()):
        yield f"the model reaches {model.range_m:.0f} m, but nothing was measured beyond {furthest_m:.0f} m"


def band_lines(found: list[DistanceBand]) -> Iterator[str]:
    def cell(value: float | None) -> str:
        return "-" if value is None else f"{value:.1f}"

    row = "{:>13} {:>8} {:>10} {:>10} {:>16} {:>13}".format
    yield row("distance (m)", "samples", "heard dBm", "model dBm", "measured Mbit/s", "model Mbit/s")
    for band in found:
        figures = map(cell, (band.measured_dbm, band.model_dbm, band.measured_mbps, band.model_mbps))
        yield row(f"{band.from_m:g}-{band.to_m:g}", band.samples, *figures)
