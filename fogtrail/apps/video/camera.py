"""A camera, or a camera's stream, as its newest picture in each interval."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

import cv2
from cv2.typing import MatLike

from fogtrail.apps.video.settings import CameraError

log = logging.getLogger(__name__)

# A camera that has worked gets this long to come back, as when its plug is knocked out.
RETURN_S = 30.0
_RETRY_S = 0.5
_STREAM_TIMEOUT_MS = 5000


def camera_pictures(camera: int | str, interval_s: float, size_px: int) -> Iterator[MatLike]:
    lost_at: float | None = None
    while True:
        has_worked = False
        for picture in _until_lost(camera, interval_s, size_px):
            if lost_at is not None and not has_worked:
                log.warning("%s is back, after %.0f s", _name(camera), time.monotonic() - lost_at)
            has_worked = True
            yield picture
        if has_worked:
            lost_at = time.monotonic()
            log.warning("%s has stopped. Plug it in again within %.0f s", _name(camera), RETURN_S)
        elif lost_at is None:
            raise CameraError(_name(camera), *_diagnosis(camera))
        elif time.monotonic() - lost_at > RETURN_S:
            cause, fix = _diagnosis(camera)
            raise CameraError(_name(camera), f"stopped {RETURN_S:g} s ago, and {cause}", fix)
        time.sleep(_RETRY_S)


def _until_lost(camera: int | str, interval_s: float, size_px: int) -> Iterator[MatLike]:
    """Every frame is taken from the driver, or its queue would hold stale ones."""
    capture, due = _open(camera, size_px), 0.0
    try:
        while capture.grab():
            # A frame that jitter has made a little early is still this interval's.
            if (now := time.monotonic()) >= due - interval_s / 4:
                is_read, picture = capture.retrieve()
                if is_read:
                    due = max(due, now - interval_s / 2) + interval_s
                    yield picture
    finally:
        capture.release()


def _open(camera: int | str, size_px: int) -> cv2.VideoCapture:
    if _is_stream(camera):
        os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
        limits = [cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, _STREAM_TIMEOUT_MS]
        limits += [cv2.CAP_PROP_READ_TIMEOUT_MSEC, _STREAM_TIMEOUT_MS, cv2.CAP_PROP_N_THREADS, 1]
        return cv2.VideoCapture(str(camera), cv2.CAP_FFMPEG, limits)
    capture = cv2.VideoCapture(camera, cv2.CAP_V4L2 if sys.platform == "linux" else cv2.CAP_ANY)
    # The driver picks the nearest size that it has.
    capture.set(cv2.CAP_PROP_FRAME_WIDTH, size_px)
    capture.set(cv2.CAP_PROP_FRAME_HEIGHT, size_px * 3 // 4)
    return capture


def _is_stream(camera: int | str) -> bool:
    return isinstance(camera, str) and "://" in camera


def _name(camera: int | str) -> str:
    """A stream's URL often holds its password."""
    if not _is_stream(camera):
        return f"camera {camera}"
    try:
        url = urlsplit(str(camera))
    except ValueError:
        return "the camera's stream"
    return f"camera {url.scheme}://{url.netloc.rpartition('@')[2]}{url.path}"


def _diagnosis(camera: int | str) -> tuple[str, str]:
    if _is_stream(camera):
        return "sends no video", "Check that it is on, and the URL and password in the sensor's `camera`."
    if sys.platform != "linux":
        fix = "Plug it in, close other programs that use it, and let this terminal use it in the privacy settings."
        return "is unplugged, busy or not allowed", fix
    device = Path(f"/dev/video{camera}" if isinstance(camera, int) else camera)
    if not device.exists():
        others = ", ".join(sorted(map(str, Path("/dev").glob("video*"))))
        fix = f"Plug it in, or set the sensor's `camera` to one of {others}." if others else "Plug it in."
        return f"is unplugged: there is no {device}", fix
    if not device.is_char_device():
        return "is not a device", "To play a file, give it as --input, or as the walker's `input`."
    if not os.access(device, os.R_OK | os.W_OK):
        return "may not be opened by this user", "Run `sudo usermod -aG video $USER`, and log in again."
    fix = f"Close the program that `fuser {device}` names. If there is none, try the camera's next number."
    return "is busy, or gives no pictures", fix
