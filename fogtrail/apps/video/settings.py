"""The params of the source `video`. Reading them needs no OpenCV."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from fogtrail.application import Application
from fogtrail.errors import InputError, RunError
from fogtrail.files.toml import suggestion

VIDEO = "video"


class CameraError(RunError):
    """A camera that gives no pictures. Its text says all that there is to do."""


class VideoSettings(msgspec.Struct, frozen=True):
    """What a frame is taken from, and how it is sent."""

    # A number, a device's path or a stream's URL. A recording takes its place.
    camera: Annotated[int, Meta(ge=0, le=99)] | Annotated[str, Meta(min_length=1)] | None = None
    # A frame is shrunk until its longer side is at most this.
    size_px: Annotated[int, Meta(ge=32, le=8192)] = 640
    quality: Annotated[int, Meta(ge=1, le=100)] = 75
    format: Literal["jpeg", "array"] = "jpeg"


_EXAMPLES = {
    "camera": 'Give its number, as in camera = 0, its path, or a URL such as "rtsp://...".',
    "size_px": "Give the longer side in pixels, from 32 to 8192.",
    "quality": "Give JPEG's quality, from 1 to 100.",
    "format": 'Give "jpeg" or "array".',
}


def video_settings(app: Application) -> VideoSettings:
    for name, value in app.sensor.params.items():
        if name not in _EXAMPLES:
            raise InputError(app.path, f"the sensor has no param `{name}`", suggestion(name, list(_EXAMPLES)))
        try:
            msgspec.convert({name: value}, VideoSettings)
        except msgspec.ValidationError:
            raise InputError(app.path, f"the sensor's param `{name}` is {value!r}", _EXAMPLES[name]) from None
    return msgspec.convert(app.sensor.params, VideoSettings)
