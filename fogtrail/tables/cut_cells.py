"""Tells a last cell that a loss of power cut short from one that is merely short."""

import re
from itertools import pairwise

from fogtrail.tables.numbers import number_in

_AS_ZEROS = str.maketrans("123456789", "0" * 9)


def is_cut(cell: str, above: list[str]) -> bool:
    """Whether a file's last cell stops before it should, to judge by the cells above it."""
    shape, shapes = cell.translate(_AS_ZEROS), {each.translate(_AS_ZEROS) for each in above}
    values = [value for value in map(number_in, above) if value is not None]
    if not cell or "0" not in min(shapes, default=""):
        return False
    if len(values) < len(above) or all(each.isdecimal() for each in above):
        # Dates, and counts of seconds, have one length.
        [usual, *others] = shapes
        return not others and usual.count("0") >= 6 and usual != shape and usual.startswith(shape)
    if (value := number_in(cell)) is None:
        return any(each.startswith(shape) for each in shapes)
    places = {_places(each) for each in above}
    if _places(cell) >= min(places):
        return False
    # Only a fixed number of places keeps zeros at the end.
    if len(above) > 2 and len(places) == 1 and any(each.endswith("0") for each in above):
        return True
    if len(above) == 1:
        return above[0].startswith(cell) and _places(above[0]) - _places(cell) > 2
    step = max(abs(later - earlier) for earlier, later in pairwise(values))
    return above[-1].startswith(cell) and abs(value - values[-1]) > 5 * step


def _places(number: str) -> int:
    found = re.search(r"[.,](.*)", number)
    return len(found[1]) if found else 0
