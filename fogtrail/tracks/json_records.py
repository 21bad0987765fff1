"""Lists of JSON objects that each hold a position: OwnTracks' exports, Google's Records.json and the like."""

from typing import Any

from fogtrail.tracks.builder import TrackBuilder
from fogtrail.tracks.json_documents import (
    TIME_KEYS,
    Fields,
    accuracy_m,
    first_of,
    number_of,
    plain_keys,
    time_s,
    users_of,
)

_PAIRS = (("lat", "lon"), ("lat", "lng"), ("lat", "long"), ("latitude", "longitude"))
_PAIRS_E7 = (("latitudee7", "longitudee7"), ("late7", "lnge7"))
_DEEPEST = 4


def records_of(value: Any, depth: int = 0) -> list[Fields]:
    """The objects with a position, wherever an export has put them. Of several lists it takes the longest."""
    if isinstance(value, list) and depth <= _DEEPEST:
        return [record for item in value for record in records_of(item, depth + 1)]
    fields = plain_keys(value)
    # A browser's position has its time beside `coords`.
    fields |= plain_keys(fields.get("coords"))
    if has_position(fields):
        return [fields]
    inner = (records_of(item, depth + 1) for item in fields.values() if isinstance(item, list | dict))
    return max(inner, key=len, default=[]) if depth <= _DEEPEST else []


def has_position(fields: Fields) -> bool:
    return any(lat in fields and lon in fields for lat, lon in (*_PAIRS, *_PAIRS_E7))


def position_of(fields: Fields, track: TrackBuilder) -> tuple[float, float] | None:
    for pair in (*_PAIRS, *_PAIRS_E7):
        written = [fields.get(key) for key in pair]
        if None in written or "" in written:
            continue
        lat, lon = map(number_of, written)
        if lat is None or lon is None:
            track.fail(f"{written!r:.60} is not a position", "Write degrees with a decimal point.")
        return (_degrees(lat), _degrees(lon)) if pair in _PAIRS_E7 else (lat, lon)
    return None


def _degrees(e7: float) -> float:
    """Some of Google's exports write a negative number as an unsigned one."""
    return (e7 - 2**32 if e7 >= 2**31 else e7) / 1e7


def add_records(numbered: list[tuple[int, Fields]], track: TrackBuilder) -> None:
    fixes = []
    for track.at, fields in numbered:
        # OwnTracks also sends regions and their crossings, which have positions too.
        if "tst" in fields and fields.get("type") in ("waypoint", "transition", "beacon"):
            track.skip("about a region")
        else:
            fixes.append((track.at, fields))
    for (track.at, fields), user in zip(fixes, users_of([fields for _, fields in fixes]), strict=True):
        if position := position_of(fields, track):
            track.add(*position, time_s(first_of(fields, TIME_KEYS), track), accuracy_m(fields), user)
        else:
            track.skip("with no position")
