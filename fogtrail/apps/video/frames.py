"""Turns pictures into readings."""

from collections.abc import Iterator
from pathlib import Path

import cv2
from cv2.typing import MatLike

from fogtrail.apps.video.camera import camera_pictures
from fogtrail.apps.video.drawn import drawn_pictures
from fogtrail.apps.video.recording import recorded_pictures
from fogtrail.apps.video.settings import VideoSettings


def open_frames(
    settings: VideoSettings, interval_s: float, seed: int, recording: Path | None
) -> Iterator[object]:
    """A recording is checked at once. A camera stays off until the first reading is asked for."""
    # Our own errors say what its warnings would.
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    if recording is not None:
        pictures = recorded_pictures(recording, interval_s)
    elif settings.camera is not None:
        pictures = camera_pictures(settings.camera, interval_s, settings.size_px)
    else:
        pictures = drawn_pictures(seed, interval_s)
    return (_reading(picture, settings) for picture in pictures)


def _reading(picture: MatLike, settings: VideoSettings) -> object:
    height, width = picture.shape[:2]
    if (scale := settings.size_px / max(height, width)) < 1:
        size = max(1, round(width * scale)), max(1, round(height * scale))
        # Averaging costs several times as much, and pays only where pixels would otherwise be left out.
        picture = cv2.resize(picture, size, interpolation=cv2.INTER_AREA if scale < 0.5 else cv2.INTER_LINEAR)
    if settings.format == "array":
        return cv2.cvtColor(picture, cv2.COLOR_BGR2RGB)
    return cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, settings.quality])[1].tobytes()
