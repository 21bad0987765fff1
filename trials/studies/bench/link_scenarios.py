"""Sites whose latency is decided by their links, on which the simulator, the emulation and real TCP are compared."""

import math
import random
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from fogtrail.network.demand import TASK_ENVELOPE_BYTES
from fogtrail.network.shared_link import wire_bytes
from fogtrail.site import Links, Node, Radio, Site, Walker
from trials.studies.bench.bench import Bench, roomy_node, standing

_READING_BYTES, _RESULT_BYTES = 10_000, 100
# Sensors that are not in step with each other, so that their tasks meet on the link as they would in the field.
_INTERVALS_MS = (37.0, 43.0, 53.0)
_OFFERED_MBPS = sum(8e-3 * wire_bytes(_READING_BYTES + TASK_ENVELOPE_BYTES) / ms for ms in _INTERVALS_MS)
_TRACE_STEP_S = 0.5
_SPACING_M = 110


class LinkScenario(NamedTuple):
    name: str
    # Makes the site, for a run of that many seconds.
    site: Callable[[Bench, float], Site]
    seconds: float


def uplink(bench: Bench, load: float, key: str = "node_mbps") -> Site:
    """Three walkers at one node offload to its parent, and ask that share of the link which `key` limits."""
    walkers = [
        standing(f"w{number}", bench.upload(interval_ms, _READING_BYTES, _RESULT_BYTES, pin=2))
        for number, interval_ms in enumerate(_INTERVALS_MS)
    ]
    mbps, nodes = round(_OFFERED_MBPS / load, 3), [roomy_node("a", 1), roomy_node("parent", 2)]
    if key == "backhaul_mbps":
        return bench.site(walkers, [replace(nodes[0], backhaul_mbps=mbps), nodes[1]], links=Links())
    return bench.site(walkers, nodes, links=Links(node_mbps=mbps))


def thin_access(bench: Bench, _seconds: float) -> Site:
    """One walker asks 80% of its own uplink."""
    mbps = 8e-3 * wire_bytes(_READING_BYTES + TASK_ENVELOPE_BYTES) / 50 / 0.8
    walker = standing("w", bench.upload(50, _READING_BYTES, _RESULT_BYTES))
    return bench.site([walker], links=Links(device_up_mbps=round(mbps, 3)))


def cellular(bench: Bench, seconds: float, trace: str | None = None) -> Site:
    """One walker sends 2.2 Mbit/s. Without a file, the trace is made up: a rate that wanders, and one outage."""
    if trace is None:
        chance, level, rows = random.Random("cellular"), 0.0, ["time_s,mbps,delay_ms"]
        for step in range(math.ceil(seconds / _TRACE_STEP_S) + 1):
            level, time_s = 0.8 * level + chance.gauss(0, 0.4), step * _TRACE_STEP_S
            mbps = 0.0 if 0 <= time_s - seconds / 2 < 1 else 4 * math.exp(level)
            rows.append(f"{time_s},{mbps:.3f},{chance.uniform(18, 30):.1f}")
        (bench.folder / (trace := "cellular.csv")).write_text("\n".join(rows) + "\n")
    walker = replace(standing("w", bench.upload(40, _READING_BYTES, _RESULT_BYTES)), link_trace=trace)
    return bench.site([walker], links=Links(jitter_ms=2))


def radio_walk(bench: Bench, seconds: float) -> Site:
    """One walker passes three access points, and shares the first with another who stands near it."""
    street = [roomy_node(name, 1, _SPACING_M * index) for index, name in enumerate("abc")]
    app = bench.upload(40, _READING_BYTES // 2, _RESULT_BYTES)
    near = roomy_node("near", 1, 20)
    walkers = [
        Walker("w", app, write_track(bench, street[0], street[-1], seconds)),
        Walker("still", app, lat=near.lat, lon=near.lon),
    ]
    nodes = [replace(node, backhaul_mbps=30) for node in (*street, roomy_node("parent", 2))]
    return bench.site(walkers, nodes, links=Links(jitter_ms=1), radio=Radio(preset="wifi-5"))


def write_track(bench: Bench, start: Node, end: Node, seconds: float) -> str:
    ends = ((0, start), (round(seconds), end))
    rows = (f"2000-01-01T00:{s // 60:02}:{s % 60:02}Z,{node.lat:.6f},{node.lon:.6f}\n" for s, node in ends)
    (bench.folder / "street.csv").write_text("time,lat,lon\n" + "".join(rows))
    return "street.csv"


IDLE = LinkScenario("idle link", lambda bench, _: uplink(bench, 0.05), 15)
LOADED = LinkScenario("80% load", lambda bench, _: uplink(bench, 0.8), 15)
OVERFULL = LinkScenario("overfull link", lambda bench, _: uplink(bench, 1.5), 10)
CELLULAR = LinkScenario("cellular trace", cellular, 30)
RADIO_WALK = LinkScenario("radio walk", radio_walk, 40)
OVERFULL_BACKHAUL = LinkScenario(
    "overfull backhaul", lambda bench, _: uplink(bench, 1.5, "backhaul_mbps"), 10
)
THIN_ACCESS = LinkScenario("walker's link at 80%", thin_access, 10)
