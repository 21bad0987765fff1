"""A node's position from its own gpsd. It is here because a daemon may not import a device's code."""

import asyncio
import logging
from collections.abc import Callable

from device_client.positions.gpsd_source import GpsdSource
from fogtrail.geo import Point, distance_m
from fogtrail.site import Node

log = logging.getLogger(__name__)

_EVERY_S = 1.0
# A receiver that stands still wanders by less, and each move has the neighbours think again.
_LEAST_MOVE_M = 10.0
_PATIENCE_LOOKS = 30


def follow_gpsd(node: Node, move: Callable[[float, float], None]) -> None:
    """On the running loop. Until there is a fix, the node stands where the site file puts it."""
    assert node.gpsd is not None
    source, loop = GpsdSource(node.gpsd, poll_s=_EVERY_S), asyncio.get_running_loop()

    def look(last: Point | None, misses: int) -> None:
        fix = source.read(0.0)
        if fix and (last is None or distance_m(last, fix) > max(_LEAST_MOVE_M, 2 * (fix.accuracy_m or 0))):
            log.info("gpsd puts this node %.0f m from its place in the site file", distance_m(node, fix))
            last = Point(fix.lat, fix.lon)
            move(fix.lat, fix.lon)
        if misses == _PATIENCE_LOOKS and not fix:
            log.warning("this node keeps its last position: %s", source.problem)
        loop.call_later(_EVERY_S, look, last, 0 if fix else misses + 1)

    look(None, 0)
