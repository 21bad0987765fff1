"""BonnMotion's .movements: a line for each user, of `t x y t x y ...` in seconds and metres."""

import math
import re
from collections.abc import Iterator
from itertools import islice, pairwise

from fogtrail.tracks.builder import TrackBuilder

_NUMBERS = re.compile(r"[-+.\deE \t]+")
_IN_3D = re.compile(r"\s*#\s*3D\b", re.I)


def is_bonnmotion(head: str, track: TrackBuilder) -> bool:
    """A table with no header can look the same, but not with rising times in every third column."""
    lines = [line for _, line in islice(_lines(head), 50)]
    if not lines or not _NUMBERS.fullmatch(lines[0]):
        return False
    if ".movements" in str(track.place).lower():
        return True
    width = _width(head)
    rows = [row for line in lines if len(row := _numbers(line) or []) >= width]
    times_s = [row[::width] for row in rows if len(row) >= 2 * width]
    rising = sum(all(a <= b for a, b in pairwise(times)) and times[0] < times[-1] for times in times_s)
    if rising <= len(times_s) / 2:
        return False
    # The head may end within its last line.
    is_ragged = len({len(row) for row in rows[:-1] or rows}) > 1 or len(rows[0]) > 12 * width
    is_whole = len(rows) == 1 or len(rows[0]) % width == 0
    return is_ragged or (
        is_whole and (len({row[0] for row in rows}) == 1 or track.options.origin is not None)
    )


def read(text: str, track: TrackBuilder) -> None:
    track.simulated()
    width = _width(text)
    track.expect(sum(1 for _ in islice(re.finditer(r"\S+", text), 5_000_000)) // width)
    fix = f"Write `{'t x y z' if width == 4 else 't x y'}` for each point, with a line for each user."
    for user, (track.at, line) in enumerate(_lines(text)):
        row = _numbers(line)
        if row is None:
            word = next(word for word in line.split() if _numbers(word) is None)
            track.fail(f"`{word:.40}` is not a number", fix)
        if len(row) % width:
            track.fail(f"its {len(row)} numbers do not make whole points", fix)
        for before_s, time_s in pairwise(row[::width]):
            if time_s < before_s:
                track.fail(f"the time falls from {before_s:g} to {time_s:g}", fix)
        for time_s, x, y in zip(row[::width], row[1::width], row[2::width], strict=True):
            track.add_metres(x, y, time_s, user=str(user))
        if len(row) == width:
            track.staying.add(str(user))


def _width(text: str) -> int:
    return 4 if _IN_3D.match(text) else 3


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        if (line := line.strip()) and not line.startswith("#"):
            yield number, line


def _numbers(line: str) -> list[float] | None:
    try:
        row = [float(word) for word in line.split()]
    except ValueError:
        return None
    return row if all(map(math.isfinite, row)) else None
