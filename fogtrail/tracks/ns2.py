"""ns-2's movement files, as `setdest`, BonnMotion's NSFile and SUMO's traceExporter write them."""

import math
import re
from collections import defaultdict
from typing import NamedTuple

from fogtrail.tracks.builder import TrackBuilder

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?"
_COMMAND = re.compile(
    rf"""(?:\$ns_?\s+at\s+(?P<at>{_NUMBER})\s+["{{]?\s*)?\\?\$node_?\(\s*(?P<node>\w+)\s*\)\s+
    (?:set\s+(?P<axis>[XYZ])_\s+(?P<value>{_NUMBER})
      |setdest\s+(?P<x>{_NUMBER})\s+(?P<y>{_NUMBER})\s+(?P<speed>{_NUMBER}))
    \s*["}}]?\s*;?\s*(?:\#.*)?""",
    re.VERBOSE,
)
_OF_MOVEMENT = re.compile(r"\bsetdest\b|\bset\s+[XY]_")
_FORMS = 'Write `$node_(0) set X_ 150.0`, or `$ns_ at 0.5 "$node_(0) setdest X Y SPEED"`.'


class _Command(NamedTuple):
    """With a speed, it sets out for (x, y). Without, it is put there; a coordinate that is None stays."""

    at_s: float
    line: int
    x: float | None
    y: float | None
    speed_mps: float | None


def read(text: str, track: TrackBuilder) -> None:
    track.simulated()
    track.expect_each(re.finditer("setdest", text))
    commands: dict[str, list[_Command]] = defaultdict(list)
    for track.at, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line.startswith("#") or not _OF_MOVEMENT.search(line):
            continue
        found = _COMMAND.fullmatch(line) if len(line) < 1000 else None
        if found is None:
            track.fail(f"`{line:.80}` is not a movement", _FORMS)
        # What has no time comes before all that has.
        at_s = -1.0 if found["at"] is None else float(found["at"])
        if float(found["at"] or 0) < 0 or float(found["speed"] or 0) < 0:
            track.fail("a time or a speed is negative", _FORMS)
        if found["speed"] is not None:
            command = _Command(max(0.0, at_s), track.at, *map(float, found.group("x", "y", "speed")))
        else:
            x, y = (float(found["value"]) if found["axis"] == axis else None for axis in "XY")
            command = _Command(at_s, track.at, x, y, None)
        commands[found["node"]].append(command)
    for node, its_own in commands.items():
        track.staying.add(node)
        for time_s, x, y in _corners(node, sorted(its_own, key=lambda command: command[:2]), track):
            track.add_metres(x, y, time_s, user=node)


def _corners(node: str, commands: list[_Command], track: TrackBuilder) -> list[tuple[float, float, float]]:
    """A new destination takes over from wherever the last one has brought the node."""
    x = y = None
    while commands and commands[0].speed_mps is None and (x is None or y is None or commands[0].at_s <= 0):
        first = commands.pop(0)
        track.at, x, y = first.line, x if first.x is None else first.x, y if first.y is None else first.y
    if x is None or y is None:
        line = commands[0].line if commands else track.at
        track.fail_at(
            line, f"node {node} has no starting place", f"Add `$node_({node}) set X_` and `set Y_`."
        )
    corners = [(0.0, x, y)]
    for at_s, track.at, to_x, to_y, speed_mps in commands:
        if to_x is None and to_y is None:
            continue
        end_s, x, y = corners[-1]
        if end_s > at_s:
            corners.pop()
            since_s, from_x, from_y = corners[-1]
            share = (at_s - since_s) / (end_s - since_s)
            x, y = from_x + (x - from_x) * share, from_y + (y - from_y) * share
        if corners[-1] != (at_s, x, y):
            corners.append((at_s, x, y))
        to_x, to_y = x if to_x is None else to_x, y if to_y is None else to_y
        length_m = math.hypot(to_x - x, to_y - y)
        if length_m and speed_mps is None:
            # A jump takes one line for each axis.
            if len(corners) > 1 and corners[-2][0] == at_s:
                corners.pop()
            corners.append((at_s, to_x, to_y))
        elif length_m and speed_mps:
            corners.append((at_s + length_m / speed_mps, to_x, to_y))
    return corners
