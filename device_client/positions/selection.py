"""Opens the source of position that a site gives a walker."""

import copy
import functools
from pathlib import Path

from device_client.positions.fix import PositionSource
from device_client.positions.walks import Area, RandomWalk, Walk, standing_at
from fogtrail.errors import InputError
from fogtrail.geo import Point, moved, offset_m
from fogtrail.site import Node, Site, SiteFile, Walker
from fogtrail.tracks.of_site import Origin, file_version, tracks_by_user


def is_live(walker: Walker) -> bool:
    return walker.gpsd is not None or walker.owntracks is not None


def open_position(site: Site, walker: Walker) -> PositionSource:
    """A live source must be opened inside a running asyncio loop."""
    if walker.gpsd is not None:
        from device_client.positions.gpsd_source import GpsdSource

        return GpsdSource(walker.gpsd)
    if walker.owntracks is not None:
        from device_client.positions.owntracks import OwnTracksSource

        return OwnTracksSource(walker.owntracks)
    return open_walk(site, walker)


def open_walk(site: Site, walker: Walker) -> Walk:
    """Its times count from the walker's `start_s`."""
    if is_live(walker):
        cause = "its position comes from a live receiver, so its walk is not known beforehand"
        raise InputError(f"{site.path}, walker `{walker.id}`", cause, "Give it a `track` instead.")
    if walker.track is not None:
        # The copy shares its points, so that a crowd on one track costs no more than one walker.
        path = site.resolve(walker.track)
        walk = copy.copy(track_walk(path, walker.pace_mps, walker.user, walker.origin, walker.keep_gaps))
        walk.speedup = walker.speedup
        return walk
    if walker.lat is not None and walker.lon is not None:
        return standing_at(Point(walker.lat, walker.lon))
    return RandomWalk(walking_area(site), walker.speed_mps, f"{site.seed}/{walker.id}", walker.speedup)


def track_walk(
    path: Path, pace_mps: float, user: str | None = None, origin: Origin = None, keep_gaps: bool = False
) -> Walk:
    return _track_walk(path, pace_mps, user, origin, keep_gaps, file_version(path))


@functools.lru_cache(maxsize=256)
def _track_walk(
    path: Path, pace_mps: float, user: str | None, origin: Origin, keep_gaps: bool, _version: tuple[int, int]
) -> Walk:
    from device_client.positions.pacing import paced
    from fogtrail.tracks.builder import check_user

    tracks = tracks_by_user(path, origin)
    if user is None or user not in tracks:
        check_user(path, user, tracks, "the walker's `user` key (or `fogtrail track --user`)")
    track = next(iter(tracks.values())) if user is None else tracks[user]
    waypoints, notes = paced(track, pace_mps, keep_gaps=keep_gaps)
    return Walk(waypoints, notes=[*track.notes, *notes])


_last_area: tuple[tuple[Node, ...], Area] | None = None


def walking_area(site: SiteFile) -> Area:
    """The site's `area`, or else the box around level 1's coverage."""
    global _last_area
    if site.area is not None:
        return site.area
    # Remembered by identity: even hashing a thousand nodes for each of 10,000 walkers takes seconds.
    if _last_area is None or _last_area[0] is not site.nodes:
        _last_area = (site.nodes, _coverage_box([node for node in site.nodes if node.level == 1]))
    return _last_area[1]


def _coverage_box(nodes: list[Node]) -> Area:
    discs = [(*offset_m(nodes[0], node), node.radius_m) for node in nodes]
    low = moved(nodes[0], min(x - r for x, _, r in discs), min(y - r for _, y, r in discs))
    high = moved(nodes[0], max(x + r for x, _, r in discs), max(y + r for _, y, r in discs))
    return low.lat, low.lon, high.lat, high.lon
