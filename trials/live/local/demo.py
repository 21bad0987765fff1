"""The demo's site: eight nodes on three levels around a park, and three walkers who go round it."""

import math
from datetime import UTC, datetime, timedelta
from pathlib import Path

from fogtrail.geo import Point, moved
from fogtrail.site import Node, SiteFile, Timing, Walker
from fogtrail.site_file import site_text

INTRODUCTION = """\
Three walkers go round a park, at 20 times a walking pace: w1 streams an ECG, w2 an EEG and w3 steps.
Their modules run on five nodes along the path, under two district nodes and one root. As a walker is
handed over from node to node, its modules move after it.
"""
_CENTRE = Point(-37.7852, 144.9519)
_RADIUS_M = 240.0
_GATES = ("gate", "pond", "oval", "kiosk", "grove")
# Fast enough for a handover every ten seconds or so.
_PACE_MPS, _SPEEDUP = 1.4, 20
# A busy laptop must not pass for dead nodes. One that is killed on the dashboard is still noticed at once.
_TIMING = Timing(silence_s=8.0)


def write_demo_site(folder: Path, seconds: float) -> Path:
    def node(name: str, level: int, point: Point, mips: float, slots: int) -> Node:
        return Node(name, level, round(point.lat, 6), round(point.lon, 6), mips=mips, slots=slots)

    # Three slots are one too few for `ecg`, so that a cluster member has to help.
    nodes = [node(name, 1, _on_the_path(index / len(_GATES)), 3500, 3) for index, name in enumerate(_GATES)]
    nodes += [
        node(name, 2, moved(_CENTRE, east_m, 40), 8000, 8) for name, east_m in (("west", -110), ("east", 110))
    ]
    nodes.append(node("campus", 3, moved(_CENTRE, 0, -60), 10_000, 16))
    walkers = []
    for name, app, start, direction in (
        ("w1", "ecg", 0.03, 1),
        ("w2", "eeg", 0.58, -1),
        ("w3", "steps", 0.38, 1),
    ):
        (folder / f"{name}.gpx").write_text(_laps(start, direction, seconds * _SPEEDUP))
        walkers.append(Walker(name, app, f"{name}.gpx", speedup=_SPEEDUP))
    site = SiteFile(name="demo", nodes=tuple(nodes), walkers=tuple(walkers), timing=_TIMING)
    (folder / "site.toml").write_text(site_text(site))
    return folder / "site.toml"


def _on_the_path(laps: float) -> Point:
    return moved(_CENTRE, _RADIUS_M * math.sin(math.tau * laps), _RADIUS_M * math.cos(math.tau * laps))


def _laps(start: float, direction: int, walking_s: float) -> str:
    step_s, begun = 20, datetime(2026, 1, 1, tzinfo=UTC)
    points = []
    for time_s in range(0, min(math.ceil(walking_s), 10**6) + 2 * step_s, step_s):
        point = _on_the_path(start + direction * time_s * _PACE_MPS / (math.tau * _RADIUS_M))
        time = (begun + timedelta(seconds=time_s)).isoformat()
        points.append(f'<trkpt lat="{point.lat:.6f}" lon="{point.lon:.6f}"><time>{time}</time></trkpt>\n')
    return f'<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg>\n{"".join(points)}</trkseg></trk></gpx>\n'
