"""What a phone is told of its site: no more than its session needs."""

from typing import Any

import msgspec

from fogtrail.application import Application
from fogtrail.apps.video.settings import VIDEO, video_settings
from fogtrail.protocol.topics import Topics
from fogtrail.site import Site

FORMAT = 1
SOURCES = ("steps", "counter", VIDEO)


class UnsuitableError(ValueError):
    """Its text is for the operator, by way of the walker's screen."""


def phone_application(site: Site, name: str) -> Application:
    """The application of that name or, without one, the first that a phone can run, with no camera if it may."""
    apps = sorted(site.catalogue.values(), key=lambda app: app.sensor.source == VIDEO)
    suitable = {app.name: app for app in apps if app.sensor.source in SOURCES}
    if app := suitable.get(name or next(iter(suitable), "")):
        if app.sensor.source == VIDEO and video_settings(app).format != "jpeg":
            raise UnsuitableError(
                f"A phone sends JPEG. Remove the sensor's param `format` from `{app.name}`."
            )
        return app
    if name in site.catalogue:
        cause = f"A phone has no sensor for `{name}`."
    else:
        cause = f"The site has no application `{name[:64]}`." if name else "No application suits a phone."
    if suitable:
        raise UnsuitableError(f"{cause} Enrol it with --app {' or '.join(suitable)}.")
    raise UnsuitableError(f'{cause} Add apps = ["steps"] to the site file, provision again and deploy.')


def phone_settings(site: Site, app: Application, nodes: list[dict[str, str | float]]) -> dict[str, Any]:
    every_field = msgspec.structs.asdict
    sensor = {key: getattr(app.sensor, key) for key in ("source", "interval_ms", "max_in_flight")}
    if app.sensor.source == VIDEO:
        video = video_settings(app)
        sensor |= {"size_px": video.size_px, "quality": video.quality}
    return {
        "format": FORMAT,
        "site": site.name,
        "topic_root": Topics(site.name).root,
        "app": {
            "name": app.name,
            "sensor": sensor,
            "flows": [{"from": flow.source, "to": flow.target, "bytes": flow.bytes} for flow in app.flows],
        },
        "nodes": nodes,
        "record_frames": site.record_frames,
        "timing": every_field(site.timing),
        "limits": every_field(site.limits),
        "links": every_field(site.links),
        "model": every_field(site.model),
    }
