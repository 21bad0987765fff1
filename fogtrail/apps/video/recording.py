"""A video file, as the picture that is on screen at each reading's time."""

import itertools
import logging
import os
from collections.abc import Iterator
from pathlib import Path

import cv2
from cv2.typing import MatLike

from fogtrail.errors import InputError

log = logging.getLogger(__name__)

# Containers round a frame's time to a millisecond.
_ROUNDING_S = 0.002
# FFmpeg would play a text file as a terminal's screen.
_TEXT = int.from_bytes(b"ansi", "little")


def recorded_pictures(path: Path, interval_s: float) -> Iterator[MatLike]:
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(
            path, f"cannot be read ({error.strerror})", "Give the path of a video file."
        ) from None
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
    # Absolute, so that no name is taken for a URL.
    video = cv2.VideoCapture(str(path.absolute()), cv2.CAP_FFMPEG, [cv2.CAP_PROP_N_THREADS, 1])
    is_read, first = video.read()
    if not is_read or video.get(cv2.CAP_PROP_FOURCC) == _TEXT:
        fix = "If its recording was cut short, copy it again. Otherwise convert it: ffmpeg -i FILE video.mp4."
        raise InputError(path, "holds no video that can be decoded", fix)
    return _pictures(path, video, first, interval_s)


def _pictures(path: Path, video: cv2.VideoCapture, shown: MatLike, interval_s: float) -> Iterator[MatLike]:
    """It goes by each frame's own time, since a phone's frame rate varies."""
    fps, promised = video.get(cv2.CAP_PROP_FPS), video.get(cv2.CAP_PROP_FRAME_COUNT)
    frame_s = 1 / fps if fps > 0 else interval_s
    zero_s, shown_s, given = video.get(cv2.CAP_PROP_POS_MSEC) / 1000, 0.0, 0
    try:
        for count in itertools.count(1):
            is_read, following = video.read()
            until_s = video.get(cv2.CAP_PROP_POS_MSEC) / 1000 - zero_s
            # A bare stream has no times.
            until_s = until_s if is_read and until_s > shown_s else shown_s + frame_s
            while not given or given * interval_s < until_s - min(_ROUNDING_S, interval_s / 2):
                yield shown
                given += 1
            if not is_read:
                if count < 0.9 * promised and until_s < 0.9 * promised * frame_s:
                    text = "%s ends after %.1f s of its %.1f s: it is damaged, or was cut short"
                    log.warning(text, path, until_s, promised * frame_s)
                return
            shown, shown_s = following, until_s
    finally:
        video.release()
