"""Checks everything that a site refers to, so that a trial cannot fail on it half way."""

from collections.abc import Sequence

from device_client.positions.selection import is_live, open_walk
from device_client.positions.walks import Walk
from edge_node.policies.loading import load_policy
from fogtrail.application import ACTUATOR, SENSOR
from fogtrail.apps.sensors import open_sensor
from fogtrail.apps.video.settings import VIDEO
from fogtrail.errors import InputError
from fogtrail.geo import Point, distance_m
from fogtrail.link_traces.of_site import load_trace
from fogtrail.modules.loading import check_importable
from fogtrail.site import Site, Walker
from fogtrail.site_network import network_notes
from trials.planning.coverage import WalkCoverage

# A walk that passes nearer than this may be meant to be out of range. One further off is a slip.
_ELSEWHERE_M = 5_000
_MOST_SAMPLES, _MOST_NOTES = 200, 10


def check_site(site: Site) -> list[str]:
    """Raises InputError at the first fault. Otherwise gives the notes that a user should see."""
    try:
        load_policy(site.policy, site.path.parent)
    except InputError as error:
        raise InputError(f"{site.path}, policy", f"{error.place} {error.cause}", error.fix) from None
    for app in site.catalogue.values():
        check_importable(app)
    recordings = {(reference, None) for reference in site.apps} | {(w.app, w.input) for w in site.walkers}
    notes = network_notes(site) + _frame_notes(site)
    for reference, recording in sorted(recordings, key=str):
        found: list[str] = []
        open_sensor(site.applications[reference], 0, site.resolve(recording) if recording else None, found)
        notes += [f"{recording}: {note}" for note in found]
    return notes + check_walks(site)


def _frame_notes(site: Site) -> list[str]:
    notes = []
    for app in site.catalogue.values():
        if app.sensor.source == VIDEO and site.record_frames and SENSOR not in app.predecessors[ACTUATOR]:
            notes.append(
                f"`record_frames` keeps only the pictures in results. To keep every frame that {app.name} "
                "sends, give it a flow from the sensor to the actuator."
            )
    return notes


def check_walks(site: Site) -> list[str]:
    """The part of `check_site` that a simulation needs too: where the walkers go, and their links."""
    notes = []
    _check_area(site)
    # Many walkers may share one track, and a crowd's file has a track for each.
    files: dict[tuple[object, ...], dict[str | None, Walker]] = {}
    for walker in site.walkers:
        key = walker.track, walker.origin, walker.pace_mps, walker.gpsd, walker.owntracks
        files.setdefault(key, {}).setdefault(walker.user, walker)
    for walker, *others in (users.values() for users in files.values()):
        if is_live(walker):
            _check_address(site, walker)
        elif walker.track is not None:
            found = _check_crowd(site, [walker, *others]) if others else _check_track(site, walker)
            notes += [f"{walker.track}: {note}" for note in found]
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


def _check_crowd(site: Site, walkers: list[Walker]) -> list[str]:
    coverage, walks = WalkCoverage(site.nodes), [open_walk(site, walker) for walker in walkers]
    notes = list(dict.fromkeys(note for walk in walks for note in walk.notes))[:_MOST_NOTES]
    outside = [w.id for w, walk in zip(walkers, walks, strict=True) if not _comes_in_range(coverage, walk)]
    if len(outside) == len(walkers):
        _check_track(site, walkers[0])
    if outside:
        some = ", ".join(outside[:5]) + (", ..." if len(outside) > 5 else "")
        notes.append(
            f"{len(outside):,} of its {len(walkers):,} walkers never come in range of a node ({some})"
        )
    return notes


def _comes_in_range(coverage: WalkCoverage, walk: Walk) -> bool:
    # Most are in range at once, which spares following the whole walk.
    for until_s in (0.0, walk.duration_s):
        waypoints = walk.waypoints(until_s)
        if any(stay.node for stay in coverage.stays([*waypoints, (until_s + 1, *waypoints[-1][1:])])):
            return True
    return False


def _check_track(site: Site, walker: Walker) -> list[str]:
    walk = open_walk(site, walker)
    if _comes_in_range(WalkCoverage(site.nodes), walk):
        return list(walk.notes)
    waypoints = walk.waypoints(walk.duration_s)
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
