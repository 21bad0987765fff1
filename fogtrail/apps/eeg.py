"""The modules of the EEG game, in which concentration pulls an object along a tractor beam.

A reading is `{"hz": rate, "t_s": time at its end, "samples": [...]}`, in microvolts.
"""

import functools
import itertools
import math
from array import array
from collections.abc import Sequence
from operator import add, mul, sub
from typing import Any

from fogtrail.apps.load import loadable
from fogtrail.modules import State, Task

EegValue = dict[str, Any] | None

# Each band holds these 1 Hz bins.
BANDS_HZ = {
    "delta": range(1, 4),
    "theta": range(4, 8),
    "alpha": range(8, 14),
    "beta": range(14, 31),
    "gamma": range(31, 41),
}
_LEAST_RATE_HZ = 128
_HIGH_PASS_HZ = 0.5
_REPORTS_PER_S = 10
_AVERAGED_REPORTS = 20
_RIVAL_REPORTS = 300


@loadable
def high_pass(task: Task, state: State) -> EegValue:
    """Takes away the electrodes' drift, and averages a fast signal down to between 128 and 256 Hz."""
    reading = task.inputs["sensor"]
    factor = max(1, int(reading["hz"] // _LEAST_RATE_HZ))
    hz = reading["hz"] / factor
    drift, waiting = state.get("filter", (None, ()))
    waiting, samples = [*waiting, *reading["samples"]], []
    whole = len(waiting) - len(waiting) % factor
    for start in range(0, whole, factor):
        sample = math.fsum(waiting[start : start + factor]) / factor
        drift = sample if drift is None else drift + (sample - drift) * math.tau * _HIGH_PASS_HZ / hz
        samples.append(sample - drift)
    state["filter"] = [drift, waiting[whole:]]
    return {"hz": hz, "t_s": reading["t_s"], "samples": samples}


@loadable
def concentration(task: Task, state: State) -> EegValue:
    """Every 100 ms, the band powers of the last second, averaged over about two seconds."""
    filtered = task.inputs["filter"]
    reported, fresh = state.get("fresh", (0, b""))
    fresh += array("f", filtered["samples"]).tobytes()
    report = int(filtered["t_s"] * _REPORTS_PER_S + 1e-6)
    state["fresh"] = [report, fresh if report == reported else b""]
    if report == reported:
        return None
    size = round(filtered["hz"])
    window = array("f", state.get("window", b"") + fresh)[-size:]
    state["window"] = window.tobytes()
    if len(window) < size:
        return {"concentration": None}
    count, averages = state.get("powers", (0, [0.0] * len(BANDS_HZ)))
    count = min(count + 1, _AVERAGED_REPORTS)
    averages = [old + (new - old) / count for old, new in zip(averages, band_powers(window), strict=True)]
    state["powers"] = [count, averages]
    return _assess(dict(zip(BANDS_HZ, averages, strict=True)), task.params.get("closed_alpha_share", 0.4))


@loadable
def connector(task: Task, state: State) -> EegValue:
    """The game. The rival pulls as hard as the player did over the last half minute; either end scores."""
    assessed = task.inputs["concentration"]
    if assessed is None or (pull := assessed["concentration"]) is None:
        return None
    rival, position, won, lost = state.get("game", (pull, 0.0, 0, 0))
    position += (pull - rival) * task.params.get("pull_per_s", 2.0) / _REPORTS_PER_S
    if abs(position) >= 1:
        won, lost, position = won + (position > 0), lost + (position < 0), 0.0
    state["game"] = [rival + (pull - rival) / _RIVAL_REPORTS, position, won, lost]
    return {"position": round(position, 3), "won": won, "lost": lost}


@loadable
def display(task: Task, state: State) -> EegValue:
    """The levels stay until they change. The band powers and the game appear when they are new."""
    assessed, game = task.inputs["concentration"], task.inputs["connector"]
    if assessed is None:
        return dict(state.get("shown", {"concentration": None, "alpha_share": None, "eyes": None}))
    shown = state["shown"] = {name: assessed.get(name) for name in ("concentration", "alpha_share", "eyes")}
    return shown if game is None else {**shown, "bands_uv2": assessed["bands_uv2"], "game": game}


def band_powers(window: Sequence[float]) -> list[float]:
    """The mean square in each band, from the periodogram of one second under a Hann window."""
    taper, waves = _tables(len(window))
    tapered = list(map(mul, window, taper))
    scale = 2 / (len(window) * math.fsum(map(mul, taper, taper)))
    # A cosine is even and a sine is odd, so folding the window in two halves the work. The taper makes the
    # first sample zero, and the middle one has no partner.
    half = len(window) // 2
    mirrored = [*tapered[:half:-1], 0.0]
    even, odd = list(map(add, tapered[1:], mirrored)), list(map(sub, tapered[1:], mirrored))

    def power(hz: int) -> float:
        cosines, sines = waves[hz]
        real, imaginary = math.fsum(map(mul, even, cosines)), math.fsum(map(mul, odd, sines))
        return scale * (real * real + imaginary * imaginary)

    return [math.fsum(power(hz) for hz in band if 2 * hz < len(window)) for band in BANDS_HZ.values()]


@functools.lru_cache(maxsize=8)
def _tables(size: int) -> tuple[list[float], dict[int, tuple[list[float], list[float]]]]:
    # Rounded, because the last bit of a cosine differs between machines, and a module must not.
    cosines = [round(math.cos(math.tau * index / size), 9) for index in range(size)]
    sines = [round(math.sin(math.tau * index / size), 9) for index in range(size)]
    waves = {}
    for hz in itertools.chain(*BANDS_HZ.values()):
        phases = [hz * index % size for index in range(1, size // 2 + 1)]
        waves[hz] = [cosines[phase] for phase in phases], [sines[phase] for phase in phases]
    return [(1 - cosine) / 2 for cosine in cosines], waves


def _assess(powers: dict[str, float], closed_alpha_share: float) -> dict[str, Any]:
    """Concentration is the engagement index, beta over alpha plus theta, brought into the range 0 to 1."""
    awake = powers["theta"] + powers["alpha"] + powers["beta"]
    if awake < 1e-20:
        return {"concentration": None}
    alpha_share = powers["alpha"] / math.fsum(powers.values())
    return {
        "concentration": round(powers["beta"] / awake, 3),
        "alpha_share": round(alpha_share, 3),
        "eyes": "closed" if alpha_share > closed_alpha_share else "open",
        "bands_uv2": {band: float(f"{power:.4g}") for band, power in powers.items()},
    }
