"""Checks everything that a site refers to, so that a trial cannot fail on it half way."""

from collections.abc import Sequence

from device_client.positions.selection import is_live, open_walk
from edge_node.policies.loading import load_policy
from fogtrail.apps.sensors import open_sensor
from fogtrail.errors import InputError
from fogtrail.geo import Point, distance_m
from fogtrail.link_traces.of_site import load_trace
from fogtrail.modules.loading import check_importable
from fogtrail.site import Site, Walker
from fogtrail.site_network import network_notes
from trials.planning.coverage import WalkCoverage

# A walk that passes nearer than this may be meant to be out of range. One further off is a slip.
_ELSEWHERE_M = 5_000
_MOST_SAMPLES = 200


def check_site(site: Site) -> list[str]:
    """Raises InputError at the first fault. Otherwise gives the notes that a user should see."""
    try:
        load_policy(site.policy, site.path.parent)
    except InputError as error:
        raise InputError(f"{site.path}, policy", f"{error.place} {error.cause}", error.fix) from None
    for app in site.catalogue.values():
        check_importable(app)
    recordings = {(reference, None) for reference in site.apps} | {(w.app, w.input) for w in site.walkers}
    notes = network_notes(site)
    for reference, recording in sorted(recordings, key=str):
        found: list[str] = []
        open_sensor(site.applications[reference], 0, site.resolve(recording) if recording else None, found)
        notes += [f"{recording}: {note}" for note in found]
    return notes + check_walks(site)


def check_walks(site: Site) -> list[str]:
    """The part of `check_site` that a simulation needs too: where the walkers go, and their links."""
    notes = []
    _check_area(site)
    # A crowd often shares one track.
    for walker in {(w.track, w.pace_mps, w.gpsd, w.owntracks): w for w in reversed(site.walkers)}.values():
        if is_live(walker):
            _check_address(site, walker)
        elif walker.track is not None:
            notes += [f"{walker.track}: {note}" for note in _check_track(site, walker)]
    for trace in dict.fromkeys(walker.link_trace for walker in site.walkers if walker.link_trace):
        notes += [f"{trace}: {note}" for note in load_trace(site.resolve(trace))[1]]
    return notes


def _check_address(site: Site, walker: Walker) -> None:
    from device_client.positions.gpsd_source import gpsd_address
    from device_client.positions.owntracks import owntracks_address

    try:
        if walker.gpsd is not None:
            gpsd_address(walker.gpsd)
        if walker.owntracks is not None:
            owntracks_address(walker.owntracks)
    except InputError as error:
        place = f"{site.path}, walker `{walker.id}`"
        raise InputError(place, f"{error.place} {error.cause}", error.fix) from None


def _check_area(site: Site) -> None:
    if site.area is None:
        return
    south, west, north, east = site.area
    fix = "Give [south, west, north, east] in degrees."
    if not (
        -90 <= south < north <= 90 and max(abs(west), abs(east)) <= 180 and 0 < (east - west) % 360 < 180
    ):
        raise InputError(f"{site.path}, area", f"{list(site.area)} is not a box", fix)
    middle = Point((south + north) / 2, west + (east - west) % 360 / 2)
    away_m = _nearest_m(site, [middle]) - distance_m(middle, Point(south, west))
    if away_m > _ELSEWHERE_M:
        raise InputError(f"{site.path}, area", f"it is {away_m / 1000:.0f} km from the nearest node", fix)


def _check_track(site: Site, walker: Walker) -> list[str]:
    walk = open_walk(site, walker)
    waypoints = walk.waypoints(walk.duration_s)
    waypoints.append((waypoints[-1][0] + 1, *waypoints[-1][1:]))
    if any(stay.node for stay in WalkCoverage(site.nodes).stays(waypoints)):
        return list(walk.notes)
    points = [Point(lat, lon) for _, lat, lon in waypoints[:: 1 + len(waypoints) // _MOST_SAMPLES]]
    away_m = _nearest_m(site, points)
    if away_m <= _ELSEWHERE_M:
        return [*walk.notes, f"it never comes in range, passing about {away_m:.0f} m outside it"]
    start = f"{points[0].lat:.5f}, {points[0].lon:.5f}"
    cause = (
        f"the track {walker.track}, which starts at {start}, is {away_m / 1000:.0f} km from the nearest node"
    )
    raise InputError(f"{site.path}, walker `{walker.id}`", cause, _likely_fix(site, points))


def _likely_fix(site: Site, points: list[Point]) -> str:
    if _nearest_m(site, [Point(p.lon, p.lat) for p in points]) <= _ELSEWHERE_M:
        return "Latitude and longitude look swapped, in the track or in the nodes: exchange them."
    for lat_sign, lon_sign in ((-1, 1), (1, -1), (-1, -1)):
        if _nearest_m(site, [Point(lat_sign * p.lat, lon_sign * p.lon) for p in points]) <= _ELSEWHERE_M:
            return "A sign looks lost, in the track or in the nodes: south and west are negative."
    return "Use a track from this site, or let `fogtrail init --route TRACK` put nodes along this one."


def _nearest_m(site: Site, points: Sequence[Point]) -> float:
    """From the edge of level 1's coverage."""
    return min(distance_m(n, point) - n.radius_m for n in site.nodes if n.level == 1 for point in points)
