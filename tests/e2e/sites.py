"""Site files for whole runs, laid out in metres along a street."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import tomli_w

from fogtrail.geo import Point, moved

ORIGIN = Point(45, 7)
APPS = Path(__file__).parent / "apps"
DIAMOND, SINGLE = str(APPS / "diamond.toml"), str(APPS / "single.toml")
CHURNING = str(APPS / "churning.toml")
RESTLESS = f"{APPS / 'restless.py'}:Restless"
# Where noticing silence is not the point, a busy machine must not pass for a dead node.
PATIENT = {"silence_s": 10, "start_s": 120}


def at(east_m, north_m=0):
    point = moved(ORIGIN, east_m, north_m)
    return {"lat": point.lat, "lon": point.lon}


def node(name, east_m=0, level=1, north_m=0, **settings):
    return {"id": name, "level": level, **at(east_m, north_m), **settings}


def standing(name, east_m=0, app=SINGLE, **settings):
    return {"id": name, "app": app, **at(east_m), **settings}


def walking(folder, name, stops, app=SINGLE, **settings):
    """Each stop is a time and metres east. The walker stays at the last."""
    points = []
    for time_s, east_m in stops:
        place, time = at(east_m), datetime(2026, 1, 1, tzinfo=UTC) + timedelta(seconds=time_s)
        points.append(
            f'<trkpt lat="{place["lat"]}" lon="{place["lon"]}"><time>{time.isoformat()}</time></trkpt>'
        )
    (folder / f"{name}.gpx").write_text(
        f'<gpx version="1.1"><trk><trkseg>{"".join(points)}</trkseg></trk></gpx>'
    )
    return {"id": name, "app": app, "track": f"{name}.gpx", **settings}


def fault(kind, target, at_s, **settings):
    return {"kind": kind, "at_s": at_s, **({"target": target} if target else {}), **settings}


def write_site(folder, nodes, walkers, **settings):
    site = {"name": "street", "policy": "dapt", "timing": PATIENT, "nodes": nodes, "walkers": walkers}
    (folder / "site.toml").write_text(tomli_w.dumps(site | settings))
    return folder / "site.toml"
