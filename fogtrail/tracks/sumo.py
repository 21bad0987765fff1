"""SUMO's floating-car data (`--fcd-output`): people and vehicles, in metres or degrees.

A crowd's file soon passes the size of any GPS log, so it is read as a stream.
"""

import contextlib
import math
import re
from array import array
from collections.abc import Iterable
from typing import NoReturn
from xml.parsers import expat

from fogtrail.tracks.builder import TrackBuilder

LIMIT_MIB = 1024
MOST_POINTS = 8_000_000

_GEO_OPTION = re.compile(r'<fcd-output\.geo\s+value="(?:true|1|yes|on)"', re.I)
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d):(\d\d(?:\.\d*)?)")
# Steps in metres come to about what the speeds say. Steps in degrees come to a hundred-thousandth of it.
_LEAST_RATIO_IN_METRES = 0.003
_LEAST_DISTANCE_M = 2.0


def read(text: str, track: TrackBuilder) -> None:
    read_chunks([text.lstrip()], track)


def read_chunks(chunks: Iterable[str | bytes], track: TrackBuilder) -> None:
    data = _FloatingCarData(track)
    try:
        for chunk in chunks:
            data.parser.Parse(chunk, False)
        data.parser.Parse(b"", True)
    except expat.ExpatError as error:
        track.at = error.lineno
        track.damaged(f"is cut short or is not well-formed XML ({expat.ErrorString(error.code)})")
    track.at = 0
    track.simulated(MOST_POINTS)
    in_degrees = bool(data.users) and data.is_in_degrees()
    names = [name for _, name in data.users]
    shared = (
        {name for kind, name in data.users if kind == "vehicle"} if len(set(names)) < len(names) else set()
    )
    for kind, name in list(data.users):
        values = data.users.pop((kind, name))
        user = f"person-{name}" if kind == "person" and name in shared else name
        for time_s, x, y in zip(values[::3], values[1::3], values[2::3], strict=True):
            if in_degrees:
                track.add(y, x, time_s, user=user)
            else:
                track.add_metres(x, y, time_s, user=user)


class _FloatingCarData:
    """Each user's times and coordinates, and what the file shows of their unit."""

    def __init__(self, track: TrackBuilder) -> None:
        self.users: dict[tuple[str, str], array[float]] = {}
        self._track, self._count = track, 0
        self._time_s: float | None = None
        self._says_degrees: bool | None = None
        self._stepped = self._travelled_m = self._largest_x = self._largest_y = 0.0
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._start
        self.parser.CommentHandler = self._comment
        self.parser.StartDoctypeDeclHandler = self._refuse_doctype

    def is_in_degrees(self) -> bool:
        """The option that asks for degrees is the last resort: SUMO ignores it on a network with no projection."""
        if self._largest_x > 180 or self._largest_y > 90:
            return False
        if self._travelled_m >= _LEAST_DISTANCE_M:
            return self._stepped / self._travelled_m < _LEAST_RATIO_IN_METRES
        if self._says_degrees is not None:
            return self._says_degrees
        xs, ys = ([value for values in self.users.values() for value in values[at::3]] for at in (1, 2))
        is_fine = any(abs(value - round(value, 4)) > 1e-9 for value in (*xs, *ys))
        if is_fine and max(max(xs) - min(xs), max(ys) - min(ys)) < 0.5:
            return True
        if self._track.options.origin is None:
            fix = "If they are metres, say where (0, 0) is with --origin LAT,LON. Or else write `speed` too."
            self._track.fail(f"its units are unclear: ({xs[0]:g}, {ys[0]:g}) could be metres or degrees", fix)
        return False

    def _comment(self, text: str) -> None:
        if "<fcd-output" in text:
            self._says_degrees = _GEO_OPTION.search(text) is not None

    def _refuse_doctype(self, *_: object) -> None:
        self._fail(
            "uses XML entities or declarations of its own, which are refused", "Remove the <!DOCTYPE ...>."
        )

    def _start(self, kind: str, attributes: dict[str, str]) -> None:
        if kind == "timestep":
            self._time_s = self._time(attributes.get("time", ""))
        elif kind in ("person", "vehicle"):
            try:
                name, x, y = attributes["id"], float(attributes["x"]), float(attributes["y"])
                speed_mps = float(attributes.get("speed") or 0)
                if not math.isfinite(x + y + speed_mps) or self._time_s is None or not name:
                    raise ValueError
            except (KeyError, ValueError):
                fix = "Write it again with `sumo --fcd-output`, with x and y among its attributes."
                self._fail(
                    f"a <{kind}> needs an `id`, numbers for `x` and `y`, and a <timestep> around it", fix
                )
            self._add(kind, name, self._time_s, x, y, speed_mps)

    def _add(self, kind: str, name: str, time_s: float, x: float, y: float, speed_mps: float) -> None:
        self._count += 1
        if self._count > MOST_POINTS:
            fix = "Write fewer, as with `sumo --device.fcd.period 5`."
            self._fail(f"there are more than the limit of {MOST_POINTS:,} points", fix)
        values = self.users.get((kind, name))
        if values is None:
            values = self.users[kind, name] = array("d")
        elif time_s < values[-3]:
            self._fail(f"the time falls from {values[-3]:g} to {time_s:g}", "Keep one simulation in a file.")
        else:
            self._stepped += math.hypot(x - values[-2], y - values[-1])
            self._travelled_m += speed_mps * (time_s - values[-3])
        values.extend((time_s, x, y))
        self._largest_x, self._largest_y = max(self._largest_x, abs(x)), max(self._largest_y, abs(y))

    def _time(self, text: str) -> float:
        if clock := _CLOCK.fullmatch(text):
            return sum(
                float(part or 0) * unit
                for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
            )
        time_s = math.nan
        with contextlib.suppress(ValueError):
            time_s = float(text)
        if not math.isfinite(time_s):
            self._fail(f"the time `{text:.40}` is not a number of seconds", "Write it again with `sumo`.")
        return time_s

    def _fail(self, cause: str, fix: str) -> NoReturn:
        self._track.fail_at(self.parser.CurrentLineNumber, cause, fix)
