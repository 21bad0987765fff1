"""Turns a site's crowds into walkers, and says who takes part in a trial and when."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from msgspec.structs import replace

from fogtrail.errors import InputError
from fogtrail.files.toml import Keys, TomlFile, is_id
from fogtrail.geo import Point, distance_m
from fogtrail.site import Crowd, Site, Walker

if TYPE_CHECKING:
    from fogtrail.tracks.track import Track

# A walker who joins a trial late connects this long before its first task, so that its modules are placed.
JOINING_S = 3.0
# A user who is seen only once takes part for this long.
_BRIEFEST_S = 1.0


def with_crowds(file: TomlFile, site: Site) -> Site:
    """The same site with walkers in place of its crowds, so that nothing else need know of them."""
    if not site.crowds:
        return site
    walkers = list(site.walkers)
    taken = {name.casefold() for name in (*site.node, *(walker.id for walker in walkers))}
    for index, crowd in enumerate(site.crowds):
        for walker in _walkers_of(file, ("crowds", index), site, crowd):
            walkers.append(replace(walker, id=_free_id(walker.id, f"c{index + 1}", taken)))
    return replace(site, walkers=tuple(walkers), crowds=())


def _walkers_of(file: TomlFile, keys: Keys, site: Site, crowd: Crowd) -> Iterator[Walker]:
    model = Walker(
        "",
        crowd.app,
        track=crowd.file,
        origin=crowd.origin,
        speedup=crowd.speedup,
        speed_mps=crowd.speed_mps,
        gps_noise_m=crowd.gps_noise_m,
        start_s=crowd.start_s,
    )
    if crowd.file is None:
        if crowd.count is None or crowd.origin is not None:
            file.fail(keys, "it has no `file`", "Give one; or for walkers at random, only a `count`.")
        yield from (
            replace(model, id=f"w{number}", sensor_seed=number) for number in range(1, crowd.count + 1)
        )
        return
    from fogtrail.tracks.of_site import tracks_by_user

    if not (path := site.resolve(crowd.file)).is_file():
        file.fail((*keys, "file"), f"there is no file {path}", "Give a path relative to the site file.")
    spans = [(track, _time_span_s(track)) for track in tracks_by_user(path, crowd.origin).values()]
    zero_s = min((span[0] for _, span in spans if span), default=0.0)
    spans.sort(key=lambda entry: entry[1][0] if entry[1] else zero_s)
    if (crowd.count or 0) > len(spans):
        file.fail(
            (*keys, "count"), f"{crowd.file} has only {len(spans):,} users", "Lower it, or leave it out."
        )
    spans = spans[: crowd.count]
    _check_place(file, keys, site, crowd, [track for track, _ in spans])
    for number, (track, span) in enumerate(spans):
        walker = replace(model, id=track.user or path.stem, user=track.user, sensor_seed=number)
        if span:
            start_s, end_s = (round(crowd.start_s + (time_s - zero_s) / crowd.speedup, 6) for time_s in span)
            end_s = end_s if end_s > start_s else start_s + _BRIEFEST_S
            walker = replace(walker, start_s=start_s, end_s=None if track.stays else end_s, keep_gaps=True)
        yield walker


def _time_span_s(track: "Track") -> tuple[float, float] | None:
    from fogtrail.tracks.ordering import time_span_s

    return time_span_s(track.segments)


def _free_id(name: str, prefix: str, taken: set[str]) -> str:
    """The user's own name if it can be an id, and nobody else has it."""
    stem = name if is_id(name) else re.sub(r"[^\w.-]+", "-", name).strip("-.")[:48] or "user"
    found, number = stem, 0
    while found.casefold() in taken:
        number += 1
        found = f"{prefix}-{stem[:48]}" + (f"-{number}" if number > 1 else "")
    taken.add(found.casefold())
    return found


def _check_place(file: TomlFile, keys: Keys, site: Site, crowd: Crowd, tracks: Sequence["Track"]) -> None:
    """Refuses a crowd if the box around it touches no node's range."""
    points = [point for track in tracks for segment in track.segments for point in segment]
    lats, lons = [point.lat for point in points], [point.lon for point in points]
    south, west, north, east = min(lats), min(lons), max(lats), max(lons)

    def away_m(south: float, west: float, north: float, east: float) -> float:
        return min(
            distance_m(node, Point(min(max(node.lat, south), north), min(max(node.lon, west), east)))
            - node.radius_m
            for node in site.nodes
            if node.level == 1
        )

    is_unclear = crowd.origin is None and not tracks[0].dated and north - south > 2 and east - west > 2
    if (outside_m := away_m(south, west, north, east)) <= 0 and not is_unclear:
        return
    box = f"it spans latitudes {south:.5f} to {north:.5f} and longitudes {west:.5f} to {east:.5f}"
    if is_unclear:
        fix = "If they are metres, say where (0, 0) is with `origin = [LAT, LON]`."
        file.fail(keys, f"the units of {crowd.file} are unclear: as degrees, {box}", fix)
    if crowd.origin is not None:
        fix = "Set `origin` to the latitude and longitude of the file's (0, 0), or move the nodes."
    elif away_m(west, south, east, north) <= 0:
        fix = "Latitude and longitude look swapped, in the file or in the nodes: exchange them."
    else:
        fix = "Move the nodes; or if the file is in metres, say where (0, 0) is with `origin = [LAT, LON]`."
    far = f"{outside_m / 1000:,.1f} km" if outside_m >= 1000 else f"{outside_m:.0f} m"
    file.fail(keys, f"the crowd in {crowd.file} is outside the site, {far} from any node's range: {box}", fix)


def taking_part(site: Site, seconds: float) -> Site:
    """Without the walkers who would come only after a trial that long has ended, and the faults on them."""
    absent = {walker.id for walker in site.walkers if walker.start_s and walker.start_s >= seconds}
    if not absent:
        return site
    if len(absent) == len(site.walkers):
        cause = (
            f"its first walker starts at {min(w.start_s for w in site.walkers):g} s, when the trial has ended"
        )
        raise InputError(site.path, cause, "Raise --seconds, or lower `start_s`.")
    walkers = tuple(walker for walker in site.walkers if walker.id not in absent)
    faults = tuple(fault for fault in site.faults if not {fault.target, fault.peer} & absent)
    return replace(site, walkers=walkers, faults=faults)


def busiest(walkers: Sequence[Walker]) -> list[Walker]:
    """Those who are there at the moment when most are."""
    changes = [(walker.start_s, 1) for walker in walkers] + [
        (walker.until_s(math.inf), -1) for walker in walkers
    ]
    present, most, when_s = 0, 0, 0.0
    for time_s, step in sorted(changes):
        present += step
        if present > most:
            most, when_s = present, time_s
    return [walker for walker in walkers if walker.start_s <= when_s < walker.until_s(math.inf)]
