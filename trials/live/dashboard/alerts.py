"""What is wrong in a scene, and what to do about it."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from trials.live.dashboard.scene import Scene, WalkerState

LOW_BATTERY_PERCENT = 20.0
_HOT_C = 80.0
# For how long something that went wrong once stays an alert. The event list keeps it.
_FRESH_S = 120.0
_MOST_NAMED = 5

# For each kind: its level, its title and its fix. The most urgent come first.
_KINDS = {
    "node-silent": (
        "error",
        "Node silent",
        "Check its power and its network, then run `fogtrail status`. Its users turn to other nodes in reach.",
    ),
    "tasks-lost": (
        "error",
        "Tasks lost",
        "Add a note of what happened. If the cause is `buffer`, keep walkers in coverage, or raise "
        "`limits.buffer_tasks`.",
    ),
    "withdrawn": (
        "warning",
        "A participant withdrew",
        "Run `fogtrail revoke FLEET DEVICE`, and then `fogtrail trial erase DIR DEVICE` on each stopped trial "
        "and on the folder `between`.",
    ),
    "no-room": (
        "warning",
        "No room for modules",
        "Undo a drain, add a node, or raise `slots`, `ram_mb` or `mips`. It keeps trying.",
    ),
    "device-silent": (
        "warning",
        "Walker silent",
        "Ask them to wake the device, keep its page in front, and come within reach of a node. "
        "Its records wait on the device.",
    ),
    "no-fix": (
        "warning",
        "No position",
        "Move under open sky, and check the GPS receiver or the phone’s permission for location.",
    ),
    "no-coverage": ("warning", "Out of coverage", "Walk back towards a node. Tasks wait on the device."),
    "overdue": (
        "warning",
        "Results overdue",
        "Look at the events, and at the CPU and lag of the nodes that hold its modules. Drain one that is slow.",
    ),
    "battery": ("warning", "Battery low", "Charge the device, or end its walk while it can still report."),
    "node-hot": (
        "warning",
        "Node hot or throttled",
        "Shade it and check its power supply: a throttled node adds to every latency.",
    ),
}


class Alert(msgspec.Struct, frozen=True):
    # It changes when there is news, so that a dismissed alert comes back.
    key: str
    level: str
    title: str
    about: str
    fix: str


class _Finding(NamedTuple):
    kind: str
    name: str
    detail: str = ""
    since_s: float = 0.0


def alerts(scene: Scene, now_s: float) -> list[Alert]:
    """One for each kind of trouble, however many have it."""
    found: dict[str, list[_Finding]] = defaultdict(list)
    for finding in _of_nodes(scene, now_s):
        found[finding.kind].append(finding)
    for name, walker in scene.walkers.items():
        for finding in _of_walker(name, walker, scene.walker_state(walker, now_s), now_s):
            found[finding.kind].append(finding)
    return [*(_alert(kind, found[kind]) for kind in _KINDS if kind in found), *_of_events(scene, now_s)]


def _alert(kind: str, findings: list[_Finding]) -> Alert:
    level, title, fix = _KINDS[kind]
    about = ", ".join(f"{f.name} ({f.detail})" if f.detail else f.name for f in findings[:_MOST_NAMED])
    if more := findings[_MOST_NAMED:]:
        about += f" and {len(more)} more"
    key = f"{kind}/{hash(tuple((finding.name, finding.since_s) for finding in findings))}"
    return Alert(key, level, title, about, fix)


def _of_nodes(scene: Scene, now_s: float) -> Iterator[_Finding]:
    for name, node in scene.nodes.items():
        state, status = scene.node_state(node, now_s), node.status
        if state in ("silent", "lost"):
            yield _Finding("node-silent", name, _quiet_for(now_s, node.heard_s), node.heard_s)
        elif state != "left" and status and (status.throttled or (status.temperature_c or 0) >= _HOT_C):
            yield _Finding("node-hot", name, f"{status.temperature_c:.0f} °C" if status.temperature_c else "")


def _of_walker(name: str, walker: WalkerState, state: str, now_s: float) -> Iterator[_Finding]:
    if walker.loss and now_s - walker.loss.t < _FRESH_S:
        yield _Finding("tasks-lost", name, f"{walker.lost:,}: {walker.loss.cause[:80]}", walker.loss.t)
    for kind, event in walker.conditions.items():
        if kind == "withdrawn" or state != "ended":
            yield _Finding(kind, name, "", event.t)
    if state == "silent":
        yield _Finding("device-silent", name, _quiet_for(now_s, walker.heard_s), walker.heard_s)
    if state == "overdue":
        yield _Finding("overdue", name)
    battery = walker.status.battery_percent if walker.status and state != "ended" else None
    if battery is not None and battery < LOW_BATTERY_PERCENT:
        yield _Finding("battery", name, f"{battery:.0f}%", battery // 10)


def _of_events(scene: Scene, now_s: float) -> Iterator[Alert]:
    """The latest error of each kind. Its text says what to do."""
    fresh = (line for line in scene.problems if line.level == "error" and now_s - line.t < _FRESH_S)
    latest = {
        line.kind: line for line in fresh if line.kind not in ("tasks-lost", "tasks-dropped", "disk-full")
    }
    for kind, line in latest.items():
        title = "Records dropped" if kind == "telemetry-dropped" else kind[:40].replace("-", " ").capitalize()
        yield Alert(f"{kind}/{line.t}", "error", title, "", line.text)


def _quiet_for(now_s: float, heard_s: float) -> str:
    quiet_s = max(0.0, now_s - heard_s)
    if quiet_s == float("inf"):
        return "never heard"
    return f"{quiet_s:.0f} s" if quiet_s < 120 else f"{quiet_s // 60:.0f} min"
