"""An application's sensor: one reading for each task."""

import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from fogtrail.application import Application
from fogtrail.apps import synthetic
from fogtrail.apps.recordings.signal import Signal, SignalRequest
from fogtrail.apps.video.settings import VIDEO, video_settings
from fogtrail.errors import InputError, RunError
from fogtrail.files.toml import suggestion
from fogtrail.modules.hints import INSTALL_VISION

# The built-in sources that never block. `video` is built in too, but waits for a camera or a decoder.
SOURCES = ("counter", "ecg", "eeg", "steps")
_UNITS = {"ecg": ("mV", 1e-3), "eeg": ("uV", 1e-6)}
_LONGEST_INTERVAL_MS = 60_000


def open_sensor(
    app: Application, seed: int = 0, input_path: Path | str | None = None, notes: list[str] | None = None
) -> Iterator[object]:
    """Without `input_path` a built-in source never ends. What is wrong with either is raised at once.

    What was assumed about a recording, or left out of it, is added to `notes`.
    """
    source, interval_s = app.sensor.source, app.sensor.interval_ms / 1000
    if source == VIDEO:
        return _frames(app, seed, input_path)
    if source not in SOURCES and not all(source.rpartition(":")):
        fix = (
            f'{suggestion(source, [*SOURCES, VIDEO])} A generator of your own is named as "file.py:function".'
        )
        raise InputError(app.path, f"`{source}` is not a source for the sensor", fix)
    if source not in ("ecg", "eeg", "steps"):
        if input_path is not None:
            fix = "Leave the recording out, or use the source `ecg`, `eeg`, `steps` or `video`."
            raise InputError(input_path, f"the source `{source}` of {app.name} reads no recording", fix)
        return itertools.count() if source == "counter" else _own_source(app, seed)
    if app.sensor.interval_ms > _LONGEST_INTERVAL_MS:
        cause = f"the source `{source}` cannot put so much signal in one task"
        raise InputError(app.path, cause, f"Set `interval_ms` to {_LONGEST_INTERVAL_MS} or less.")
    wanted = _wanted(app) if notes is None else _wanted(app)._replace(note=notes.append)
    if source == "steps":
        return _motion_readings(_motion(wanted, seed, input_path), interval_s)
    return _signal_readings(_signal(wanted, seed, input_path), interval_s, *_UNITS[source])


def is_paced(app: Application, *, has_input: bool) -> bool:
    """Whether the source sets its own times. A camera always does, and a video file never."""
    if app.sensor.source == VIDEO:
        return "camera" in app.sensor.params and not has_input
    return app.sensor.paced


def _frames(app: Application, seed: int, input_path: Path | str | None) -> Iterator[object]:
    settings = video_settings(app)
    try:
        from fogtrail.apps.video.frames import open_frames
    except ImportError as error:
        raise InputError(app.path, f"the source `video` needs OpenCV ({error})", INSTALL_VISION) from None
    recording = None if input_path is None else Path(input_path)
    return open_frames(settings, app.sensor.interval_ms / 1000, seed, recording)


def _wanted(app: Application) -> SignalRequest:
    params = app.sensor.params
    for name in params.keys() - {"channel", "hz"}:
        raise InputError(app.path, f"the sensor has no param `{name}`", suggestion(name, ["channel", "hz"]))
    hz = params.get("hz")
    if hz is not None and not (isinstance(hz, int | float) and 0 < hz < math.inf):
        raise InputError(
            app.path, f"the sensor's param `hz` is {hz!r}", "Give the samples in a second, like 250."
        )
    return SignalRequest(app.sensor.source, params.get("channel"), hz)


def _signal(wanted: SignalRequest, seed: int, input_path: Path | str | None) -> Signal:
    if input_path is not None:
        from fogtrail.apps.recordings.reading import read_signal

        return read_signal(Path(input_path), wanted)
    if wanted.kind == "ecg":
        return Signal(synthetic.ECG_HZ, 1e-3, _in_bursts(synthetic.ecg_mv(seed)))
    return Signal(synthetic.EEG_HZ, 1e-6, _in_bursts(synthetic.eeg_uv(seed)))


def _in_bursts(samples: Iterator[float]) -> Iterator[float]:
    """Made a few at a time, between other work, they would cost several times as much."""
    while True:
        yield from list(itertools.islice(samples, 32))


def _motion(wanted: SignalRequest, seed: int, input_path: Path | str | None) -> Iterator[list[float]]:
    if input_path is None:
        return synthetic.motion(seed)
    from fogtrail.apps.recordings.table_motion import read_table_motion

    return read_table_motion(Path(input_path), wanted)


def _signal_readings(signal: Signal, interval_s: float, unit: str, unit_volts: float) -> Iterator[object]:
    samples = _without_holes(signal.samples, (signal.volts or unit_volts) / unit_volts)
    given, ahead = 0, list(itertools.islice(samples, 1))
    for task in itertools.count(1):
        count = math.ceil(task * interval_s * signal.hz - 1e-6) - given
        # One sample ahead, to know which reading is the last.
        ahead += itertools.islice(samples, count)
        reading: dict[str, Any] = {
            "hz": signal.hz,
            "t_s": round(task * interval_s, 6),
            "samples": ahead[:count],
        }
        given, ahead = given + count, ahead[count:]
        if signal.volts:
            reading["unit"] = unit
        if not ahead:
            yield {**reading, "last": True}
            return
        yield reading


def _without_holes(samples: Iterable[float], scale: float) -> Iterator[float]:
    """A missing sample repeats the one before. Those at the very start take the first real one."""
    samples, leading, held = iter(samples), 0, 0.0
    for sample in samples:
        leading += 1
        if not math.isnan(sample):
            held = sample * scale
            break
    yield from itertools.repeat(held, leading)
    for sample in samples:
        if not math.isnan(sample):
            held = sample * scale
        yield held


def _motion_readings(samples: Iterable[list[float]], interval_s: float) -> Iterator[object]:
    task, reading = 1, list[list[float]]()
    for sample in samples:
        while sample[0] >= task * interval_s:
            yield reading
            task, reading = task + 1, []
        reading.append(sample)
    yield reading


def _own_source(app: Application, seed: int) -> Iterator[object]:
    from fogtrail.modules.loading import load_reference
    from fogtrail.modules.worker import describe

    place = f"{app.path}, sensor.source"
    function = load_reference(app, app.sensor.source, place, ("params", "seed"))

    def readings() -> Iterator[object]:
        try:
            given = function(dict(app.sensor.params), seed)
            if not isinstance(given, Iterable):
                raise InputError(
                    place, "the function gives no readings", "Make it `yield` one for each task."
                )
            yield from given
        except InputError:
            raise
        except Exception as error:
            raise RunError(place, describe(error), "Fix the sensor's function.") from None

    return readings()
